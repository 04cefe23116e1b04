"""Notice rows that do not arrive in random order, which ruins a fit that uses each row once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.problem import Recode

_EVIDENCE = 30.0  # a log-likelihood ratio far beyond chance


@dataclass(frozen=True)
class Mixing:
    """How much the time at which a row came tells of its class."""

    rows: Floats
    """Per class, the rows in all, and under them those of the open window."""
    loss: float = 0.0
    """Of guessing each closed window's classes by its own shares, plus one for each share."""

    @staticmethod
    def start(classes: int) -> Mixing:
        return Mixing(np.zeros((2, classes)))

    def added(self, rows: Floats) -> Mixing:
        return Mixing(self.rows + rows, self.loss)

    def checked(self) -> Mixing:
        """Close the window if it has a fair share of the rows, so that there are few windows."""
        if 13 * self.rows[1].sum() < self.rows[0].sum():
            return self
        return Mixing(self.rows * [[1], [0]], self._loss_so_far)

    def forgiven(self) -> Mixing:
        """As if the rows so far had been one window."""
        return Mixing(self.rows * [[1], [0]], share_loss(self.rows[0]))

    @property
    def _loss_so_far(self) -> float:
        return self.loss + share_loss(self.rows[1]) + max(0, int((self.rows[1] > 0).sum()) - 1)

    @property
    def failed(self) -> bool:
        blind = share_loss(self.rows[0])
        return blind - self._loss_so_far > max(_EVIDENCE, blind / 10)


@dataclass(frozen=True)
class Succession:
    """Von Neumann's ratio: in random order, a target is as far from the last as from any other."""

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
        """Also while the target has had only one value. In random order, `jumps` is four times
        what is asked of it here."""
        return self.rows >= 100 and self.jumps <= self.scatter / 2


def share_loss(sums: Floats) -> float:
    """The log loss of guessing every row by the shares of the classes."""
    sums = sums[sums > 0]
    return float(-sums @ np.log(sums / sums.sum()))


def class_sums(batch: Batch, weights: Floats | None) -> Floats:
    """The summed weight of each class."""
    b = np.hstack([1 - batch.b, batch.b]) if batch.b.shape[1] == 1 else batch.b
    sums: Floats = b.sum(axis=0) if weights is None else weights @ b
    return sums
