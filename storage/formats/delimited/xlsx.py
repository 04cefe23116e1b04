"""Excel workbooks. A sheet's cells are spelled as text and then follow the rules of CSV."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Iterator
from contextlib import closing
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from rowfit.core.errors import DataError, FormatError
from rowfit.storage.cells.columns import Cells, spell, strings
from rowfit.storage.cells.messages import Places, check_expansion, decoding, listed, place, quoted
from rowfit.storage.cells.names import fold, wanted
from rowfit.storage.cells.numerals import Marks, looks_numeric
from rowfit.storage.formats.delimited.header import SAMPLE_ROWS, Row, find_header, named_row
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.options import ReadOptions
from rowfit.storage.table import Table

_PIECE_CELLS = 1 << 17
_MAX_SHEET_ROWS = 1 << 20


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one sheet. Its rows are named as lines, by the numbers that Excel shows."""
    with content.open(seekable=True) as stream, decoding(content.name, "an xlsx workbook"):
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        check_expansion(content.name, size, content.limit)
        with closing(_load(stream)) as book:
            sheets = _sheets(book, request.options.sheet)
            if len(sheets) > 1:
                sheets = [max(sheets, key=lambda sheet: _promise(sheet, content, request))]
            for sheet in sheets:
                with closing(sheet.iter_rows(values_only=True)) as values:
                    rows = _rows(values, content, request.options)
                    if sample := list(islice(rows, SAMPLE_ROWS)):
                        yield from _tables(sample, rows, content, request)


def _promise(sheet: Any, content: Content, request: Request) -> tuple[int, bool, bool]:
    """Ranks a sheet with the hinted names, or else with numbers, above a sheet of notes."""
    with closing(sheet.iter_rows(values_only=True)) as values:
        rows = list(islice(_rows(values, content, request.options), SAMPLE_ROWS))
    if not rows:
        return 0, False, False
    numbers = sum(looks_numeric(cell) for row in rows for cell in row.cells)
    return named_row(rows, request.columns)[0], 3 * numbers >= len(rows), True


def _load(stream: IO[bytes]) -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise FormatError('reading xlsx needs an extra: pip install "rowfit[xlsx]"') from error
    with warnings.catch_warnings():
        # These are about styles and other parts that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        return openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)


def _sheets(book: Any, name: str | None) -> list[Any]:
    sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if name is not None:
        sheets = [sheet for sheet in book.worksheets if fold(sheet.title) == fold(name)]
        if not sheets:
            titles = listed(book.sheetnames)
            raise DataError(f"read.sheet is {quoted(name)}, but the sheets are {titles}")
    for sheet in sheets:
        # Some writers record too small a range, and openpyxl would stop at it without a word.
        sheet.reset_dimensions()
    return sheets


def _rows(values: Iterator[Any], content: Content, options: ReadOptions) -> Iterator[Row]:
    decimal, count = Marks.of(options).decimal, 0
    for line, row in enumerate(values, 1):
        # Gaps take no room in the file, but openpyxl fills them.
        count += len(row)
        check_expansion(content.name, 8 * count, content.limit)
        if line > _MAX_SHEET_ROWS:
            raise ValueError("a row lies beyond the end of the sheet")
        cells = ["" if value is None else (spell(value, decimal) or "").strip() for value in row]
        if line > (options.skip_rows or 0) and any(cells):
            yield Row(line, cells)


def _with_gaps(rows: Iterator[Row], line: int) -> Iterator[Row]:
    for row in rows:
        yield from (Row(empty, []) for empty in range(line, row.line))
        yield row
        line = row.line + 1


def _tables(
    sample: list[Row], rest: Iterator[Row], content: Content, request: Request
) -> Iterator[Table]:
    options = request.options
    width = max(len(options.columns or ()), *(len(row.cells) for row in sample))
    padded = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in sample]
    header = find_header(padded, options, request.columns, content.label)
    named = [i for i, name in enumerate(header.names) if name is not None]
    spacers = [i for i, name in enumerate(header.names) if name is None]
    names = [name for name in header.names if name is not None]
    width = len(header.names)
    rows: Iterator[Row] = (row for row in chain(sample, rest) if row.line >= header.first_line)
    if request.keeps_empty_rows:
        rows = _with_gaps(rows, header.first_line)
    size = max(_PIECE_CELLS // width, 1)
    raw = list(islice(rows, size))
    while True:
        for row in raw:
            row.cells.extend([""] * (width - len(row.cells)))
            if any(row.cells[width:]) or any(row.cells[i] for i in spacers):
                raise DataError(
                    f"{place('line', row.line, content.label)} has a value where the table has "
                    "no column; remove it, or name the column"
                )
        columns = {
            i: Cells(strings([row.cells[named[i]] for row in raw]))
            for i in wanted(names, request.columns)
        }
        where = Places("line", np.array([row.line for row in raw], np.int64), content.label)
        yield Table(names, columns, len(raw), options, where)
        if not (raw := list(islice(rows, size))):
            return
