"""The interface of a state that sums up rows for least squares."""

from __future__ import annotations

from typing import Protocol, Self

from rowfit.core.batch import Batch
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem, Recode


class Accumulator(Protocol):
    """An immutable summary of some rows. `problem` describes the columns of the result."""

    @property
    def factor(self) -> Factor:
        """The least-squares factor of all the rows."""

    def add(self, batch: Batch, problem: Problem) -> Self:
        """Return the summary with more rows."""

    def merge(self, other: Self, problem: Problem) -> Self:
        """Return the summary of the rows of both."""

    def recode(self, change: Recode, problem: Problem) -> Self:
        """Return the summary of the same rows, had they been given in the new columns."""
