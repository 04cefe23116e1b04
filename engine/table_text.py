"""An estimate as the cells of a regression table, for every place that shows one."""

from __future__ import annotations

import math
from dataclasses import dataclass

from rowfit.engine.estimate import Estimate


@dataclass(frozen=True)
class Shown:
    header: list[str]
    rows: list[list[str]]
    facts: list[str]


def printable(text: str) -> str:
    """Users' text with control characters spelled out, so that it cannot drive a terminal."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def number(value: float | None, digits: int = 6) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def show(estimate: Estimate, targets: list[str]) -> Shown:
    several = len(targets) > 1
    x = estimate.coefficients.reshape(len(estimate.names), max(1, len(targets)))
    errors = estimate.standard_errors.reshape(x.shape)
    rows = [
        [
            *[printable(target)] * several,
            printable(name),
            number(x[i, j], 8),
            "aliased" if name in estimate.aliased else number(errors[i, j], 5),
        ]
        for j, target in enumerate(targets)
        for i, name in enumerate(estimate.names)
    ]
    facts = [f"rows: {estimate.rows:,}"]
    if estimate.rows_dropped:
        gaps = sorted(estimate.dropped_by_column.items(), key=lambda item: -item[1])[:6]
        reasons = ", ".join(f"{printable(name)} {count:,}" for name, count in gaps)
        facts.append(f"dropped: {estimate.rows_dropped:,} (gaps in {reasons})")
    if isinstance(estimate.noise_variance, float):
        facts.append(f"noise variance: {number(estimate.noise_variance)}")
    facts.append(f"tr(M): {number(estimate.covariance_trace, 4)}")
    if estimate.stop_reason is not None:
        facts.append(f"{'converged' if estimate.converged else 'stopped'}: {estimate.stop_reason}")
    return Shown([*["target"] * several, "term", "coefficient", "std. error"], rows, facts)


def as_text(shown: Shown) -> str:
    """Plain columns that never wrap or truncate, so that they can be piped."""
    table = [shown.header, *shown.rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    labels = shown.header.index("term") + 1
    lines = [
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in table
    ]
    return "\n".join([lines[0], "─" * len(lines[0]), *lines[1:], "", *shown.facts])
