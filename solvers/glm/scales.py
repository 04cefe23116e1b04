"""How far each column varies, which gives a weak prior its units."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Recode

_SAMPLE_ROWS = 256


@dataclass(frozen=True)
class Scales(Stored, name="column_scales"):
    low: Floats
    high: Floats
    usual: Floats
    """A range that outliers do not stretch, from the first rows. 0 where they showed none."""
    rows: int
    """The rows behind `mean` and `scatter`, which are kept only for `stop.scaled_error`."""
    mean: Floats
    scatter: Floats

    @staticmethod
    def start(features: int) -> Scales:
        zeros = np.zeros(features)
        return Scales(zeros, zeros, zeros, 0, zeros, zeros)

    @staticmethod
    def of(batch: Batch, with_moments: bool) -> Scales:
        if isinstance(batch.A, CodedMatrix):
            low, high = batch.A.ends()
        else:
            low, high = (
                ends if isinstance(ends, np.ndarray) else ends.toarray().ravel()
                for ends in (batch.A.min(axis=0), batch.A.max(axis=0))
            )
        mean, scatter = _moments(batch) if with_moments else np.zeros((2, len(low)))
        return Scales(
            low, high, np.zeros_like(low), len(batch) if with_moments else 0, mean, scatter
        )

    def widened(self, other: Scales) -> Scales:
        rows, gap = self.rows + other.rows, other.mean - self.mean
        share = other.rows / max(rows, 1)
        return Scales(
            np.minimum(self.low, other.low),
            np.maximum(self.high, other.high),
            self.usual,
            rows,
            self.mean + share * gap,
            np.minimum(self.scatter + other.scatter + self.rows * share * gap**2, 1e300),
        )

    def deviations(self, intercept: bool) -> Floats:
        """Return each term's standard deviation, as a column."""
        return np.pad(np.sqrt(self.scatter / max(self.rows, 1)), (int(intercept), 0))[:, None]

    def measured(self, batch: Batch) -> Scales:
        """Return the scales with `usual` set from a sample of the batch.

        It is ten times the median of the nonzero distances from the column's median.
        """
        X = batch[:: -(-len(batch) // _SAMPLE_ROWS)].dense()
        distances = np.sort(np.abs(X - np.sort(X, axis=0)[len(X) // 2]), axis=0)
        middle = np.minimum(((distances == 0).sum(axis=0) + len(X)) // 2, len(X) - 1)
        return replace(self, usual=10 * distances[middle, np.arange(X.shape[1])])

    def ranges(self, intercept: bool) -> Floats:
        """Return each term's range, capped at `usual`; for a constant term, its absolute value."""
        ranges = np.where(self.high > self.low, self.high - self.low, np.abs(self.high))
        ranges = np.where(self.usual > 0, np.minimum(ranges, self.usual), ranges)
        return np.concatenate([np.ones(int(intercept)), ranges])

    def recode(self, change: Recode) -> Scales:
        # A column that is not a copy of an old one is a level's indicator.
        copied = abs(change.basis).sum(axis=0)[change.intercept :] == 1
        moved = change.features(np.vstack([self.low, self.high, self.usual, self.scatter]), 0.0)
        mean = change.features(self.mean[None])[0]
        indicator = np.broadcast_arrays(0.0, 1.0, 0.0, self.rows * np.abs(mean * (1 - mean)))
        low, high, usual, scatter = np.where(copied, moved, indicator)
        return Scales(low, high, usual, self.rows, mean, scatter)


def _moments(batch: Batch) -> tuple[Floats, Floats]:
    factor = add_rows(Factor.empty(batch.A.shape[1] + 1), Batch(batch.A, batch.b[:, :1]))
    return factor.mean[:-1], np.minimum(column_norms(factor.R[:, :-1]), 1e150) ** 2
