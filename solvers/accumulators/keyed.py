"""Numbers by level, for an effect with any number of levels."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints, effect_side
from rowfit.core.lazy import lazy
from rowfit.core.stored import Stored

_MIXER = np.int64(0x2545F4914F6CDD1D)


@dataclass(frozen=True, eq=False)
class Keyed(Stored, name="keyed"):
    """A level keeps its place as others are added."""

    keys: Ints
    """levels × the effect's columns."""
    values: Floats

    @staticmethod
    def none(columns: int, values: int) -> Keyed:
        return Keyed(np.empty((0, columns), np.int64), np.empty((0, values)))

    def __len__(self) -> int:
        return len(self.keys)

    def validated(self) -> Keyed:
        if len(self.values) != len(self) or not np.diff(self._index[0]).all():
            raise ValueError("keys")
        return self

    @lazy
    def _index(self) -> tuple[Ints, Ints]:
        order = np.argsort(ids := _ids(self.keys.T), kind="stable")  # quick on sorted runs
        return ids[order], order

    def find(self, keys: Ints) -> Ints:
        """Return the place of each of these levels, or −1."""
        (known, order), ids = self._index, _ids(keys.T)
        if not len(known):
            return np.full(len(ids), -1)
        at = np.searchsorted(known, ids).clip(max=len(known) - 1)
        return np.where(known[at] == ids, order[at], -1)

    def places(self, batch: Batch, columns: Sequence[int]) -> Ints:
        """Return the place of each row's level, or −1."""
        keys, of_row = levels_of(batch, columns)
        return self.find(keys)[of_row]

    def plus(self, other: Keyed) -> tuple[Keyed, Ints]:
        """Return the sum by level, and the place in it of each of the other's levels."""
        new = (places := self.find(other.keys)) < 0
        places[new] = len(self) + np.arange(np.count_nonzero(new))
        values = np.concatenate([self.values, other.values[new]])
        values[places[~new]] += other.values[~new]
        both = Keyed(
            np.concatenate([self.keys, other.keys[new]]) if new.any() else self.keys, values
        )
        if both.keys is self.keys:
            vars(both)["_index"] = self._index
        return both, places

    @property
    def nbytes(self) -> int:
        return self.keys.nbytes + self.values.nbytes


def levels_of(batch: Batch, columns: Sequence[int]) -> tuple[Ints, Ints]:
    """Return the keys of the levels that a batch has, and each row's index among them."""
    parts = [batch.sides[effect_side(j)] for j in columns]
    ids = _ids(parts)
    if len(parts) == 1 and int(ids.max()) - (least := int(ids.min())) <= 4 * len(ids):
        used = np.bincount(shifted := ids - least) > 0
        return np.flatnonzero(used)[:, None] + least, (used.cumsum() - 1).take(shifted, mode="clip")
    distinct, of_row = np.unique(ids, return_inverse=True)
    one_row = np.empty(len(distinct), np.int64)
    one_row[of_row] = np.arange(len(ids))
    return np.column_stack([part[one_row] for part in parts]), of_row


def summed_by(places: Ints, values: Floats, size: int = 0) -> Floats:
    return np.asarray(np.bincount(places, values, size), np.float64)


def _ids(parts: Sequence[Ints] | Ints) -> Ints:
    """Return one 64-bit number for each combination of keys."""
    ids: Ints = parts[0]
    for part in parts[1:]:
        for _ in range(2):
            ids = (ids ^ (ids >> 31 & 0x1FFFFFFFF)) * _MIXER + 1
        ids = ids + part
    return ids
