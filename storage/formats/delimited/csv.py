"""CSV, TSV and other delimited text.

The file is cut into blocks here and pyarrow parses one at a time, since its own streaming reader
reads far ahead and loses count of lines.
"""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from rowfit.core.errors import DataError
from rowfit.storage.cells import numerals
from rowfit.storage.cells.columns import Cells, to_numpy
from rowfit.storage.cells.messages import Places, decoding, place
from rowfit.storage.cells.names import wanted
from rowfit.storage.formats import text
from rowfit.storage.formats.delimited.dialect import (
    MarkFinder,
    find_delimiter,
    is_one_column,
    sample,
)
from rowfit.storage.formats.delimited.header import find_header, usual_width
from rowfit.storage.formats.delimited.records import Records, records, with_width
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table

MAX_COLUMNS = 100_000


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file. One with only a header gives a batch of no rows."""
    options, label = request.options, content.label
    delimiter, batches = _open(content, request)
    first = next(batches, None)
    if first is None:
        return
    if _has_long_record(first) and first.widths(delimiter).max() > MAX_COLUMNS:
        raise DataError(f"{content.name} has more than {MAX_COLUMNS:,} columns")
    rows = sample(first, delimiter)
    header = find_header(rows, options, request.columns, label)
    body = [row for row in rows if row.line >= header.first_line]
    needed = len(header.names)
    width = max(usual_width(body) if body else 0, needed)
    named = [i for i, name in enumerate(header.names) if name is not None]
    names = [name for name in header.names if name is not None]
    used = wanted(names, request.columns)
    spacers = sorted(set(range(width)) - set(named))
    positions = [named[i] for i in used] + spacers
    finder = MarkFinder(options, delimiter, body)

    empty = True
    for found in chain([first.since(header.first_line)], batches):
        if not len(found):
            continue
        try:
            arrays = _parse(found, delimiter, width, positions)
        except ValueError:
            found = with_width(found, delimiter, width, needed, label)
            with decoding(content.name, "delimited text"):
                arrays = _parse(found, delimiter, width, positions)
        for position, array in zip(spacers, arrays[len(used) :], strict=True):
            _check_empty(array, position, found, label)
        commas = (b'"' if delimiter == "," else b",") in found.text().to_pybytes()
        marks = finder.marks(arrays[: len(used)], commas=commas)
        columns = {i: Cells(array) for i, array in zip(used, arrays, strict=False)}
        where = Places("line", found.lines, label)
        yield Table(names, columns, len(found), options, where, marks=marks)
        empty = False
    if empty:
        yield Table(names, {i: Cells(pa.nulls(0)) for i in used}, 0, options)


def _open(content: Content, request: Request) -> tuple[str, Iterator[Records]]:
    options = request.options
    blocks = text.blocks(content, options.encoding, options.skip_rows or 0)
    line, block = next((b for b in blocks if not b[1].isspace()), (1, b"\n"))
    if re.search(b"[\x01-\x08]", block[:256]) and b"\0" in block[:256]:
        raise DataError(f"{content.name} is not text; set read.format or read.encoding")
    delimiter = options.delimiter
    if declared := re.match(rb'"?sep=([\t ,;:|])"?[\t,;]*\n', block):  # Excel's convention.
        delimiter = delimiter or declared[1].decode()
        line, block = line + 1, block[declared.end() :] or b"\n"
    default = "\t" if request.format == "tsv" else ","
    if not delimiter and options.decimal == "," and is_one_column(block):
        delimiter = ";"
    delimiter = delimiter or find_delimiter(block, request.columns, default)
    blocks = chain([(line, block)], blocks)
    return delimiter, records(blocks, delimiter, content.label, request.keeps_empty_rows)


def _has_long_record(found: Records) -> bool:
    return bool(to_numpy(pc.binary_length(found.array)).max() > MAX_COLUMNS)


def _parse(found: Records, delimiter: str, width: int, positions: list[int]) -> list[Any]:
    """The cells at `positions`, as text that is not yet known to be UTF-8."""
    data = found.text()
    # An empty list would mean all columns.
    chosen = [str(i) for i in positions or [0]]
    table = csv.read_csv(
        pa.BufferReader(data),
        csv.ReadOptions(
            column_names=[str(i) for i in range(width)], use_threads=False, block_size=len(data) + 1
        ),
        csv.ParseOptions(delimiter=delimiter, newlines_in_values=True, ignore_empty_lines=False),
        csv.ConvertOptions(
            column_types=dict.fromkeys(chosen, pa.string()),
            include_columns=chosen,
            null_values=numerals.MISSING,
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    if table.num_rows != len(found):
        raise ValueError("the records were miscounted")
    return [pa.concat_arrays(column.chunks) for column in table.columns[: len(positions)]]


def _check_empty(array: Any, position: int, found: Records, label: str | None) -> None:
    if array.null_count < len(array):
        filled = to_numpy(pc.binary_length(pc.ascii_trim_whitespace(array))) > 0
        filled &= to_numpy(array.is_valid())
        if filled.any():
            raise DataError(
                f"{place('line', int(found.lines[filled.argmax()]), label)} has a value in cell "
                f"{position + 1:,}, where the table has no column; fix it, or name the column"
            )
