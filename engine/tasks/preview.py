"""A first look at a table, for a user who has yet to choose its target and features."""

from __future__ import annotations

import re
from typing import TYPE_CHECKING, Annotated, Literal

import numpy as np
from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.core.errors import DataError
from rowfit.engine.limits import Limits
from rowfit.engine.results.shapes import RESULT
from rowfit.engine.rows.bodies import Body
from rowfit.engine.rows.reading import Reading
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells.names import AllBut
from rowfit.storage.source import Arrays

if TYPE_CHECKING:
    from rowfit.storage.table import Table


@with_config(RESULT)
class PreviewColumn(TypedDict):
    name: str
    kind: Literal["number", "text", "unusable"]
    levels: Annotated[int | None, Field(description="How many different values it has.")]
    problem: str | None


@with_config(RESULT)
class Preview(TypedDict):
    rows: Annotated[int, Field(description="How many rows were looked at.")]
    lines_above: Annotated[int | None, Field(description="A text file's lines before its rows.")]
    columns: list[PreviewColumn]
    warnings: Annotated[list[str], Field(description="What reading left out or assumed.")]


def first_table(body: Body, spec: ModelSpec, limits: Limits) -> Table:
    reading = Reading(spec, only=AllBut() if not spec.is_table else None)
    raw = next((raw for raw in body.batches(reading, limits) if len(raw)), None)
    if raw is None or isinstance(raw, Arrays):
        raise DataError("this is not a table with rows")
    return raw


def lines_above(table: Table) -> int | None:
    """How many lines of a text file come before its first row: the header and any title."""
    match = re.fullmatch(r"line ([\d,]+)", table.where(0))
    return int(match[1].replace(",", "")) - 1 if match else None


def preview(body: Body, spec: ModelSpec, limits: Limits) -> Preview:
    table = first_table(body, spec, limits)
    columns = [_column(table, name) for name in table.names[: limits.max_columns]]
    above, warnings = lines_above(table), list(table.notes)
    return {"rows": len(table), "lines_above": above, "columns": columns, "warnings": warnings}


def _column(table: Table, name: str) -> PreviewColumn:
    from rowfit.storage.table import Labels  # a server that gets no table never loads pyarrow

    entry: PreviewColumn = {"name": name, "kind": "unusable", "levels": None, "problem": None}
    try:
        column = table.column(name) if name else None
    except DataError as error:
        return entry | {"problem": str(error)}
    if column is None:
        return entry | {"problem": "it has no values" if name else "it has no name"}
    if isinstance(column, Labels):
        return entry | {"kind": "text", "levels": len(column.levels)}
    values = np.unique(column.values)
    return entry | {"kind": "number", "levels": int(np.isfinite(values).sum())}
