"""Counting sign patterns, and scoring by them: one application of SCB (Molitor's thesis, 5.2).

At level l, each of m seeded tuples picks l of a row's m bits, which fall in one of 2^l patterns.
A table has a row for every pattern of every tuple, level after level, and a column per class.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Floats, Ints
from rowfit.core.lazy import lazy
from rowfit.solvers.seeding import frozen_stream

Bits = NDArray[np.bool_]
"""Sign bits, m × rows: which side of each of m hyperplanes each row is on."""


def membership(counts: Floats) -> Floats:
    """Return the membership index r of each pattern and class, from their counts P.

    Equation (5.1): r_g = (P_g/ΣP)·(Σⱼ|P_g − Pⱼ|/ΣP). It is zero for a pattern never seen.
    """
    seen = np.flatnonzero(counts.any(axis=1))
    shares = counts[seen] / counts[seen].sum(axis=1, keepdims=True)
    r = np.zeros_like(counts)
    r[seen] = shares * sum(np.abs(shares - rival[:, None]) for rival in shares.T)
    return r


@dataclass(frozen=True)
class Patterns:
    """The random tuples of sign bits that SCB examines, and the layout of their table of counts.

    Level l has m tuples of l bits. Each application (round) of the classifier draws its own tuples.
    """

    m: int
    levels: int
    seed: int
    application: int

    def cells(self, levels: int) -> int:
        """Return the number of table rows that the first `levels` levels take."""
        return self.m * ((2 << levels) - 2)

    @lazy
    def tuples(self) -> list[Ints]:
        """For each level l, the indices of m tuples of l distinct bits. Level 1 uses each once."""
        chosen = [np.arange(self.m)[:, None]]
        for level in range(2, self.levels + 1):
            stream = frozen_stream(self.seed, self.application, level)
            chosen.append(np.array([stream.permutation(self.m)[:level] for _ in range(self.m)]))
        return chosen

    def _places(self, bits: Bits, levels: int) -> Iterator[Ints]:
        """Yield, for each level, the table row of each data row's pattern: tuples × rows."""
        for level, chosen in enumerate(self.tuples[:levels], 1):
            pattern = np.zeros(bits.shape, np.uint16)
            for column in chosen.T:
                pattern += pattern
                pattern += bits[column]
            yield self.cells(level - 1) + (np.arange(self.m)[:, None] << level) + pattern

    def count(self, table: Floats, bits: Bits, classes: Ints, weights: Floats) -> None:
        """Add each row's weight to its patterns and class, in place in a C-contiguous `table`."""
        each = np.tile(weights, self.m)
        for places in self._places(bits, self.levels):
            np.add.at(table.reshape(-1), (places * table.shape[1] + classes).ravel(), each)

    def scores(self, r: Floats, bits: Bits, levels: int) -> Floats:
        """Return the scores, rows × levels × classes. Their sum over levels is the thesis's r̃."""
        sums = [sum(r[row] for row in places) for places in self._places(bits, levels)]
        return np.stack(sums, axis=1) / (levels * self.m)
