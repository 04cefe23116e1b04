"""Find the rows of a table that sum up other rows. Long and short tables follow the same rule.

A row is left out only if its numbers prove it to be a total. One that only looks like a total is
kept, with a warning. The proof takes a pass over the table, which is made only on suspicion.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rowfit.core.batch import Floats
from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.messages import place, quoted
from rowfit.storage.cells.totals import LABEL, is_subtotal, is_summary, is_total
from rowfit.storage.cells.words import matches
from rowfit.storage.formats.delimited.footer import BRING_BACK, Shape
from rowfit.storage.formats.delimited.header import Row

LABEL_CELLS = 4
LAST_ROWS = 64
_ROUNDING = 2e-3
_MANY_PARTS = 5
_NUMERAL = r"^-?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE]-?[0-9]+)?$"
# The axes of a sum: these three; then the decimal mark, "." or ","; then the numeric columns.
_SUM, _SIZE, _NONZERO = range(3)


class Block(Protocol):
    """Consecutive rows of a table."""

    def __len__(self) -> int: ...

    def column(self, position: int) -> Any:
        """Return the trimmed cells at that position, as Arrow text."""

    def row(self, index: int) -> Row: ...

    def key(self, index: int) -> Hashable:
        """Return what the reader will know that row by."""


@dataclass(frozen=True)
class Totals:
    left_out: frozenset[Hashable] = frozenset()
    notes: tuple[tuple[Hashable, str], ...] = ()
    """Each warning, with the first row that it is about."""


class _Suspect(NamedTuple):
    key: Hashable
    line: int
    label: str
    numbers: Floats
    sums_its_group: bool


def may_end_in_totals(rows: Sequence[Row], shape: Shape) -> bool:
    """Whether the last of these rows has a label such as Total or Mean, or dwarfs those above."""
    if any(is_total(cell) or is_summary(cell) for cell in rows[-1].cells[:LABEL_CELLS]):
        return True
    rows, columns = rows[-LAST_ROWS:], shape.numeric[:2]
    if len(columns) < 2 or len(rows) < 5:
        return False
    times = []
    for position in columns:
        last = shape.size(rows[-1], position)
        if not all(last > shape.size(row, position) for row in rows[-2::-1]):
            return False
        times.append(all(last > 2 * shape.size(row, position) for row in rows[:-1]))
    return any(times)


def find_totals(blocks: Iterable[Block], shape: Shape, file: str | None) -> Totals:
    """Return the totals among all rows of a table, which come without header and footer."""
    search = _Search(shape)
    for block in blocks:
        if len(block):
            search.add(block)
    left_out, doubted = (sorted(rows, key=lambda row: row.line) for rows in search.verdict())
    notes = []
    if left_out:
        where = _lines(left_out, len(left_out), file)
        notes.append((left_out[0].key, f"Left out as totals of other rows: {where}. {BRING_BACK}"))
    if doubted:
        where = _lines(doubted, len(doubted) + search.further_doubted, file)
        text = (
            f"Learned, though it may hold totals: {where}. Remove it, or set read.skip_footer to "
            "the number of last rows to leave out, or to 0 if all are data."
        )
        notes.append((doubted[0].key, text))
    return Totals(frozenset(row.key for row in left_out), tuple(notes))


def _lines(rows: Sequence[_Suspect], count: int, file: str | None) -> str:
    label = f", {quoted(rows[0].label)}" if rows[0].label else ""
    more = f", and {count - 1:,} more" if count > 1 else ""
    return place("line", rows[0].line, file) + label + more


class _Search:
    """Running sums of the rows that have no total's label, and the rows that have one."""

    def __init__(self, shape: Shape) -> None:
        self._shape = shape
        self._sums = np.zeros((3, 2, len(shape.numeric)))
        # The running sums at the last labelled row, and at the last that directly followed another.
        self._group_start = self._section_start = self._sums
        self._rows, self._counts = 0, Counter[str]()
        self._suspects: list[_Suspect] = []
        self._last: list[_Suspect] = []
        self._blanks = np.zeros(LABEL_CELLS, np.int64)
        self._last_row, self._has_doubted_level = Row(0, []), False
        self.further_doubted = 0

    def _is_level(self, label: str) -> bool:
        """A label that repeats is a level of a category, whatever it stands for."""
        return self._counts[label] > 1 and not is_subtotal(label)

    def add(self, block: Block) -> None:
        labels, numbers = self._labels(block), _numbers(block, self._shape.numeric)
        totals = [i for i, label in labels.items() if is_total(label)]
        parts = np.stack([numbers, np.abs(numbers), numbers != 0], axis=1)
        parts[totals], self._rows = 0.0, self._rows + len(block) - len(totals)
        with np.errstate(all="ignore"):
            running = self._sums + np.cumsum(parts, axis=0)
            for i in totals:
                self._add_total(block, i, labels[i], numbers[i].copy(), running[i].copy())
        self._sums, self._last_row = running[-1].copy(), block.row(len(block) - 1)
        last = range(max(0, len(block) - LAST_ROWS), len(block))
        self._last += (
            _Suspect(block.key(i), block.row(i).line, labels.get(i, ""), numbers[i].copy(), False)
            for i in last
        )
        del self._last[:-LAST_ROWS]

    def _labels(self, block: Block) -> dict[int, str]:
        """Return the label of each row that has one, in the rows' order."""
        labels: dict[int, str] = {}
        for position in reversed(range(min(LABEL_CELLS, self._shape.width))):
            cells = block.column(position)
            self._blanks[position] += np.count_nonzero(to_numpy(pc.binary_length(cells)) == 0)
            rows = np.flatnonzero(matches(cells, LABEL))
            raw = cells.take(to_arrow(rows)).cast(pa.binary()).to_pylist() if len(rows) else []
            labels.update(
                zip(rows.tolist(), (b.decode(errors="replace").strip() for b in raw), strict=True)
            )
        self._counts.update(labels.values())
        return dict(sorted(labels.items()))

    def _add_total(self, block: Block, i: int, label: str, numbers: Floats, sums: Floats) -> None:
        parts = sums - self._group_start
        if not parts[_NONZERO].any():  # it follows another total, as a region's does its stores'
            parts, self._section_start = sums - self._section_start, sums
        self._group_start, proven = sums, _is_sum(numbers, parts, named=" " in label)
        if self._is_level(label):  # there may be millions, so they are only counted
            if not proven or self._has_doubted_level:
                self.further_doubted += proven
                return
            self._has_doubted_level = True
        row = block.row(i)
        proven = proven or (not self._is_level(label) and self._shape.has_no_numbers(row))
        self._suspects.append(_Suspect(block.key(i), row.line, label, numbers, proven))

    def verdict(self) -> tuple[list[_Suspect], list[_Suspect]]:
        """Return the rows that are proven to be totals, and those that only look it."""
        totals, doubted = list[_Suspect](), list[_Suspect]()
        summaries = self._summaries()
        data = self._without(summaries)
        for row in self._suspects:
            if self._is_level(row.label):
                doubted += [row] if row.sums_its_group else []
            elif row.sums_its_group or _is_sum(row.numbers, data, named=" " in row.label):
                totals.append(row)
            else:
                doubted.append(row)
        for row in summaries:
            proven = _is_summary(row.numbers, data, self._rows - len(summaries))
            (totals if proven else doubted).append(row)
        if self._last and not (totals or doubted or self._last[-1].label):
            last, others = self._last[-1], self._without(self._last[-1:])
            adds_up = _adds_up(last.numbers, others[_SUM])[_are_telling(last.numbers)]
            if len(adds_up) > 1 and adds_up.all() and others[_NONZERO].max() > 3:
                (totals if self._last_is_unnamed() else doubted).append(last)
        return totals, doubted

    def _summaries(self) -> list[_Suspect]:
        """Return the rows such as All and Mean among the last, each with a label of its own."""
        start = len(self._last)
        while start > 2 and self._counts[self._last[start - 1].label] == 1:
            start -= 1
        return [row for row in self._last[start:] if not is_total(row.label)]

    def _without(self, rows: Sequence[_Suspect]) -> Floats:
        parts = [np.stack([row.numbers, np.abs(row.numbers), row.numbers != 0]) for row in rows]
        sums: Floats = self._sums - sum(parts)
        return sums

    def _last_is_unnamed(self) -> bool:
        """Whether only the last row has a blank in a column of labels, as in SQL's ROLLUP."""
        cells = self._last_row.cells[: min(LABEL_CELLS, self._shape.width)]
        blanks = (i for i, cell in enumerate(cells) if not cell and i not in self._shape.numeric)
        return any(self._blanks[i] == 1 for i in blanks)


