"""Find the rows that a fit passes through exactly, such as the only row of a level.

Such a row has no residual, so a sandwich takes it for free of noise, and gives the terms that rest
on it an error near zero. Sums by cluster or within levels do not show it. So the few rows that
might be such are kept, and are tested at the final estimate.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.covariance.scoring import ScoredRows, noise_variance
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

_EXACT, _ROUGH = 1e-6, 0.02
"""A residual below this share of the noise counts as none, in an exact fit and in any other."""
_HIGH_LEVERAGE = 0.25


def tracks_lone_rows(problem: Problem) -> bool:
    """Whether the meat must keep the rows that may be lone, that is, fitted exactly.

    It must under clusters or absorbed effects; otherwise the rows' own scores reveal them. In a
    multinomial model such rows are a case of separation, and are not tracked.
    """
    return bool(problem.cluster_ways or problem.effects) and problem.family.target != "classes"


def most_lone_rows(problem: Problem) -> int:
    """Return how many possibly lone rows are kept before they are tested and thinned.

    Few rows can be lone, since the leverages add up to the rank.
    """
    return 64 + 8 * problem.terms


@dataclass(frozen=True)
class LoneRows:
    """The test for lone rows: rows of high leverage that the fit passes through exactly."""

    problem: Problem
    origin: Floats
    whitening: Floats
    noise: Floats
    """The standard deviation for each target."""
    tolerance: float

    @staticmethod
    def at(solution: Solution, origin: Floats, problem: Problem) -> LoneRows:
        bread, n = solution.inference.bread, problem.features
        assert bread is not None
        whitening = bread.whitening(origin[:n], problem.intercept)[0]
        tolerance = _ROUGH if solution.inference.distribution is None else _EXACT
        return LoneRows(
            problem, origin[:n], whitening, np.sqrt(noise_variance(solution)), tolerance
        )

    def nearly_fitted(self, rows: Batch, solution: Solution) -> Batch:
        """Return the rows that may be lone, by a cheap test of their least-squares residuals."""
        if not self.problem.family.is_least_squares:
            return rows
        sizes = np.abs(rows.b - rows.times(solution.x, self.problem.intercept))[:, 0]
        typical = np.append(np.ones(int(self.problem.intercept)), self.origin)
        rounding = 1e-12 * np.abs(typical) @ np.abs(solution.x[:, 0])
        noise = self.noise[0] if rows.weights is None else self.noise[0] / np.sqrt(rows.weights)
        return rows[np.flatnonzero(sizes <= (self.tolerance + 1e-4) * noise + rounding)]

    def among(self, scored: ScoredRows) -> tuple[NDArray[np.intp], Floats]:
        """Return the places of the lone rows, and their whitened terms."""
        with np.errstate(all="ignore"):
            sizes = np.abs(scored.weighted_residuals[:, : len(self.noise)])
            roots = np.sqrt(scored.curvatures(self.problem))[:, None]
            rows = np.flatnonzero((sizes <= self.tolerance * self.noise * roots).all(axis=1))
            terms = scored.rows[rows].dense() - self.origin
            whitened = (self.whitening[0] + terms @ self.whitening[1:]) * roots[rows]
            is_high = (whitened**2).sum(axis=1) > _HIGH_LEVERAGE
        return rows[is_high], whitened[is_high]

    def kept_of(self, scored: ScoredRows) -> Batch:
        """Return the lone rows among `scored`, in their stored form."""
        return as_kept(scored.given[self.among(scored)[0]])


def as_kept(rows: Batch) -> Batch:
    """Return rows in the form in which `Meat` stores them: dense, and without level spellings."""
    return replace(rows, A=rows.dense(), spellings=None)
