"""A regression table as plain text, as HTML and as a data frame."""

from __future__ import annotations

import math
from dataclasses import dataclass
from html import escape
from typing import Any

from rowfit.core.batch import Floats


@dataclass(frozen=True)
class TextTable:
    header: list[str]
    rows: list[list[str]]
    facts: list[str]


def number(value: float | None, digits: int = 6) -> str:
    return "–" if value is None or not math.isfinite(value) else f"{value:.{digits}g}"


def as_text(shown: TextTable) -> str:
    """Return the table as aligned columns that never wrap or truncate, so it can be piped."""
    table = [shown.header, *shown.rows]
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    labels = shown.header.index("term") + 1 if "term" in shown.header else 1
    lines = [
        "  ".join(
            cell.ljust(width) if i < labels else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        for row in table
    ]
    return "\n".join([lines[0], "─" * len(lines[0]), *lines[1:], "", *shown.facts])


def as_html(shown: TextTable, warnings: list[str]) -> str:
    def row(cells: list[str], tag: str) -> str:
        return f"<tr>{''.join(f'<{tag}>{escape(cell)}</{tag}>' for cell in cells)}</tr>"

    body = "".join(row(cells, "td") for cells in shown.rows)
    notes = "<br>".join(map(escape, [*shown.facts, *(f"warning: {text}" for text in warnings)]))
    head = row(shown.header, "th")
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table><p>{notes}</p>"


def as_frame(names: list[str], targets: list[str], columns: dict[str, Floats]) -> Any:
    try:
        import pandas as pd
    except ImportError:
        raise ImportError("to_frame() needs pandas; to_dict() gives the same without it") from None

    index = pd.Index(names, name="term")
    if len(targets) > 1:
        index = pd.MultiIndex.from_product([targets, names], names=["target", "term"])
    return pd.DataFrame({name: values.T.ravel() for name, values in columns.items()}, index)