def _are_telling(numbers: Floats) -> NDArray[np.bool_]:
    """A 0 or a 1 is the sum of a column of flags far too often."""
    return np.asarray(~np.isin(np.abs(numbers), (0, 1)).all(axis=0))


def _adds_up(numbers: Floats, sums: Floats, where: Any = True) -> NDArray[np.bool_]:
    """Return whether each column's number is its sum, by either decimal mark."""
    close = (np.abs(numbers - sums) <= _ROUNDING * np.abs(numbers)) & (numbers != 0)
    adds_up: NDArray[np.bool_] = (close & where).any(axis=0)
    return adds_up


def _is_sum(numbers: Floats, parts: Floats, named: bool) -> bool:
    """Whether most of a row's numbers are sums of the parts, or one is the sum of many.

    Some columns, such as a rate, never add up. Parts that cancel can add up to anything by chance.
    Only a `named` total, such as "North Total", may stand for a single row.
    """
    many = (parts[_NONZERO] >= _MANY_PARTS) & (2 * np.abs(numbers) >= parts[_SIZE])
    if _adds_up(numbers, parts[_SUM], many).any():
        return True
    adds_up = _adds_up(numbers, parts[_SUM])[_are_telling(numbers)]
    if parts[_NONZERO].max(initial=0) < 2:
        return named and len(adds_up) > 0 and bool(adds_up.all())
    return bool(2 * adds_up.sum() > len(adds_up))


def _is_summary(numbers: Floats, parts: Floats, rows: int) -> bool:
    """Words such as All and Average are levels too, so every number must be the sum or the mean."""
    given = (numbers != 0).any(axis=0)
    sums, means = (_adds_up(numbers, parts[_SUM] / count)[given] for count in (1, max(rows, 1)))
    return bool(rows > 2 and given.any() and (sums.all() or (len(means) > 1 and means.all())))


def _numbers(block: Block, positions: Sequence[int]) -> Floats:
    """Return rows × decimal marks × columns, roughly, with 0 for what is no number."""
    numbers = np.zeros((len(block), 2, len(positions)))
    for j, position in enumerate(positions):
        cells = block.column(position)
        for k, (decimal, other) in enumerate([(".", ","), (",", ".")]):
            texts = pc.replace_substring(pc.replace_substring(cells, other, ""), decimal, ".")
            try:
                numbers[:, k, j] = to_numpy(texts.cast(pa.float64()))
            except ValueError:
                texts = pc.replace_substring_regex(texts, "[(−]", "-")
                texts = pc.replace_substring_regex(texts, "[^-0-9eE.]", "")
                rows = matches(texts, _NUMERAL)
                numbers[rows, k, j] = to_numpy(texts.filter(to_arrow(rows)).cast(pa.float64()))
    return np.where(np.abs(numbers) < 1e200, numbers, 0.0)
