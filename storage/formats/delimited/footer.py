"""Rows of a text file or a sheet that are no data: notes below the table, and totals."""

from __future__ import annotations

import math
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from rowfit.core.errors import DataError
from rowfit.core.lazy import lazy
from rowfit.storage.cells import numerals
from rowfit.storage.cells.messages import place, quoted
from rowfit.storage.cells.numerals import looks_numeric
from rowfit.storage.cells.totals import is_subtotal, is_summary, is_total
from rowfit.storage.formats.delimited.header import Row
from rowfit.storage.formats.request import Request

_REMARK = re.compile(
    r"[#*†©]|\(\d+ rows?( affected)?\)|\(\d\) \w|(data )?(sources?|notes?|footnotes?|quellen?|"
    r"hinweis|anmerkung|fuente|fonte|nota|bron|källa|źródło|источник|出典|資料|注|来源|completion "
    r"time|last updated|copyright|generated|exported)\b.*[:：]",
    re.IGNORECASE,
)
_LABEL_CELLS = 4
_MOST_COLUMNS = 32
_FEW_ROWS, _MOST_DOUBTED = 4, 20
_ROUNDING = 2e-3
_BRING_BACK = "If that is data, set read.skip_footer to 0."


@dataclass(frozen=True)
class Trimmed:
    """Lines to leave out, and what to say of them."""

    footer: tuple[int, ...] = ()
    totals: tuple[int, ...] = ()
    notes: tuple[str, ...] = ()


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

    def may_end(self, rows: Sequence[Row]) -> bool:
        """Whether anything could be left out of a table that ends in these rows."""
        return self.is_note(rows[-1]) or self.may_be_total(rows[-1], rows[-4:-1])

    def may_be_total(self, row: Row, above: Sequence[Row]) -> bool:
        return _label(row) is not None or (
            len(self.numeric) > 1
            and len(above) > 2
            and all(
                abs(_value(row, i)) > max(abs(_value(other, i)) for other in above)
                for i in self.numeric[:2]
            )
        )


def trimmed(
    rows: Sequence[Row], shape: Shape, whole: bool, request: Request, file: str | None
) -> Trimmed:
    """`rows` are the last of a table, and all of it if `whole`."""
    notes, count = [], request.options.skip_footer
    if count is not None and count >= len(rows) and not whole:
        raise DataError(f"read.skip_footer is {count}, but the footer is too long to be skipped")
    start = max(0, len(rows) - count) if count is not None else _footer(rows, shape, request)
    rows, footer = rows[:start], rows[start:]
    if count is not None:
        return Trimmed(tuple(row.line for row in footer))
    if footer:
        text = quoted(" ".join(filter(None, footer[0].cells)))
        where = place("line", footer[0].line, file)
        notes.append(f"The footer from {where} on, {text}, was left out. {_BRING_BACK}")
    totals, doubted = _totals(rows, shape) if whole else _last_totals(rows, shape)
    if totals:
        where = _lines(totals, file)
        notes.append(f"Left out as totals of other rows: {where}. {_BRING_BACK}")
    notes += doubts(doubted, file)
    return Trimmed(tuple(r.line for r in footer), tuple(r.line for r in totals), tuple(notes))


def doubts(rows: Sequence[Row], file: str | None) -> list[str]:
    if not rows:
        return []
    return [
        f"Learned, though it may hold totals: {_lines(rows, file)}. Remove it, or set "
        "read.skip_footer to the number of last rows to leave out, or to 0 if all are data."
    ]


def has_total(rows: Sequence[Row]) -> bool:
    return any(is_total(_label(row) or "") for row in rows)


def _lines(rows: Sequence[Row], file: str | None) -> str:
    label = _label(rows[0])
    first = place("line", rows[0].line, file) + (f", {quoted(label)}" if label else "")
    return first + (f", and {len(rows) - 1:,} more" if len(rows) > 1 else "")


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


def _totals(rows: Sequence[Row], shape: Shape) -> tuple[list[Row], list[Row]]:
    """Return the rows whose numbers prove them to be totals, and those that only look it."""
    labels = [_label(row) or "" for row in rows]
    counts, end = Counter(labels), _before_summaries(labels)
    data = [row for row, label in zip(rows[:end], labels, strict=False) if not is_total(label)]
    totals, doubted, group = list[Row](), list[Row](), list[Row]()
    for i, (row, label) in enumerate(zip(rows, labels, strict=True)):
        if not is_total(label):
            if i >= end:
                (totals if _sums_or_means(row, data, shape) else doubted).append(row)
            group.append(row)
            continue
        if counts[label] > 1 and not is_subtotal(label):  # it is a level, whatever it stands for
            doubted += [row] if _is_sum(row, group, shape, named=False) else []
        elif len(doubted) > _MOST_DOUBTED:
            doubted.append(row)
        else:
            empty = shape.numeric and all(_is_gap(_cell(row, j)) for j in shape.numeric)
            sums = (_is_sum(row, parts, shape, " " in label) for parts in (group, data))
            (totals if empty or any(sums) else doubted).append(row)
        group = []
    if rows and not totals and not doubted and _is_bare_total(rows[-1], rows[:-1], shape):
        (totals if _is_unnamed(rows[-1], rows[:-1], shape) else doubted).append(rows[-1])
    return totals, doubted


