"""Detect targets that arrive sorted, which mislead a method that follows the latest rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.stored import Stored
from rowfit.solvers.problem import Recode


@dataclass(frozen=True)
class Succession(Stored, name="succession"):
    """The running sums for von Neumann's ratio test of whether targets are in random order.

    `scatter` sums the squared deviations from the mean, and `jumps` the squared differences between
    successive targets. In random order, `jumps` is about twice `scatter`.
    """

    rows: int
    last: Floats
    mean: Floats
    scatter: float = 0.0
    jumps: float = 0.0

    @staticmethod
    def start(targets: int) -> Succession:
        return Succession(0, np.zeros((1, targets)), np.zeros((1, targets)))

    def added(self, b: Floats) -> Succession:
        if not len(b):
            return self
        rows, mean = self.rows + len(b), b[:1] + (b - b[:1]).mean(axis=0)
        gap, share = mean - self.mean, len(b) / rows
        with np.errstate(over="ignore"):
            scatter = self.scatter + ((b - mean) ** 2).sum() + self.rows * share * (gap**2).sum()
            steps = np.diff(b, axis=0, prepend=self.last if self.rows else b[:1])
            sums = (min(1e300, float(total)) for total in (scatter, self.jumps + (steps**2).sum()))
        return Succession(rows, b[-1:].copy(), self.mean + share * gap, *sums)

    def recode(self, change: Recode) -> Succession:
        return replace(self, last=change.targets(self.last), mean=change.targets(self.mean))

    @property
    def failed(self) -> bool:
        """Whether the targets look sorted, or are all equal, after at least 100 rows.

        The threshold on `jumps` is a quarter of its expected value in random order.
        """
        return self.rows >= 100 and self.jumps <= self.scatter / 2
