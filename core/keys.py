"""A set of keys that only grows, and that finds a key's place in logarithmic time."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowfit.core.lazy import lazy

_Ints = NDArray[np.int64]
_MIXER = np.int64(0x2545F4914F6CDD1D)
_GROWTH = 8


def combined(columns: Sequence[_Ints] | _Ints) -> _Ints:
    """Return one 64-bit number for each combination of the columns' keys."""
    ids: _Ints = columns[0]
    for column in columns[1:]:
        for _ in range(2):
            ids = (ids ^ (ids >> 31 & 0x1FFFFFFFF)) * _MIXER + 1
        ids = ids + column
    return ids


@dataclass(frozen=True, eq=False)
class _Run:
    """A run of keys that are consecutive in a `Keys` set, with a sorted index for look-ups."""

    keys: _Ints

    @lazy
    def index(self) -> tuple[_Ints, _Ints]:
        """The keys' 64-bit ids in ascending order, and the position of each in the run."""
        ids = combined(self.keys.T)
        order = np.argsort(ids, kind="stable")  # quick on sorted stretches
        return ids[order], order


@dataclass(frozen=True, eq=False)
class Keys:
    """Distinct keys in the order in which they came. A key is a row of one or more integers.

    They are held in a few sorted runs, each several times as long as the next. So adding keys
    sorts only the short runs again, and the longer ones are shared with the older set.
    """

    _runs: tuple[_Run, ...]

    @staticmethod
    def of(keys: _Ints) -> Keys:
        """Return the set of these keys, which must be distinct."""
        return Keys((_Run(keys),))

    def __len__(self) -> int:
        return sum(len(run.keys) for run in self._runs)

    @property
    def columns(self) -> int:
        return int(self._runs[0].keys.shape[1])

    @lazy
    def array(self) -> _Ints:
        """All keys, one to a row."""
        parts = [run.keys for run in self._runs]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def are_distinct(self) -> bool:
        return bool(np.diff(_Run(self.array).index[0]).all())

    def find(self, keys: _Ints) -> _Ints:
        """Return the place of each of these keys, or −1."""
        ids, places, start = combined(keys.T), np.full(len(keys), -1), 0
        for run in self._runs:
            known, order = run.index
            if len(known):
                nearest = np.minimum(known.searchsorted(ids), len(known) - 1)
                places = np.where(known[nearest] == ids, start + order[nearest], places)
            start += len(known)
        return places

    def extended(self, keys: _Ints) -> Keys:
        """Return the set with these keys, which must be new, at its end."""
        if not len(keys):
            return self
        runs = list(self._runs)
        while runs and len(runs[-1].keys) < _GROWTH * len(keys):
            keys = np.concatenate([runs.pop().keys, keys])
        return Keys((*runs, _Run(keys)))
