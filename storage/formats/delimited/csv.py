"""CSV, TSV and other delimited text.

The file is cut into blocks here and pyarrow parses one at a time, since its own streaming reader
reads far ahead and loses count of lines.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.core.skipping import NONE_SKIPPED
from rowfit.storage.cells import numerals
from rowfit.storage.cells.columns import Cells, to_numpy
from rowfit.storage.cells.messages import Places, decoding, place
from rowfit.storage.cells.names import fold, wanted
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.formats.delimited.dialect import (
    MarkFinder,
    find_delimiter,
    is_one_column,
    sample,
)
from rowfit.storage.formats.delimited.footer import Shape
from rowfit.storage.formats.delimited.header import find_header, usual_width
from rowfit.storage.formats.delimited.records import (
    Records,
    cut,
    open_lines,
    stray_value,
    with_plain_quotes,
    with_width,
)
from rowfit.storage.formats.delimited.trimming import Trimmer, swallowed
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.formats.text import Parsed, count_lines
from rowfit.storage.formats.text_file import Parser
from rowfit.storage.formats.text_source import TextSource
from rowfit.storage.source import Kinds
from rowfit.storage.table import Table

MAX_COLUMNS = 100_000
_SHAPE_ROWS = 12


def open_source(contents: Sequence[Content], request: Request) -> TextSource:
    return TextSource(tuple(contents), request, _Parser)


@dataclass(frozen=True)
class _Layout:
    names: list[str]
    used: list[int]
    """Indices into `names`."""
    positions: list[int]
    """The cells of those columns."""
    spacers: list[int]
    width: int
    needed: int
    """How many cells a record must have; the others must be empty."""
    index: int
    trimmer: Trimmer


class _Parser(Parser):
    _finder: MarkFinder

    def __init__(self, content: Content, request: Request) -> None:
        super().__init__(content, request)
        self._delimiter = ""
        self._layout: _Layout | None = None
        self._empty, self._doubts_quotes = True, False

    @property
    def dialect(self) -> Any:
        return self._finder.state if self._layout else None

    def resumed(self, dialect: Any) -> Self:
        parser = copy.copy(self)
        if self._layout:
            parser._finder = self._finder.resumed(dialect)
        return parser

    def open_lines(self, block: bytes) -> int:
        return open_lines(block, self._delimiter) if self.request.options.quoting else 0

    def parse(self, block: bytes, line: int, kinds: Kinds | None, last: bool) -> Parsed[Table]:
        layout, request, label = self._layout, self.request, self.content.label
        quoted = b'"' in block
        usual = request.options.quoting or not quoted
        if kinds is not None and layout and usual and not self._empty and self._delimiter != " ":
            plain = layout.trimmer.is_plain(block, last)
            if plain and (table := self._scanned(block, line, layout, kinds)) is not None:
                return Parsed(table, len(table))
        count = count_lines(block)
        if not self._delimiter:
            if block.isspace():
                return Parsed(None, count)
            block, line = self._find_delimiter(block, line)
        delimiter, keep_empty = self._delimiter, self.request.keeps_empty_rows
        block = block if usual else with_plain_quotes(block, delimiter)
        found, left = cut(block, line, delimiter, keep_empty and self._layout is not None)
        if self._layout is None and len(found):
            if keep_empty:  # but not those above the first record with a value
                found = cut(block, line, delimiter, keep_empty)[0].since(int(found.lines[0]))
            found = self._find_layout(found)
        if self._layout is None or not len(found):
            return Parsed(None, count - left, left)
        trimmer = self._layout.trimmer
        found, notes = trimmer.trimmed(found, self._empty, last and not left)
        if quoted and len(found) < count - left and not self._doubts_quotes:
            doubts = tuple(swallowed(found, delimiter, trimmer.shape, label))
            notes, self._doubts_quotes = notes + doubts, bool(doubts)
        self._empty = False
        if len(found):
            commas = self._comma_sign in block and self._comma_sign in found.text().to_pybytes()
            table = self._converted(found, self._layout, commas, b"NA" in block)
        else:
            table = self._header(self._layout)
        table.notes = notes
        return Parsed(table, count - left, left)

    def finish(self) -> Table | None:
        """A file with only a header gives a batch of no rows."""
        return self._header(self._layout) if self._layout and self._empty else None

    def _header(self, layout: _Layout) -> Table:
        columns = {i: Cells(pa.nulls(0)) for i in layout.used}
        return Table(layout.names, columns, 0, self.request.options, index=layout.index)

    def _find_delimiter(self, block: bytes, line: int) -> tuple[bytes, int]:
        """Return `block` and its line number, less a line that declares the delimiter."""
        request, options = self.request, self.request.options
        if re.search(b"[\x01-\x08]", block[:256]) and b"\0" in block[:256]:
            raise DataError(f"{self.content.name} is not text; set read.format or read.encoding")
        delimiter = options.delimiter
        if declared := re.match(rb'"?sep=([\t ,;:|])"?[\t,;]*\n', block):  # Excel's convention.
            delimiter = delimiter or declared[1].decode()
            line, block = line + 1, block[declared.end() :] or b"\n"
        default = "\t" if request.format == "tsv" else ","
        if not delimiter and options.decimal == "," and is_one_column(block):
            delimiter = ";"
        shown = block if options.quoting else block.replace(b'"', b"'")
        self._delimiter = delimiter or find_delimiter(shown, request.names, default)
        return block, line

    def _find_layout(self, first: Records) -> Records:
        """Return the records below the header."""
        request, delimiter = self.request, self._delimiter
        if _has_long_record(first) and first.widths(delimiter).max() > MAX_COLUMNS:
            raise DataError(f"{self.content.name} has more than {MAX_COLUMNS:,} columns")
        rows = sample(first, delimiter)
        header = find_header(rows, request.options, request.names, self.content.label, delimiter)
        body = [row for row in rows if row.line >= header.first_line]
        needed = len(header.names)
        width = max(usual_width(body) if body else 0, needed)
        named = [i for i, name in enumerate(header.names) if name is not None]
        names = [name for name in header.names if name is not None]
        used = wanted(names, request.columns)
        spacers = sorted(set(range(width)) - set(named))
        positions, shape = [named[i] for i in used], Shape(body[:_SHAPE_ROWS], needed)
        trimmer = Trimmer(self.content, request, delimiter, shape, header.first_line)
        self._layout = _Layout(
            names, used, positions, spacers, width, needed, header.index, trimmer
        )
        self._finder = MarkFinder(request.options, delimiter, body)
        return first.since(header.first_line)

    def _converted(self, found: Records, layout: _Layout, commas: bool, has_na: bool) -> Table:
        delimiter, label, count = self._delimiter, self.content.label, len(layout.used)
        skips, skipped = self.request.skips_bad_rows, NONE_SKIPPED
        try:
            arrays = _parse(found, delimiter, layout, self._markers)
            _check_empty(layout.spacers, arrays[count:], found, label)
        except ValueError:  # a DataError is one too
            shape = layout.width, layout.needed, layout.spacers if skips else []
            found, skipped = with_width(found, delimiter, *shape, label)
            if skipped.count and not skips:
                raise DataError(skipped.reasons[0]) from None
            if not len(found):
                (table := self._header(layout)).skipped = skipped
                return table
            with decoding(self.content.name, "delimited text"):
                arrays = _parse(found, delimiter, layout, self._markers)
            _check_empty(layout.spacers, arrays[count:], found, label)
        marks = self._finder.marks(arrays[:count], commas=commas)
        table = self._table(layout, arrays[:count], len(found), found.lines, marks, has_na)
        table.skipped = skipped
        return table

    def _scanned(self, block: bytes, line: int, layout: _Layout, kinds: Kinds) -> Table | None:
        """Return the batch that the general route would, or None if the block needs that route."""
        from rowfit.storage.formats.delimited.scanner import scan

        positions = layout.positions + layout.spacers
        if (
            scanned := scan(block, self._delimiter, layout.width, positions, self._markers)
        ) is None:
            return None
        rows, columns = scanned
        if any(spacer.texts().null_count < rows for spacer in columns[len(layout.used) :]):
            return None
        commas = self._comma_sign in block
        plain = self._finder.takes_plain_numbers(commas=commas)
        arrays = []
        for i, column in zip(layout.used, columns, strict=False):
            array = None
            if plain and (kind := kinds.get(fold(layout.names[i]))):
                array = column.numbers() if kind == "number" else column.labels()
            arrays.append(column.texts() if array is None else array)
        return self._table(layout, arrays, rows, line, self._finder.marks(arrays, commas=commas))

    def _table(
        self,
        layout: _Layout,
        arrays: list[Any],
        rows: int,
        lines: int | Ints,
        marks: Marks,
        has_na: bool = False,
    ) -> Table:
        options, where = self.request.options, Places("line", lines, self.content.label)
        columns = {
            i: Cells(array, typed=False, may_spell_na=has_na and options.default_missing)
            for i, array in zip(layout.used, arrays, strict=True)
        }
        return Table(layout.names, columns, rows, options, where, marks=marks, index=layout.index)

    @property
    def _markers(self) -> tuple[str, ...]:
        return numerals.MISSING if self.request.options.default_missing else ("",)

    @property
    def _comma_sign(self) -> bytes:
        """What the text must hold for a cell to hold a comma."""
        return b'"' if self._delimiter == "," else b","


def _has_long_record(found: Records) -> bool:
    return bool(to_numpy(pc.binary_length(found.array)).max() > MAX_COLUMNS)


def _parse(found: Records, delimiter: str, layout: _Layout, markers: Sequence[str]) -> list[Any]:
    """The columns in use, then the spacers, as text that is not yet known to be UTF-8."""
    positions, width = layout.positions + layout.spacers, layout.width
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
            null_values=markers,
            strings_can_be_null=True,
            check_utf8=False,
        ),
    )
    if table.num_rows != len(found):
        raise ValueError("the records were miscounted")
    columns = table.columns[: len(positions)]
    return [each.chunk(0) if each.num_chunks == 1 else each.combine_chunks() for each in columns]


def _check_empty(spacers: list[int], arrays: list[Any], found: Records, label: str | None) -> None:
    for position, array in zip(spacers, arrays, strict=True):
        if array.null_count < len(array):
            filled = to_numpy(pc.binary_length(pc.ascii_trim_whitespace(array))) > 0
            filled &= to_numpy(array.is_valid())
            if filled.any():
                line = place("line", int(found.lines[filled.argmax()]), label)
                raise DataError(f"{line} {stray_value(position)}")