def _before_summaries(labels: Sequence[str]) -> int:
    """Return where the last rows start that each have a label of their own."""
    end = len(labels)
    while end > 2 and labels[end - 1] and labels.count(labels[end - 1]) == 1:
        end -= 1
    return end


def _is_sum(row: Row, parts: Sequence[Row], shape: Shape, named: bool) -> bool:
    """Some columns, such as a rate, do not add up. Among few rows, one may do so by chance."""
    found = list(_add_up(row, parts, shape))
    if len(parts) > _FEW_ROWS:
        return any(found)
    return (
        bool(found)
        and (all(found) if len(parts) < 3 else 2 * sum(found) >= len(found))
        and (named or len(parts) > 1)
    )


def _is_unnamed(row: Row, others: Sequence[Row], shape: Shape) -> bool:
    texts = (i for i in range(min(shape.width, _LABEL_CELLS)) if i not in shape.numeric)
    return any(not _cell(row, i) and all(_cell(other, i) for other in others) for i in texts)


def _last_totals(rows: Sequence[Row], shape: Shape) -> tuple[list[Row], list[Row]]:
    """The sums of a long file are not at hand, so a total is known by its label and its size."""
    end = _before_summaries([_label(row) or "" for row in (*shape.head, *rows)]) - len(shape.head)
    others = [*shape.head, *rows[: min(end, len(rows) - 1)]]

    def is_large(row: Row, times: float) -> bool:
        sizes = ((abs(_value(row, i)), [abs(_value(r, i)) for r in others]) for i in shape.numeric)
        return any(own > times * max(rest) for own, rest in sizes)

    if end == len(rows):
        bare = rows and _is_unnamed(rows[-1], others, shape) and is_large(rows[-1], len(others))
        return [], [rows[-1]] if bare else []
    totals = [row for row in rows[end:] if has_total([row]) and is_large(row, 2)]
    return totals, [row for row in rows[end:] if row not in totals]


def _add_up(row: Row, parts: Sequence[Row], shape: Shape, mean: bool = False) -> Iterator[bool]:
    """Yield whether each number of `row` is that of `parts` together, by either decimal mark."""
    for i in shape.numeric if parts else ():
        found = []
        for mark in ".,":
            if own := _value(row, i, mark):
                total = sum(_value(part, i, mark) for part in parts) / (len(parts) if mean else 1)
                found.append(math.isclose(own, total, rel_tol=_ROUNDING))
        if found:
            yield any(found)


def _sums_or_means(row: Row, parts: Sequence[Row], shape: Shape) -> bool:
    """Words such as All and Average are levels too, so every number must bear them out."""
    sums, means = (list(_add_up(row, parts, shape, mean)) for mean in (False, True))
    return len(parts) > 2 and bool(sums) and (all(sums) or (len(means) > 1 and all(means)))


def _is_bare_total(row: Row, parts: Sequence[Row], shape: Shape) -> bool:
    if not shape.may_be_total(row, parts[-3:]):
        return False
    varied = all(len({_cell(part, i) for part in parts}) > 3 for i in shape.numeric[:2])
    return varied and len(sums := list(_add_up(row, parts, shape))) > 1 and all(sums)


def _label(row: Row) -> str | None:
    cells = row.cells[:_LABEL_CELLS]
    return next((cell for cell in cells if is_total(cell) or is_summary(cell)), None)


def _value(row: Row, i: int, decimal: str = ".") -> float:
    """Roughly, and 0 for what is no number."""
    cell = _cell(row, i).replace("(", "-").replace("−", "-")
    try:
        return float(re.sub(f"[^-0-9eE{decimal}]", "", cell).replace(",", "."))
    except ValueError:
        return 0.0


def _cell(row: Row, i: int) -> str:
    return row.cells[i] if i < len(row.cells) else ""


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _is_gap(cell: str) -> bool:
    return cell in numerals.MISSING or cell.lower() in numerals.MISSING_NUMBER
