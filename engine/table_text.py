"""An estimate as the cells of a regression table, for every place that shows one."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape
from typing import Any

from rowfit.core.text import printable
from rowfit.engine.estimate import Estimate
from rowfit.engine.summary import Summary


@dataclass(frozen=True)
class Shown:
    header: list[str]
    rows: list[list[str]]
    facts: list[str]


def number(value: float | None, digits: int = 6) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def show(estimate: Estimate) -> Shown:
    targets = estimate.targets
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
    header = [*["target"] * several, "term", "coefficient", "std. error"]
    if isinstance(estimate, Summary) and estimate.distribution is not None:
        tail = 50 * (1 - estimate.level)
        header += [
            "t" if estimate.distribution == "t" else "z",
            "p",
            f"{tail:g}%",
            f"{100 - tail:g}%",
        ]
        tests = (estimate.t, estimate.p, estimate.lower, estimate.upper)
        for row, t, p, *ends in zip(rows, *(values.T.ravel() for values in tests), strict=True):
            row += [number(t, 4), "<1e-300" if p < 1e-300 else number(p, 2)]
            row += [number(end, 5) for end in ends]
    facts = [f"rows: {estimate.rows:,}"]
    if estimate.rows_dropped:
        gaps = sorted(estimate.dropped_by_column.items(), key=lambda item: -item[1])[:6]
        reasons = ", ".join(f"{printable(name)} {count:,}" for name, count in gaps)
        facts.append(f"dropped: {estimate.rows_dropped:,} (gaps in {reasons})")
    if isinstance(estimate.noise_variance, float):
        facts.append(f"noise variance: {number(estimate.noise_variance)}")
    if estimate.margin is not None:
        facts.append(f"margin: {number(estimate.margin)}")
    if estimate.classes is not None and not several:
        facts.append(f"positive class: {printable(str([*estimate.classes, 'another class'][1]))}")
    if estimate.ridge:
        facts.append(f"ridge: {number(estimate.ridge)}")
    if isinstance(estimate, Summary):
        measures = {"R²": estimate.r_squared, "adjusted R²": estimate.adjusted_r_squared}
        measures |= {"F": estimate.f, "AIC": estimate.aic, "BIC": estimate.bic}
        measures |= {"condition number": estimate.condition_number}
        shown = [f"{name}: {number(v)}" for name, v in measures.items() if isinstance(v, float)]
        facts += filter(None, ["   ".join(shown)])
    facts.append(f"tr(M): {number(estimate.covariance_trace, 4)}")
    if estimate.stop_reason == "exhausted":
        facts.append("every row was read")
    elif estimate.stop_reason is not None:
        facts.append(f"{'converged' if estimate.converged else 'stopped'}: {estimate.stop_reason}")
    if estimate.rows_to_stop:
        facts.append(f"rows still needed: about {estimate.rows_to_stop:,}")
    return Shown(header, rows, facts)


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


def as_html(shown: Shown, warnings: list[str]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in shown.rows)
    notes = "<br>".join(map(escape, [*shown.facts, *(f"warning: {text}" for text in warnings)]))
    head = row(shown.header, "th")
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def as_frame(estimate: Estimate) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame() needs pandas; to_dict() gives the same without it") from None

    columns = {"coefficient": estimate.coefficients, "standard_error": estimate.standard_errors}
    if isinstance(estimate, Summary):
        columns |= {
            "t": estimate.t,
            "p": estimate.p,
            "lower": estimate.lower,
            "upper": estimate.upper,
        }
    index = pd.Index(estimate.names, name="term")
    if len(estimate.targets) > 1:
        index = pd.MultiIndex.from_product(
            [estimate.targets, estimate.names], names=["target", "term"]
        )
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
