"""The notes below the table in a text file or a sheet, and the shape of the table's own rows."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

from rowfit.core.errors import DataError
from rowfit.core.lazy import lazy
from rowfit.storage.cells import numerals
from rowfit.storage.cells.messages import place, quoted
from rowfit.storage.cells.numerals import looks_numeric
from rowfit.storage.formats.delimited.header import Row
from rowfit.storage.formats.request import Request

_REMARK = re.compile(
    r"[#*†©]|\(\d+ rows?( affected)?\)|\(\d\) \w|(data )?(sources?|notes?|footnotes?|quellen?|"
    r"hinweis|anmerkung|fuente|fonte|nota|bron|källa|źródło|источник|出典|資料|注|来源|completion "
    r"time|last updated|copyright|generated|exported)\b.*[:：]",
    re.IGNORECASE,
)
_MOST_COLUMNS = 32
BRING_BACK = "If that is data, set read.skip_footer to 0."


@dataclass(frozen=True)
class Shape:
    """What a table's rows look like, from the first few."""

    head: Sequence[Row]
    width: int

    @lazy
    def numeric(self) -> list[int]:
        """The first columns that hold mostly numbers."""
        rows = [row for row in self.head if _filled(row) > 1 or self.width == 1]

        def is_numeric(i: int) -> bool:
            cells = [cell for row in rows if not _is_gap(cell := _cell(row, i))]
            return 2 * sum(map(looks_numeric, cells)) > len(cells)

        return list(filter(is_numeric, range(min(self.width, _MOST_COLUMNS))))

    def is_note(self, row: Row) -> bool:
        """Whether a row is words, where the table has numbers or nothing."""
        first = next(filter(None, row.cells), "")
        if _is_gap(first) or looks_numeric(first):
            return False
        if _filled(row) == 1 and self.width > 1:
            return True
        cells = [_cell(row, i) for i in self.numeric]
        fits = self.width <= len(row.cells) and row.reach <= self.width
        if fits and all(_is_gap(cell) or looks_numeric(cell) for cell in cells):
            return False
        return bool(_REMARK.match(first)) or not any(map(looks_numeric, cells))

    def has_no_numbers(self, row: Row) -> bool:
        return bool(self.numeric) and all(_is_gap(_cell(row, i)) for i in self.numeric)

    def size(self, row: Row, position: int) -> float:
        """Return roughly how large a cell's number is, and 0 for what is no number."""
        cell = _cell(row, position)
        cell = cell.replace(",", "" if "." in cell else ".")
        try:
            return abs(float(re.sub("[^-0-9eE.]", "", cell)))
        except ValueError:
            return 0.0


def find_footer(
    rows: Sequence[Row], shape: Shape, whole: bool, request: Request, file: str | None
) -> tuple[int, tuple[str, ...]]:
    """Return how many of a table's last `rows` are its footer, and a warning if that was a guess.

    They are all of the table if `whole`.
    """
    if (count := request.options.skip_footer) is not None:
        if count >= len(rows) and not whole:
            raise DataError(
                f"read.skip_footer is {count}, but the footer is too long to be skipped"
            )
        return min(count, len(rows)), ()
    if not (footer := rows[_footer(rows, shape, request) :]):
        return 0, ()
    text = quoted(" ".join(filter(None, footer[0].cells)))
    where = place("line", footer[0].line, file)
    return len(footer), (f"The footer from {where} on, {text}, was left out. {BRING_BACK}",)


def _footer(rows: Sequence[Row], shape: Shape, request: Request) -> int:
    """Return the index of its first row. A line that was only cut short must stay an error, so
    something has to mark a footer's start."""
    start = len(rows)
    while start > 1 and shape.is_note(rows[start - 1]):
        start -= 1
    for i in range(start, len(rows)):
        row, first = rows[i], next(filter(None, rows[i].cells))
        set_off = _blank_above(rows, i) and not (i > 1 and _blank_above(rows, i - 1))
        misplaced = 0 in shape.numeric and shape.width > 1 and _filled(row) == 1
        misplaced = misplaced and row.cells[0][:1].isalpha() and not request.keeps_empty_rows
        if (set_off and shape.width > 1) or misplaced or _REMARK.match(first):
            return i
    return len(rows)


def _blank_above(rows: Sequence[Row], i: int) -> bool:
    return rows[i].line > rows[i - 1].line + 1 + "".join(rows[i - 1].cells).count("\n")


def _cell(row: Row, i: int) -> str:
    return row.cells[i] if i < len(row.cells) else ""


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_gap(cell: str) -> bool:
    return cell in numerals.MISSING or cell.lower() in numerals.MISSING_NUMBER
