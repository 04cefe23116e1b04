"""Absorbed effects once they are solved: their value for each level, and for each row."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import compress

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.spellings import FIRST_HASH, Spellings
from rowfit.solvers.accumulators.keyed import Keyed

Components = list[tuple[Ints, Ints]]
"""For the first effect paired with each other one: their levels' connected components."""


@dataclass(frozen=True)
class FittedEffects:
    tables: tuple[Keyed, ...]
    columns: tuple[tuple[int, ...], ...]
    components: Components
    spellings: Spellings
    limits: tuple[Floats, ...] = ()
    """Marks the infinite effects of a likelihood fit, by effect and level: 0 if finite, and else a
    number with the effect's sign. Where a row has both signs, the larger magnitude wins."""

    def of(self, batch: Batch) -> Floats:
        """Return the sum of each row's effects. That is NaN for an unseen level, and for levels
        that no chain of rows connects."""
        places = [
            table.places(batch, columns)
            for table, columns in zip(self.tables, self.columns, strict=True)
        ]
        total = np.sum([t.values[at] for t, at in zip(self.tables, places, strict=True)], axis=0)
        known = np.logical_and.reduce([at >= 0 for at in places])
        for at, (first, other) in zip(places[1:], self.components, strict=True):
            known &= first[places[0]] == other[at]
        total = np.where(known[:, None], total, np.nan)
        if not self.limits:
            return total
        limits = np.array([limit[at] for limit, at in zip(self.limits, places, strict=True)])
        infinite = limits.any(axis=0) & np.logical_and.reduce([at >= 0 for at in places])
        signs = np.sign(limits.sum(axis=0))
        return np.where(infinite[:, None], np.where(signs, signs, np.nan)[:, None] * np.inf, total)

    def counts(self) -> list[int]:
        """Return the number of levels of each effect."""
        return list(map(len, self.tables))

    def twins(self) -> tuple[str, str] | None:
        """Return two levels that differ only in leading zeros, such as "007" and "7", or None."""
        for table in self.tables if len(self.spellings.keys) else ():
            for keys in table.keys.T:
                whole = keys[keys < FIRST_HASH]
                texts = self.spellings.texts(keys[keys >= FIRST_HASH][:1000]) if len(whole) else []
                padded = [text for text in texts if text.isdecimal() and len(text) < 19]
                for text in compress(padded, np.isin(list(map(int, padded)), whole)):
                    return text, str(int(text))
        return None

    def by_level(self) -> list[tuple[list[str], Floats]]:
        """Return the names of the levels and their fitted values, for each effect."""
        levels = (
            list(map("^".join, zip(*map(self.spellings.texts, table.keys.T), strict=True)))
            for table in self.tables
        )
        values = [table.values for table in self.tables]
        for j, limits in enumerate(self.limits):
            values[j] = np.where(limits[:, None], np.copysign(np.inf, limits)[:, None], values[j])
        return list(zip(levels, values, strict=True))
