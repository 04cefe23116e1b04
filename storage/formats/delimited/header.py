"""Finding the table in the first rows of a text file or a sheet: title, header and names."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rowfit.core.errors import DataError
from rowfit.storage.cells import numerals
from rowfit.storage.cells.messages import place
from rowfit.storage.cells.names import default_name, fold
from rowfit.storage.cells.numerals import looks_numeric
from rowfit.storage.options import ReadOptions

SAMPLE_ROWS = 100


class Row(NamedTuple):
    """The trimmed cells of a row that is not blank."""

    line: int
    cells: list[str]
    quoted: bool = False
    """Whether its first cell is."""

    @property
    def reach(self) -> int:
        """The number of cells, less the empty ones at the end."""
        return next((i + 1 for i in reversed(range(len(self.cells))) if self.cells[i]), 0)


@dataclass(frozen=True)
class Header:
    """`names` has None for a spacer: a column with neither a name nor values."""

    names: list[str | None]
    first_line: int
    index: int = 0
    """How many of the first columns are a saved row index."""


def usual_width(rows: Sequence[Row]) -> int:
    """The commonest number of cells; in a tie the later, since titles come first."""
    return Counter(len(row.cells) for row in reversed(rows)).most_common(1)[0][0]


def named_row(rows: Sequence[Row], hint: Sequence[str] | None) -> tuple[int, int]:
    """How many of the hinted names the best row holds, and its index."""
    asked = {fold(name) for name in hint or ()}
    if not asked:
        return 0, 0
    width = usual_width(rows)
    best, index = (0, False), 0
    for i, row in enumerate(rows):
        score = (len(asked.intersection(map(fold, row.cells))), len(row.cells) == width)
        if score > best:
            best, index = score, i
        if best == (len(asked), True):
            break
    return best[0], index


def find_header(
    rows: Sequence[Row],
    options: ReadOptions,
    hint: Sequence[str] | None,
    label: str | None,
    delimiter: str = "",
) -> Header:
    """Lay out a table from its first rows, of which there is at least one."""
    start, header = _find_start(rows, options, hint, label)
    first, body = rows[start], rows[start + header :]
    reach = max((row.reach for row in body), default=0)
    names: list[str | None]
    index = 0
    if options.columns:
        if not first.reach <= len(options.columns) <= len(first.cells):
            raise DataError(
                f"{place('line', first.line, label)} has {len(first.cells):,} cells, but "
                f"read.columns has {len(options.columns):,} names"
            )
        names = list(options.columns)
    elif header:
        commented = bool(body) and len(_uncommented(first)) == usual_width(body) == reach
        cells = _uncommented(first) if commented else first.cells
        cells = ["", *cells] if _has_row_names(first, body, delimiter) else cells
        names = [
            name or (default_name(i) if _has_values(body, i) else None)
            for i, name in enumerate(cells)
        ]
        index = sum(map(bool, names[: next((i for i, name in enumerate(cells) if name), 0)]))
    else:
        names = [default_name(i) for i in range(max(min(reach, usual_width(body)), 1))]
    while len(names) > 1 and names[-1] is None:
        names.pop()
    return Header(names, first.line + header, index)


def _has_row_names(header: Row, body: Sequence[Row], delimiter: str) -> bool:
    """Whether this is R's way to write a table, with no name above each row's own."""
    rows = [row for row in body if len(row.cells) > 1]
    if not rows or any(len(row.cells) != len(header.cells) + 1 for row in rows):
        return False
    names = [row.cells[0] for row in rows]
    if not (all(names) and any(row.cells[-1] for row in rows)) or len(set(names)) < len(names):
        return False
    if header.quoted and all(row.quoted for row in rows):
        return True
    # A decimal comma, or a space within a name, also gives each row a cell too many.
    counted = names == [str(i + 1) for i in range(len(names))]
    words = delimiter == "\t" and not any(map(looks_numeric, names))
    return len(rows) > 1 and delimiter != "," and (counted or words)


def _uncommented(row: Row) -> list[str]:
    """The names of a header such as "# x y", which numpy and gnuplot users write."""
    return row.cells[1:] if row.cells[0] == "#" and row.cells[-1] else row.cells


def _has_values(rows: Sequence[Row], position: int) -> bool:
    return any(position < len(row.cells) and row.cells[position] for row in rows)


def _find_start(
    rows: Sequence[Row], options: ReadOptions, hint: Sequence[str] | None, label: str | None
) -> tuple[int, bool]:
    """The index of the table's first row, and whether that is a header."""
    fixed = options.skip_rows is not None
    if options.header is not False:
        count, start = named_row(rows[:1] if fixed else rows, options.columns or hint)
        enough = count == len(options.columns) if options.columns else count > 0
        if enough and not any(_is_data(row, rows[start]) for row in rows[:start]):
            return start, True

    start = 0 if fixed else _after_titles(rows)
    header = options.header
    if header is None:
        header = not options.columns and _is_header(rows[start:], options, hint, label)
    if header:
        return start, True
    # With no header to mark where the table starts, only a line of prose is safe to pass over.
    width = len(rows[start].cells)
    return next((i for i in range(start) if not _is_prose(rows[i], width)), start), False


