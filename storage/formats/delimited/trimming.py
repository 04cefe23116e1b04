"""What delimited records may hide: a footer, totals, and rows caught between stray quotes."""

from __future__ import annotations

import re
import threading
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rowfit.core.batch import Ints
from rowfit.core.lazy import lazy
from rowfit.storage.cells.columns import strings, to_arrow, to_numpy
from rowfit.storage.cells.messages import place
from rowfit.storage.cells.numerals import looks_numeric
from rowfit.storage.cells.totals import MENTION, is_total
from rowfit.storage.cells.words import matches
from rowfit.storage.formats.delimited.footer import Shape, find_footer
from rowfit.storage.formats.delimited.header import Row
from rowfit.storage.formats.delimited.records import Records, cut, split_cells, with_plain_quotes
from rowfit.storage.formats.delimited.totals import (
    LABEL_CELLS,
    LAST_ROWS,
    Totals,
    find_totals,
    may_end_in_totals,
)
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.formats.text import Bookmark, Parsed, Text, count_lines, split_at
from rowfit.storage.formats.window import Window
from rowfit.storage.options import MOST_FOOTER_ROWS

_TAIL_BYTES = 1 << 12
_MOST_SUSPECTS = 100
_QUOTE, _NEWLINE = b'"\n'


@dataclass(frozen=True)
class Trimmer:
    """Takes the footer and the totals out of one file's records. Copies share what they find."""

    content: Content = field(compare=False)
    request: Request = field(compare=False)
    delimiter: str
    shape: Shape = field(compare=False)
    first_line: int
    """Of the records below the header."""
    reading: uuid.UUID = field(default_factory=uuid.uuid4)

    def is_plain(self, block: bytes, last: bool) -> bool:
        """Whether a block of a large file surely has nothing to leave out or to warn of."""
        from rowfit.storage.formats.delimited.scanner import has_stem_of_total

        if (count := self.request.options.skip_footer) is not None:
            return not (count and last)
        if last:
            tail = block[block.rfind(b"\n", 0, max(0, len(block) - _TAIL_BYTES)) + 1 :]
            rows = self._rows(cut(tail, 1, self.delimiter)[0], LAST_ROWS)
            if not rows or self.shape.is_note(rows[-1]) or may_end_in_totals(rows, self.shape):
                return False
        return not (has_stem_of_total(block) and _mentions_total(pa.py_buffer(block)))

    def trimmed(self, found: Records, first: bool, last: bool) -> tuple[Records, tuple[str, ...]]:
        """Return a block's records without footer and totals, and the warnings about those."""
        found, notes = self._without_footer(found, first) if last else (found, ())
        if self.request.options.skip_footer is not None or not self._is_suspect(found, last):
            return found, notes
        if first and last:
            totals = find_totals([_Block(found, self.delimiter)], self.shape, self.content.label)
        else:
            with _lock(self):
                totals = _totals_of_file(self)
        if not totals.notes:
            return found, notes
        records = found.array.to_pylist()
        notes += tuple(note for key, note in totals.notes if key in records)
        gone = np.fromiter(map(totals.left_out.__contains__, records), np.bool_, len(records))
        if self.request.keeps_empty_rows:
            blank = (self.delimiter * (self.shape.width - 1) + '""\n').encode()
            array = pc.if_else(to_arrow(gone), pa.scalar(blank), found.array)
            return Records(array, found.lines), notes
        return Records(found.array.filter(to_arrow(~gone)), found.lines[~gone]), notes

    def _without_footer(self, found: Records, whole: bool) -> tuple[Records, tuple[str, ...]]:
        asked = self.request.options.skip_footer
        if not (asked or (asked is None and any(map(self.shape.is_note, self._rows(found, 1))))):
            return found, ()
        rows = self._rows(found, len(found) if whole else 2 * MOST_FOOTER_ROWS)
        count, notes = find_footer(rows, self.shape, whole, self.request, self.content.label)
        return Records(found.array[: len(found) - count], found.lines[: len(found) - count]), notes

    def _is_suspect(self, found: Records, last: bool) -> bool:
        if not len(found):
            return False
        if last and may_end_in_totals(self._rows(found, LAST_ROWS), self.shape):
            return True
        if not _mentions_total(found.text()):
            return False
        mentions = found.array.filter(to_arrow(matches(found.array.view(pa.string()), MENTION)))
        rows = (split_cells(record, self.delimiter) for record in mentions.to_pylist())
        return any(is_total(cell) for cells in rows for cell in cells[:LABEL_CELLS])

    def _rows(self, found: Records, last: int) -> list[Row]:
        first = max(0, len(found) - last)
        pairs = zip(found.lines[first:].tolist(), found.array[first:].to_pylist(), strict=True)
        return [Row(line, split_cells(record, self.delimiter)) for line, record in pairs]

    def blocks(self) -> Iterator[_Block]:
        """Read the file again, and yield its records. Of a growing file, those that are new."""
        request, window, start = self.request, self.content.file, Bookmark()
        if isinstance(window, Window) and window.start:
            start = Bookmark(window.start, window.start, window.line)
        text = Text(self.content, request.options.encoding, request.skip, start)

        def parse(block: bytes, line: int) -> Parsed[_Block]:
            plain = block if request.options.quoting else with_plain_quotes(block, self.delimiter)
            found, left = cut(plain, line, self.delimiter)
            found = found.since(self.first_line)
            if text.in_last_block and not left:
                found = self._without_footer(found, False)[0]
            return Parsed(_Block(found, self.delimiter), count_lines(block) - left, left)

        return text.parsed(parse)


