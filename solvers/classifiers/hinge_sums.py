"""Sums over rows for the hinge loss: its subgradient, and bounds on the margin.

Class 0 has y = −1, and class 1 has y = +1.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats


@dataclass(frozen=True)
class Pulls:
    """The hinge loss of some rows at one plane, and the sums that give its subgradient."""

    sums: Floats
    """Per class: the number of rows with y·score ≤ 1, then the sum of their a − centre."""
    loss: float
    rows: int

    def __add__(self, other: Pulls) -> Pulls:
        return Pulls(self.sums + other.sums, self.loss + other.loss, self.rows + other.rows)


def pulls_of(batch: Batch, z: Floats, centre: Floats) -> Pulls:
    """Return the hinge loss and subgradient sums for the scores z[0] + (a − centre)ᵀ·z[1:]."""
    margins = (2 * batch.b - 1) * (batch.times(z[1:, None], False) + (z[0] - centre @ z[1:]))
    inside = margins <= 1
    sums = batch.transposed_times(np.hstack([1 - batch.b, batch.b]) * inside, True).T
    sums[:, 1:] -= sums[:, :1] * centre
    return Pulls(sums, float((1 - margins)[inside].sum()), len(batch))


def reach_of(batch: Batch, w: Floats) -> Floats:
    """Return the smallest y·aᵀw in each class, or infinity for a class with no rows."""
    margins = (2 * batch.b - 1) * batch.times(w[:, None], False)
    return np.array([margins[batch.b == label].min(initial=np.inf) for label in (0, 1)])


def margin_bound(sums: Floats, intercept: bool) -> float:
    """Return an upper bound on the margin of any separating plane, from `Pulls.sums`.

    The margin is at most half the distance between any weighted means of the two classes. Without
    an intercept, it is at most the norm of any weighted mean of y·a.
    """
    counts = sums[:, 0]
    if not (counts.all() if intercept else counts.any()):
        return 1e300
    shares = 1 / (2 * counts) if intercept else np.full(2, 1 / counts.sum())
    return float(np.linalg.norm(shares[1] * sums[1, 1:] - shares[0] * sums[0, 1:]))
