"""Detecting the delimiter and the decimal mark of delimited text."""

from __future__ import annotations

import copy
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from rowfit.storage.cells import numerals
from rowfit.storage.cells.columns import strings
from rowfit.storage.cells.numerals import Marks, looks_numeric
from rowfit.storage.cells.words import matches
from rowfit.storage.formats.delimited.header import SAMPLE_ROWS, Row, named_row, usual_width
from rowfit.storage.formats.delimited.records import Records, cut, split_cells
from rowfit.storage.options import ReadOptions

# In a tie the earlier wins: commas and spaces are the ones that also occur inside cells.
_DELIMITERS = "\t;|, "
_SAMPLE_BYTES = 1 << 16
_FEW_CELLS = 1000  # Python is through these before Arrow has compiled its patterns.
_AMOUNT = f"{numerals.CURRENCY}|[%)]$|[0-9] [^0-9 ]+$"
_is_amount, _trimmings = re.compile(_AMOUNT).search, re.compile(numerals.TRIMMINGS)
_with_point = re.compile(numerals.WITH_POINT).match
_with_comma = re.compile(numerals.WITH_COMMA).match


def sample(found: Records, delimiter: str) -> list[Row]:
    """The first records, split into cells; fewer of them if they are long."""
    rows: list[Row] = []
    size = 0
    for line, record in zip(found.lines.tolist()[:SAMPLE_ROWS], found.array, strict=False):
        if any(cells := split_cells(record.as_py(), delimiter)) or not rows:
            rows.append(Row(line, cells, record.as_py().startswith(b'"')))
        size += len(record.as_py())
        if size > _SAMPLE_BYTES and len(rows) > 4:
            break
    return rows


class _Split(NamedTuple):
    """What the first rows look like when cut at one mark."""

    named: int
    """How many of the hinted names are in one row."""
    even: float
    """The share of rows that have the usual number of cells, and no quoted one torn apart."""
    numeric: float
    """The share of the digits that lie in numbers. Cutting at decimal commas makes more numbers,
    but shorter ones."""
    headed: bool
    """Whether a full row of words stands over the numbers."""
    foreign: float
    """The share of cells that hold some other delimiter, and not as a decimal mark."""
    left_over: set[str]
    """Those delimiters."""

    def outdoes(self, spaces: _Split, mark: str) -> bool:
        """Spaces also lie between words, so they lose to a mark that they leave unexplained."""
        if not self.numeric or (self.named, self.headed) < (spaces.named, spaces.headed):
            return False
        if mark == "\t":  # a run of spaces takes in tabs, and a title may look like a row to it
            return self.even >= min(spaces.even, 0.75)
        return self.even >= spaces.even and mark in spaces.left_over

    @property
    def merit(self) -> tuple[int, float]:
        return self.named, self.even + self.numeric + (self.headed - self.foreign) / 2


def find_delimiter(block: bytes, hint: Sequence[str] | None, default: str) -> str:
    """The delimiter that brings out the hinted names, else even rows with numbers in them."""
    lines = block.split(b"\n", SAMPLE_ROWS)[:-1]
    head = b"\n".join(lines) + b"\n"
    candidates = [mark for mark in _DELIMITERS if mark.encode() in head]
    if candidates in ([], [default]):
        return default
    splits = {mark: split for mark in candidates if (split := _split(head, mark, hint))}
    if spaces := splits.pop(" ", None):
        outdone = any(other.outdoes(spaces, mark) for mark, other in splits.items())
        if not outdone and (spaces.named or spaces.numeric):
            splits[" "] = spaces
    return max(splits, key=lambda mark: splits[mark].merit, default=default)


def _split(head: bytes, mark: str, hint: Sequence[str] | None) -> _Split | None:
    if not (rows := sample(cut(head, 1, mark)[0], mark)):
        return None
    named, index = named_row(rows, hint)
    if (width := len(rows[index].cells) if named else usual_width(rows)) < 2:
        return None
    full = [row for row in rows if len(row.cells) == width]
    headed = len(full) > 1 and not any(map(looks_numeric, full[0].cells))
    body = [row for row in rows if row.line > full[0].line] if headed else rows
    cells = [cell for row in body[-10:] for cell in row.cells if cell]
    words = [cell for cell in cells if not looks_numeric(cell)]
    numeric = (_digits(cells) - _digits(words)) / max(_digits(cells), 1)
    others = set(_DELIMITERS) - {mark, " "}
    foreign = sum(not others.isdisjoint(word) for word in words) / max(len(cells), 1)
    left_over = others & set("".join(words))
    even = sum(not any(cell[:1] == '"' for cell in row.cells) for row in full) / len(rows)
    return _Split(named, even, numeric, headed and numeric > 0, foreign, left_over)


