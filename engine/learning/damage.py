"""The record of batches that were flagged as unusual, and whether they still dominate the loss.

Such a batch, as of prices in cents, inflates the target's spread and the coefficients along with
the errors. A relative stop rule may then hold for a ruined fit.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Annotated

from pydantic import Field

from rowfit.solvers.solution import Solution

_ALIKE = 8.0
"""A later batch counts as flagged if its mean loss is at least 1/_ALIKE of the flagged ones'."""
_RAISED = 1.25
_MAJORITY = 0.9
"""Once such rows are this share of all, they are the usual ones."""
_LARGEST = 1e300

_Amount = Annotated[float, Field(ge=0, le=_LARGEST)]


@dataclass(frozen=True)
class Damage:
    """The rows and loss of the batches flagged as unusual.

    Each batch's loss was measured before it was learned.
    """

    after_row: Annotated[int, Field(ge=0)]
    """Where the first such batch came."""
    usual: _Amount
    """The mean loss of the rows before it."""
    rows: _Amount
    loss: _Amount
    """Summed over those rows."""

    def plus(self, rows: float, loss: float) -> Damage:
        return replace(self, rows=self.rows + rows, loss=min(_LARGEST, self.loss + loss))

    def is_like(self, mean_loss: float) -> bool:
        return _ALIKE * mean_loss * self.rows >= self.loss

    def dominates(self, solution: Solution, rows: int, intercept: bool) -> bool:
        """Whether these batches account for over half the loss of a model of that many rows."""
        if self.rows >= _MAJORITY * rows:
            return False
        if (factor := solution.factor) is None:
            return self.loss > self.usual * (rows - self.rows)
        # Rows that an early estimate only extrapolated badly leave the model's own loss as it was.
        mean = float(factor.squared_error(solution.x, intercept).sum()) / factor.weight
        return mean > _RAISED * self.usual and 2 * self.loss > mean * rows
