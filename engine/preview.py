"""A first look at a table, for a user who has yet to choose its target and features."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from rowfit.core.errors import DataError
from rowfit.engine.bodies import Body
from rowfit.engine.limits import Limits
from rowfit.engine.sources import Reading
from rowfit.engine.spec import ModelSpec
from rowfit.storage.source import Arrays
from rowfit.storage.table import Labels, Table


def first_table(body: Body, spec: ModelSpec, limits: Limits) -> Table:
    piece = next((piece for piece in body.pieces(Reading(spec), limits) if len(piece)), None)
    if piece is None or isinstance(piece, Arrays):
        raise DataError("this is not a table with rows")
    return piece


def lines_above(table: Table) -> int | None:
    """How many lines of a text file come before its first row: the header and any title."""
    found = re.fullmatch(r"line ([\d,]+)", table.where(0))
    return int(found[1].replace(",", "")) - 1 if found else None


def preview(body: Body, spec: ModelSpec, limits: Limits) -> dict[str, Any]:
    table = first_table(body, spec, limits)
    columns = [_column(table, name) for name in table.names[: limits.max_columns]]
    return {"rows": len(table), "lines_above": lines_above(table), "columns": columns}


def _column(table: Table, name: str) -> dict[str, Any]:
    found: dict[str, Any] = {"name": name, "kind": "unusable", "levels": None, "problem": None}
    try:
        column = table.column(name) if name else None
    except DataError as error:
        return found | {"problem": str(error)}
    if column is None:
        return found | {"problem": "it has no values" if name else "it has no name"}
    if isinstance(column, Labels):
        return found | {"kind": "text", "levels": len(column.levels)}
    values = np.unique(column.values)
    return found | {"kind": "number", "levels": int(np.isfinite(values).sum())}