def _digits(cells: Iterable[str]) -> int:
    return sum(map(str.isdigit, "".join(cells)))


def is_one_column(block: bytes) -> bool:
    """Whether the lines are single numbers with a decimal comma, under one name at most."""
    lines = [line.decode(errors="replace").strip() for line in block.split(b"\n", SAMPLE_ROWS)[:-1]]
    commas = [line for line in lines if "," in line]
    return bool(commas) and all(map(_with_comma, commas))


class MarkFinder:
    """Follows one file, and fixes its decimal mark at the first number that shows it."""

    def __init__(self, options: ReadOptions, delimiter: str, rows: Sequence[Row]) -> None:
        self._marks = Marks.of(options)
        self._thousands = options.thousands
        self._fixed = bool(options.decimal) or options.thousands in (".", ",")
        # Comma- and space-separated text is what programs write, so 1.234 there needs no proof.
        self._presumed = delimiter in ", "
        self._rows = rows
        self._first = True

    @property
    def state(self) -> list[Any]:
        """All that changes after the first batch, as a JSON value."""
        return [self._fixed, self._marks.decimal, self._marks.doubtful]

    def resumed(self, state: list[Any]) -> MarkFinder:
        """Return a finder that goes on from `state`."""
        finder = copy.copy(self)
        finder._fixed, decimal, doubtful = state
        finder._marks = Marks(decimal, self._thousands, doubtful)
        return finder

    def takes_plain_numbers(self, *, commas: bool) -> bool:
        """Whether the next batch has a plain decimal point, whatever its cells hold."""
        return (self._fixed or (self._presumed and not commas)) and self._marks.plain

    def marks(self, columns: Sequence[Any], *, commas: bool) -> Marks:
        """The marks for the next batch. `commas` is False if no cell of it can hold one."""
        if self._fixed:
            return self._marks
        if self._presumed and not commas:
            # One number with a point is enough, and later batches get their own chance to show it.
            points = any(_shows(cell) == "." for row in self._rows[:10] for cell in row.cells)
            self._fix(int(points), 0)
        elif not any(self._fix(*_votes(cells)) for cells in self._evidence(columns)):
            self._settle(".", "," if self._presumed else ".,")
        self._first, self._rows = False, ()
        return self._marks

    def _evidence(self, columns: Sequence[Any]) -> Iterator[Sequence[Any]]:
        """The columns in use speak first: an unused one may hold versions, dates or lists."""
        yield [column[:SAMPLE_ROWS] for column in columns]
        yield columns
        yield [strings([cell for row in self._rows for cell in row.cells])]

    def _fix(self, points: int, commas: int) -> bool:
        if self._presumed and not self._first:
            commas = 0  # Earlier batches have been read with a point.
        if not points and not commas:
            return False
        doubtful = ".," if points and commas else ""
        if points >= commas:
            self._settle(".", doubtful.removeprefix(".") if self._presumed else doubtful)
        else:
            # The next body may lack this evidence, and would read 1.234 with a decimal point.
            self._settle(",", doubtful or ("." if self._presumed else ""))
        self._fixed = True
        return True

    def _settle(self, decimal: str, doubtful: str) -> None:
        self._marks = Marks(decimal, self._thousands, doubtful if self._thousands is None else "")


def _bare(cell: str) -> str:
    """The digits of an amount, such as 1.234,50 €."""
    return _trimmings.sub("", cell) if _is_amount(cell) else cell


def _shows(cell: str) -> str | None:
    cell = _bare(cell)
    point, comma = bool(_with_point(cell)), bool(_with_comma(cell))
    return None if point == comma else "." if point else ","


def _votes(columns: Sequence[Any]) -> tuple[int, int]:
    """How many cells are numbers only with a decimal point, and only with a decimal comma."""
    if not columns:
        return 0, 0
    cells = pa.concat_arrays(columns).drop_null()
    if len(cells) <= _FEW_CELLS:
        raw = cells.view(pa.binary()).to_pylist()
        shown = [_shows(cell.decode(errors="replace").strip()) for cell in raw]
        return shown.count("."), shown.count(",")
    data = cells.buffers()[2].to_pybytes()
    if b"." not in data and b"," not in data:
        return 0, 0
    cells = cells.filter(pc.match_substring_regex(cells, "[.,][0-9]"))
    if not len(cells):
        return 0, 0
    cells = pc.ascii_trim_whitespace(cells)
    bare = pc.replace_substring_regex(cells, numerals.TRIMMINGS, "")
    cells = pc.if_else(pc.match_substring_regex(cells, _AMOUNT), bare, cells)
    point, comma = matches(cells, numerals.WITH_POINT), matches(cells, numerals.WITH_COMMA)
    return int((point & ~comma).sum()), int((comma & ~point).sum())
