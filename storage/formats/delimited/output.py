"""Writing CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import Any, BinaryIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rowfit.storage.cells.columns import spell

_FORMULA = re.compile(r"[\t\r\n]|\s*[-=+@＝＋－＠]")
_NUMBER = re.compile(r"[-+]?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")


def write_csv(
    stream: BinaryIO, names: Sequence[str], columns: Sequence[Any], *, header: bool
) -> None:
    """Append rows, in UTF-8. A column is a 1-D array or a list."""
    if len(names) != len(columns):
        raise ValueError(f"{len(names)} names for {len(columns)} columns")
    if header:
        stream.write((",".join(map(_text, names)) + "\n").encode(errors="replace"))
    cells = [_cells(column) for column in columns]
    if not cells or not len(cells[0]):
        return
    # A blank line is not a row to any reader, which would put later rows out of step.
    empty = '""' if len(cells) == 1 else ""
    lines = pc.binary_join_element_wise(
        *cells, ",", null_handling="replace", null_replacement=empty
    )
    stream.write(("\n".join(lines.to_pylist()) + "\n").encode())


def _cells(column: Any) -> Any:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        values = column.astype(np.float64) if column.dtype.kind == "f" else column
        return pa.array(values, mask=np.isnan(values)).cast(pa.string())
    return pa.array(
        [_cell(value).encode(errors="replace") or None for value in column], pa.string()
    )


def _cell(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value))
    text = spell(value, ".")
    return _text(str(value) if text is None else text)


def _text(text: str) -> str:
    if _FORMULA.match(text) and not _NUMBER.fullmatch(text):
        text = "'" + text
    # Where the list separator is a semicolon or a tab, a spreadsheet starts a cell after those.
    text = re.sub(r'([;\t])(?=[ "]*[-=+@])', r"\1'", text)
    return '"' + text.replace('"', '""') + '"' if re.search('[,;"\t\r\n]', text) else text