@lru_cache(maxsize=8)
def _lock(_: Trimmer) -> threading.Lock:
    """The tasks of one reading wait for the first of them to find its totals."""
    return threading.Lock()


@lru_cache(maxsize=8)
def _totals_of_file(trimmer: Trimmer) -> Totals:
    return find_totals(trimmer.blocks(), trimmer.shape, trimmer.content.label)


def _mentions_total(text: Any) -> bool:
    offsets = pa.py_buffer(np.array([0, len(text)], np.int32))
    return bool(matches(pa.Array.from_buffers(pa.string(), 1, [None, offsets, text]), MENTION)[0])


@dataclass(frozen=True)
class _Block:
    """Records for the search for totals. Tasks know no line numbers, so their text is the key."""

    records: Records
    delimiter: str

    def __len__(self) -> int:
        return len(self.records)

    @lazy
    def _cells(self) -> tuple[Any, Ints]:
        """All cells, each with the mark that ends it, and the index of each record's first."""
        text = self.records.text().to_pybytes()
        data = np.frombuffer(text, np.uint8)
        ends = (data == ord(self.delimiter)) | (data == _NEWLINE)
        places = np.flatnonzero(ends & ~np.logical_xor.accumulate(data == _QUOTE))
        firsts = np.append(0, np.flatnonzero(data[places] == _NEWLINE) + 1)
        return pa.concat_arrays([split_at(text, places).view(pa.string()), strings([""])]), firsts

    def column(self, position: int) -> Any:
        cells, firsts = self._cells
        places = np.where(np.diff(firsts) > position, firsts[:-1] + position, len(cells) - 1)
        return pc.ascii_trim(cells.take(to_arrow(places)), f'{self.delimiter}"\n\t ')

    def row(self, index: int) -> Row:
        return Row(int(self.records.lines[index]), split_cells(self.key(index), self.delimiter))

    def key(self, index: int) -> bytes:
        return bytes(self.records.array[index].as_py())


def swallowed(found: Records, delimiter: str, shape: Shape, file: str | None) -> Iterator[str]:
    """Yield a warning if the lines within a quoted cell look like rows of the table."""
    breaks = to_numpy(pc.count_substring(found.array, "\n"))
    marks = to_numpy(pc.count_substring(found.array, delimiter))
    suspects = np.flatnonzero((breaks > 1) & (marks >= breaks * (shape.width - 1)))
    for i in suspects[: _MOST_SUSPECTS if shape.numeric else 0].tolist():
        record = re.sub(b'"+', b"", found.array[i].as_py())
        inner = [split_cells(line, delimiter) for line in record.split(b"\n")[1:-1]]
        numbers = [looks_numeric("".join(row[j : j + 1])) for row in inner for j in shape.numeric]
        if 2 * sum(numbers) > len(numbers):
            yield (
                f"A quote on {place('line', int(found.lines[i]), file)} opens a cell that takes in "
                f"the next {len(inner):,} line(s), which look like rows and were not learned. If "
                "quotes are plain text here, set read.quoting to false."
            )
            return
