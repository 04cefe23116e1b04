"""One accumulator for each value of a key, such as a level, a cluster or a segment."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints, effect_side
from rowfit.core.keys import Keys, combined
from rowfit.core.lazy import lazy
from rowfit.core.stored import Stored

_PAGE_NUMBERS = 2048

MergeRows = Callable[[Floats, Floats], Floats]
"""Merges two stacks of accumulators, row by row. For plain sums it is addition."""


@dataclass(frozen=True, eq=False)
class Keyed(Stored, name="keyed"):
    """A map from keys to accumulators. Each key has a fixed place: its row of `values`.

    The rows lie in pages. A merge copies only the pages that it changes and shares the rest, so its
    cost follows the keys that it touches.
    """

    _keys: Keys
    _pages: tuple[Floats, ...]
    """One array of any length; or pages of `_page_rows` rows, of which the last may have fewer."""
    merge_rows: MergeRows = np.add

    @staticmethod
    def of(keys: Ints, values: Floats, merge_rows: MergeRows = np.add) -> Keyed:
        """Build one from `keys`, with a column for each part of the key, and a row of `values`
        each."""
        return Keyed(Keys.of(keys), (values,), merge_rows)

    @staticmethod
    def none(key_columns: int, width: int, merge_rows: MergeRows = np.add) -> Keyed:
        return Keyed.of(np.empty((0, key_columns), np.int64), np.empty((0, width)), merge_rows)

    def __len__(self) -> int:
        return len(self._keys)

    @property
    def width(self) -> int:
        return int(self._pages[0].shape[1])

    @property
    def nbytes(self) -> int:
        return 8 * len(self) * (self._keys.columns + self.width)

    @property
    def keys(self) -> Ints:
        return self._keys.array

    @lazy
    def values(self) -> Floats:
        return self._pages[0] if len(self._pages) == 1 else np.concatenate(self._pages)

    def find(self, keys: Ints) -> Ints:
        """Return the place of each of these keys, or −1."""
        return self._keys.find(keys)

    def places(self, batch: Batch, columns: Sequence[int]) -> Ints:
        """Return the row of `values` for each batch row's level, or −1 for an unknown level.

        `columns` are the absorbed columns that make up the effect.
        """
        keys, of_row = levels_of(batch, columns)
        return self.find(keys)[of_row]

    def row(self, place: int) -> Floats:
        page, row = divmod(place, self._page_rows) if len(self._pages) > 1 else (0, place)
        return np.asarray(self._pages[page][row])

    def rows_at(self, places: Ints) -> Floats:
        """Return the rows at a few places, and zeros for the place −1."""
        nothing = np.zeros(self.width)
        return np.array([nothing if place < 0 else self.row(place) for place in places.tolist()])

    def with_values(self, values: Floats) -> Keyed:
        """Return the same keys with other rows, as after a change of columns."""
        return replace(self, _pages=(values,))

    def with_row(self, place: int, values: Floats) -> Keyed:
        pages, (number, row) = self._paged(), divmod(place, self._page_rows)
        page = pages[number]
        pages[number] = (
            np.vstack([page[:row], values, page[row + 1 :]]) if len(page) > 1 else values[None]
        )
        return Keyed(self._keys, tuple(pages), self.merge_rows)

    def merge(self, other: Keyed) -> Keyed:
        return self.merged_at(other)[0]

    def merged_at(self, other: Keyed) -> tuple[Keyed, Ints]:
        """Return the two merged key by key, and the place of each of `other`'s keys in the
        result."""
        places = self.find(other.keys)
        new = places < 0
        if not new.any():
            return replace(self, _pages=self._changed(places, other.values)), places
        pages = self._changed(places[~new], other.values[~new], appended=other.values[new])
        places[new] = len(self) + np.arange(np.count_nonzero(new))
        return Keyed(self._keys.extended(other.keys[new]), pages, self.merge_rows), places

    @property
    def _page_rows(self) -> int:
        return max(1, _PAGE_NUMBERS // max(1, self.width))

    def _paged(self) -> list[Floats]:
        return list(self._pages) if len(self._pages) > 1 else _cut(self._pages[0], self._page_rows)

    def _changed(
        self, places: Ints, rows: Floats, appended: Floats | None = None
    ) -> tuple[Floats, ...]:
        """Return the pages with `rows` merged in at their places, and `appended` at the end."""
        merge, size = self.merge_rows, self._page_rows
        appended = rows[:0] if appended is None else appended
        if 4 * (size * (len(places) + 1) + len(appended)) > len(self):  # most pages might change
            values = np.concatenate([*self._pages, appended])
            values[places] = merge(values[places], rows)
            return (values,)
        pages = self._paged()
        numbers, within = np.divmod(places, size)
        order = np.argsort(numbers, kind="stable")
        for chosen in np.split(order, np.flatnonzero(np.diff(numbers[order])) + 1):
            if len(chosen):
                page = pages[numbers[chosen[0]]] = pages[numbers[chosen[0]]].copy()
                page[within[chosen]] = merge(page[within[chosen]], rows[chosen])
        if len(appended):
            pages[-1:] = _cut(np.concatenate([pages[-1], appended]), size)
        return tuple(pages)

    def stored_fields(self) -> dict[str, Any]:
        return {"keys": self.keys, "values": self.values}

    def restored(self, stored: dict[str, Any]) -> Keyed:
        keyed = Keyed.of(stored["keys"], stored["values"], self.merge_rows)
        if len(keyed.values) != len(keyed) or not keyed._keys.are_distinct():
            raise ValueError("keys")
        return keyed


def _cut(values: Floats, size: int) -> list[Floats]:
    return [values[start : start + size] for start in range(0, len(values), size)]


def levels_of(batch: Batch, columns: Sequence[int]) -> tuple[Ints, Ints]:
    """Return the keys of the levels that a batch has, and each row's index among them."""
    parts = [batch.sides[effect_side(j)] for j in columns]
    ids = combined(parts)
    if len(parts) == 1 and int(ids.max()) - (least := int(ids.min())) <= 4 * len(ids):
        used = np.bincount(shifted := ids - least) > 0
        return np.flatnonzero(used)[:, None] + least, (used.cumsum() - 1).take(shifted, mode="clip")
    distinct, of_row = np.unique(ids, return_inverse=True)
    one_row = np.empty(len(distinct), np.int64)
    one_row[of_row] = np.arange(len(ids))
    return np.column_stack([part[one_row] for part in parts]), of_row


def summed_by(places: Ints, values: Floats, size: int = 0) -> Floats:
    """Return the sum of the values at each place."""
    return np.asarray(np.bincount(places, values, size), np.float64)
