"""The rows' scores at an estimate, for any model that has a bread.

A score is a row's weighted residual times its terms: the gradient of its loss. With instruments,
each first stage adds a column of residuals after those of the targets.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.effects.demeaning import Demeaning
from rowfit.solvers.effects.within import Within
from rowfit.solvers.linalg.centring import centred, values_of
from rowfit.solvers.parts import Absorbed, Effects, LeastSquaresFit, Likelihood
from rowfit.solvers.problem import Problem
from rowfit.solvers.segments.jackknife import residual_forms
from rowfit.solvers.solution import Solution

_SLICE_BYTES = 32 << 20


class ScoredRows(NamedTuple):
    """Rows with their residuals at an estimate."""

    given: Batch
    """The rows that contribute to the fit, as they were given."""
    rows: Batch
    """The same rows, with any absorbed effects projected out."""
    residuals: Floats
    """Unweighted. For a likelihood, the negative gradient by each row's linear predictor."""
    predictors: Floats | None
    """The linear predictors under a likelihood; None for least squares."""

    @property
    def weighted_residuals(self) -> Floats:
        weights = self.rows.weights
        return self.residuals if weights is None else self.residuals * weights[:, None]

    def curvatures(self, problem: Problem) -> Floats:
        """Return each row's weight in the Hessian, for a model with one linear predictor."""
        weights = np.ones(len(self.rows)) if self.rows.weights is None else self.rows.weights
        if self.predictors is None:
            return weights
        second = problem.smooth.observed(self.predictors, self.given.b)[:, 0]
        return np.asarray(weights * np.maximum(second, 1e-200))


@dataclass(frozen=True)
class Scoring:
    """The estimate, and all else that a worker needs to compute rows' residuals and scores."""

    problem: Problem
    origin: Floats
    x: Floats
    forms: Floats | None
    """For least squares, the residuals as functions of the rows about `origin`."""
    effects: Effects | None
    demeaning: Demeaning | None

    @staticmethod
    def at(
        solution: Solution, origin: Floats, problem: Problem, with_singletons: bool = False
    ) -> Scoring:
        """Return the scoring at `solution`, which must have a bread.

        Singletons have scores of zero, so they are left out unless `with_singletons` is set.
        """
        within, absorbed = solution.part(Within), solution.part(Absorbed)
        demeaning = None if within is None else Demeaning.of(within, with_singletons)
        if solution.part(LeastSquaresFit) is not None:
            forms = residual_forms(solution, origin, problem)
            return Scoring(problem, origin, solution.x, forms, None, demeaning)
        effects = None if absorbed is None else absorbed.effects
        return Scoring(problem, origin, solution.x, None, effects, demeaning)

    def slices(self, batch: Batch, more_columns: int = 0) -> Iterator[ScoredRows]:
        """Yield the contributing rows with their residuals.

        Rows that are to be demeaned come in slices small enough to be made dense; others come
        whole.
        """
        step = max(1024, _SLICE_BYTES // (8 * (self.problem.width + more_columns)))
        step = step if self.demeaning else max(1, len(batch))
        for start in range(0, len(batch), step):
            if (scored := self.scored(batch[start : start + step])) is not None:
                yield scored

    def scored(self, batch: Batch) -> ScoredRows | None:
        """Return the contributing rows with their residuals, or None if there are none."""
        rows = batch
        if self.demeaning is not None and len(batch):
            rows, counts = self.demeaning.applied(batch)
            batch = batch if counts.all() else batch[counts]
        with np.errstate(over="ignore", invalid="ignore"):
            if self.forms is not None and len(rows):
                parts = [values_of(self.forms, *part) for part in centred(rows, self.origin)]
                return ScoredRows(batch, rows, np.vstack(parts), None)
            if not len(rows):
                return None
            predictors = batch.scores(self.x, self.problem.intercept)
            if self.effects is not None:
                predictors = predictors + self.effects.of(batch)
                if not (finite := np.isfinite(predictors[:, 0])).all():  # in a constant level
                    batch, rows, predictors = batch[finite], rows[finite], predictors[finite]
            residuals = -self.problem.smooth.gradient(predictors, batch.b)
        return ScoredRows(batch, rows, residuals, predictors) if len(rows) else None


def noise_variance(solution: Solution) -> Floats:
    """Return, for each target, the variance of a residual in a row of weight 1."""
    if (likelihood := solution.part(Likelihood)) is not None:
        return np.full(solution.x.shape[1], likelihood.dispersion)
    assert solution.noise_variance is not None
    return solution.noise_variance
