"""How far each column varies, which gives a weak prior its units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.problem import Recode

_SAMPLE_ROWS = 256


@dataclass(frozen=True)
class Scales(Stored, name="column_scales"):
    low: Floats
    high: Floats
    usual: Floats
    """A range that outliers do not stretch, from the first rows. 0 where they showed none."""

    @staticmethod
    def start(features: int) -> Scales:
        return Scales(*np.zeros((3, features)))

    @staticmethod
    def of(batch: Batch) -> Scales:
        if isinstance(batch.A, CodedMatrix):
            return Scales(*batch.A.ends(), np.zeros(batch.A.width))
        low, high = (
            ends if isinstance(ends, np.ndarray) else ends.toarray().ravel()
            for ends in (batch.A.min(axis=0), batch.A.max(axis=0))
        )
        return Scales(low, high, np.zeros_like(low))

    def widened(self, other: Scales) -> Scales:
        return Scales(
            np.minimum(self.low, other.low), np.maximum(self.high, other.high), self.usual
        )

    def measured(self, batch: Batch) -> Scales:
        """`usual` is ten times the median distance from the median, of the values that have one."""
        X = batch[:: -(-len(batch) // _SAMPLE_ROWS)].dense()
        distances = np.sort(np.abs(X - np.sort(X, axis=0)[len(X) // 2]), axis=0)
        middle = np.minimum(((distances == 0).sum(axis=0) + len(X)) // 2, len(X) - 1)
        return replace(self, usual=10 * distances[middle, np.arange(X.shape[1])])

    def ranges(self, intercept: bool) -> Floats:
        """For each term; for a constant one, its size."""
        ranges = np.where(self.high > self.low, self.high - self.low, np.abs(self.high))
        ranges = np.where(self.usual > 0, np.minimum(ranges, self.usual), ranges)
        return np.concatenate([np.ones(int(intercept)), ranges])

    def recode(self, change: Recode) -> Scales:
        # A column that is not a copy of an old one is a level's indicator.
        copied = abs(change.basis).sum(axis=0)[change.intercept :] == 1
        moved = change.features(np.vstack([self.low, self.high, self.usual]), 0.0)
        return Scales(*np.where(copied, moved, [[0.0], [1.0], [0.0]]))
