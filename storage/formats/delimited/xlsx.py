"""Excel workbooks. A sheet's cells are spelled as text and then follow the rules of CSV."""

from __future__ import annotations

import warnings
import zipfile
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import IO, Any

import numpy as np

from rowfit.core.errors import DataError, FormatError
from rowfit.storage.cells.columns import Cells, spell, strings
from rowfit.storage.cells.messages import Places, check_expansion, decoding, listed, place, quoted
from rowfit.storage.cells.names import fold, wanted
from rowfit.storage.cells.numerals import Marks, looks_numeric
from rowfit.storage.cells.totals import is_total
from rowfit.storage.formats.delimited.footer import Shape, find_footer
from rowfit.storage.formats.delimited.header import SAMPLE_ROWS, Row, find_header, named_row
from rowfit.storage.formats.delimited.totals import (
    LABEL_CELLS,
    Totals,
    find_totals,
    may_end_in_totals,
)
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.options import MOST_FOOTER_ROWS, ReadOptions
from rowfit.storage.table import Table

_PIECE_CELLS = 1 << 17
_MAX_SHEET_ROWS = 1 << 20

_Reader = Callable[[], Generator[Row, None, None]]


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of the sheets. A row is named as a line, by the number that Excel shows."""
    with content.open(seekable=True) as stream, decoding(content.name, "an xlsx workbook"):
        size = sum(member.file_size for member in zipfile.ZipFile(stream).infolist())
        check_expansion(content.name, size, content.limit)
        with closing(_load(stream)) as book:
            sheets, notes = _sheets(book, content, request)
            for sheet in sheets:
                label = content.label
                if len(sheets) > 1:
                    label = ", ".join(filter(None, [label, f"sheet {quoted(sheet.title)}"]))
                reader = partial(_sheet_rows, sheet, content, request.options)
                with closing(reader()) as rows:
                    sample = list(islice(rows, SAMPLE_ROWS))
                    for table in _tables(sample, rows, reader, request, label) if sample else ():
                        table.notes, table.file = table.notes + notes, label
                        yield table


def _promise(sheet: Any, content: Content, request: Request) -> tuple[int, bool, bool]:
    """Ranks a sheet with the hinted names, or else with numbers, above a sheet of notes."""
    with closing(_sheet_rows(sheet, content, request.options)) as every:
        rows = list(islice(every, SAMPLE_ROWS))
    if not rows:
        return 0, False, False
    numbers = sum(looks_numeric(cell) for row in rows for cell in row.cells)
    return named_row(rows, request.names)[0], 3 * numbers >= len(rows), True


def _load(stream: IO[bytes]) -> Any:
    try:
        import openpyxl
    except ImportError as error:
        raise FormatError('reading xlsx needs an extra: pip install "rowfit[xlsx]"') from error
    with warnings.catch_warnings():
        # These are about styles and other parts that would be lost on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        return openpyxl.load_workbook(stream, read_only=True, data_only=True, keep_links=False)


def _sheets(book: Any, content: Content, request: Request) -> tuple[list[Any], tuple[str, ...]]:
    """Return the sheets to read, and a note if others with rows were left out unasked."""
    for sheet in book.worksheets:
        # Some writers record too small a range, and openpyxl would stop at it without a word.
        sheet.reset_dimensions()
    visible = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
    if (asked := request.options.sheet) == "*":
        return visible, ()
    if asked is not None:
        titled = {fold(sheet.title): sheet for sheet in book.worksheets}
        names = [asked] if isinstance(asked, str) else asked
        if absent := [name for name in names if fold(name) not in titled]:
            titles = listed(book.sheetnames)
            raise DataError(f"read.sheet is {quoted(absent[0])}, but the sheets are {titles}")
        return [titled[name] for name in dict.fromkeys(map(fold, names))], ()
    if len(book.worksheets) == 1 or not visible:
        return visible, ()
    promises = {sheet.title: _promise(sheet, content, request) for sheet in book.worksheets}
    best = max(visible, key=lambda sheet: promises[sheet.title])
    others = [title for title, promise in promises.items() if any(promise) and title != best.title]
    note = (
        f"Only the sheet {quoted(best.title)}{f' of {content.label}' if content.label else ''} was "
        f'read, and not {listed(others)}. Set read.sheet to a name, a list of them, or "*" for all.'
    )
    return [best], (note,) if others else ()


def _sheet_rows(sheet: Any, content: Content, options: ReadOptions) -> Generator[Row, None, None]:
    with closing(sheet.iter_rows(values_only=True)) as values:
        yield from _rows(values, content, options)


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


def _with_gaps(rows: list[Row], line: int) -> Iterator[Row]:
    for row in rows:
        yield from (Row(empty, []) for empty in range(line, row.line))
        yield row
        line = row.line + 1


def _tables(
    sample: list[Row], rest: Iterator[Row], again: _Reader, request: Request, label: str | None
) -> Iterator[Table]:
    options = request.options
    width = max(len(options.columns or ()), *(len(row.cells) for row in sample))
    padded = [Row(row.line, row.cells + [""] * (width - len(row.cells))) for row in sample]
    header = find_header(padded, options, request.names, label)
    named = [i for i, name in enumerate(header.names) if name is not None]
    spacers = [i for i, name in enumerate(header.names) if name is None]
    names = [name for name in header.names if name is not None]
    width = len(header.names)
    rows: Iterator[Row] = (row for row in chain(sample, rest) if row.line >= header.first_line)
    shape = Shape([row for row in padded if row.line >= header.first_line][:12], width)
    line = header.first_line
    for raw, notes in _batches(rows, again, shape, request, label):
        if request.keeps_empty_rows and raw:
            raw, line = list(_with_gaps(raw, line)), raw[-1].line + 1
        for row in raw:
            row.cells.extend([""] * (width - len(row.cells)))
            if any(row.cells[width:]) or any(row.cells[i] for i in spacers):
                raise DataError(
                    f"{place('line', row.line, label)} has a value where the table has "
                    "no column; remove it, or name the column"
                )
        columns = {
            i: Cells(strings([row.cells[named[i]] for row in raw]), typed=False)
            for i in wanted(names, request.columns)
        }
        where = Places("line", np.array([row.line for row in raw], np.int64), label)
        table = Table(names, columns, len(raw), options, where, index=header.index)
        table.notes = notes
        yield table


@dataclass(frozen=True)
class _Block:
    """Rows as the search for totals sees them. Their key is their line."""

    rows: list[Row]

    def __len__(self) -> int:
        return len(self.rows)

    def column(self, position: int) -> Any:
        return strings([row.cells[position] for row in self.rows])

    def row(self, index: int) -> Row:
        return self.rows[index]

    def key(self, index: int) -> int:
        return self.rows[index].line


def _pieces(
    rows: Iterator[Row], shape: Shape, request: Request, label: str | None
) -> Iterator[tuple[list[Row], tuple[str, ...], bool]]:
    """Yield the rows without the footer, any warning of it, and whether they are the last."""
    size, held, whole = max(_PIECE_CELLS // shape.width, 1), 2 * MOST_FOOTER_ROWS, True
    rows = (Row(row.line, row.cells + [""] * (shape.width - len(row.cells))) for row in rows)
    raw = list(islice(rows, size + held))
    while more := list(islice(rows, size)):
        yield raw[:size], (), False
        raw, whole = raw[size:] + more, False
    count, notes = find_footer(raw, shape, whole, request, label)
    yield raw[: len(raw) - count], notes, True


def _batches(
    rows: Iterator[Row], again: _Reader, shape: Shape, request: Request, label: str | None
) -> Iterator[tuple[list[Row], tuple[str, ...]]]:
    """Yield the rows without footer and totals, and the warnings about those."""
    totals = None if request.options.skip_footer is None else Totals()
    for number, (raw, notes, last) in enumerate(_pieces(rows, shape, request, label)):
        if totals is None and raw:
            labelled = any(map(is_total, {cell for row in raw for cell in row.cells[:LABEL_CELLS]}))
            if labelled or (last and may_end_in_totals(raw, shape)):
                with closing(again()) as reread:
                    rest = (row for row in reread if row.line >= shape.head[0].line)
                    pieces = (piece for piece, _, _ in _pieces(rest, shape, request, label))
                    blocks = map(_Block, [raw] if last and not number else pieces)
                    totals = find_totals(blocks, shape, label)
                notes += tuple(note for _, note in totals.notes)
        gone = totals.left_out if totals else frozenset()
        if request.keeps_empty_rows:
            yield [Row(row.line, []) if row.line in gone else row for row in raw], notes
        else:
            yield [row for row in raw if row.line not in gone], notes