def _is_prose(row: Row, width: int) -> bool:
    # Above two cells, a lone word may be the header of one column of decimal commas.
    lone = len(row.cells) == 1 and width != 2 and not looks_numeric(row.cells[0])
    return lone or row.cells[0].startswith("#")


def _is_data(row: Row, header: Row) -> bool:
    """Whether a row above the supposed header is too like a row of the table to be a title."""
    numbers = sum(map(looks_numeric, row.cells))
    return row.reach == header.reach and 2 * numbers > row.reach


def _after_titles(rows: Sequence[Row]) -> int:
    width = usual_width(rows)
    reach = max(row.reach for row in rows if len(row.cells) == width)
    for i, row in enumerate(rows):
        if row.cells[0].startswith("#") and width not in (len(row.cells), len(_uncommented(row))):
            continue
        filled = sum(map(bool, row.cells))
        numbers = any(map(looks_numeric, row.cells))
        if row.reach == reach or (len(row.cells) >= reach and 2 * filled > reach):
            return i
        # A full row of names above rows of another width is a header over ragged lines.
        below = rows[i + 1].cells if i + 1 < len(rows) else []
        if filled > 1 and not numbers and any(map(looks_numeric, below)):
            return i
    return 0


def _is_header(
    rows: Sequence[Row], options: ReadOptions, hint: Sequence[str] | None, label: str | None
) -> bool:
    cells = rows[0].cells
    if len(cells) > 2 and cells == [str(i) for i in range(len(cells))]:
        raise DataError(
            f"{place('line', rows[0].line, label)} counts 0, 1, 2, ... and could be names or "
            "values; set read.header"
        )
    if (len(cells) > 2 and cells == ["", *map(str, range(len(cells) - 1))]) or _has_years(rows):
        return True
    markers = {*numerals.MISSING, *numerals.MISSING_NUMBER, *options.missing}

    def is_word(cell: str) -> bool:
        return cell not in markers and not looks_numeric(cell)

    def over_numbers(i: int) -> bool:
        return any(i < len(row.cells) and looks_numeric(row.cells[i]) for row in rows[1:10])

    if any(is_word(cell) and over_numbers(i) for i, cell in enumerate(cells)):
        # One word among numbers is as likely a typo, if the caller expects no header.
        defaults = {default_name(i) for i in range(len(cells))}
        expects_none = any(fold(name) in defaults for name in hint or ())
        return not (expects_none and any(map(looks_numeric, cells)))
    return not any(map(looks_numeric, cells)) and not any(map(over_numbers, range(len(cells))))


def _has_years(rows: Sequence[Row]) -> bool:
    """Whether the first row's numbers are years in order, above values that are not."""

    def is_year(cell: str) -> bool:
        return len(cell) == 4 and cell.isascii() and cell.isdigit() and "1800" <= cell <= "2100"

    places = [i for i, cell in enumerate(rows[0].cells) if looks_numeric(cell)]
    years = [rows[0].cells[i] for i in places]
    named = 1 < len(years) < rows[0].reach or len(years) > 2
    if not (named and len(rows) > 2 and all(map(is_year, years))):
        return False
    below = [row.cells[i] for row in rows[1:] for i in places if i < len(row.cells)]
    in_order = sorted(set(years)) in (years, years[::-1])
    return in_order and 10 * sum(map(is_year, below)) < len(below)
