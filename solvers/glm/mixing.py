"""Notice rows that do not arrive in random order, which ruins a fit that uses each row once."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored

_EVIDENCE = 30.0  # a log-likelihood ratio far beyond chance


@dataclass(frozen=True)
class Mixing(Stored, name="class_mixing"):
    """A test of whether class shares change over time, by comparing windows of consecutive rows."""

    rows: Floats
    """Row counts, 2 × classes: of all rows, and of the open window."""
    loss: float = 0.0
    """The log loss of predicting each closed window by its own class shares, plus one for each
    free share, as in AIC."""

    @staticmethod
    def start(classes: int) -> Mixing:
        return Mixing(np.zeros((2, classes)))

    def added(self, rows: Floats) -> Mixing:
        return Mixing(self.rows + rows, self.loss)

    def checked(self) -> Mixing:
        """Return the test with its current window closed, if that holds at least 1/13 of all rows.

        Windows thus grow with the stream, and stay few.
        """
        if 13 * self.rows[1].sum() < self.rows[0].sum():
            return self
        return Mixing(self.rows * [[1], [0]], self._loss_so_far)

    def forgiven(self) -> Mixing:
        """Return the test reset, as if all rows so far had been one window."""
        return Mixing(self.rows * [[1], [0]], share_loss(self.rows[0]))

    @property
    def _loss_so_far(self) -> float:
        return self.loss + share_loss(self.rows[1]) + max(0, int((self.rows[1] > 0).sum()) - 1)

    @property
    def failed(self) -> bool:
        """Whether the windows' own shares predict the classes far better than the overall
        shares."""
        blind = share_loss(self.rows[0])
        return blind - self._loss_so_far > max(_EVIDENCE, blind / 10)


def share_loss(sums: Floats) -> float:
    """The log loss of guessing every row by the shares of the classes."""
    sums = sums[sums > 0]
    return float(-sums @ np.log(sums / sums.sum()))


def class_sums(batch: Batch, weights: Floats | None, classes: int) -> Floats:
    """Return the summed weight of each class."""
    if classes == 1:
        return np.array([len(batch) if weights is None else weights.sum()], np.float64)
    b = np.hstack([1 - batch.b, batch.b]) if batch.b.shape[1] == 1 else batch.b
    sums: Floats = b.sum(axis=0) if weights is None else weights @ b
    return sums
