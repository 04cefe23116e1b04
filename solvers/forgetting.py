"""Least squares in which a row's weight falls by a factor with every later row.

Plain forgetting winds up: a column that goes quiet loses all its information, and its variance
grows without bound. Here the whole past keeps a weight of 1e-10 of the recent rows. That changes
nothing that recent rows determine, and holds an idle column's coefficient at its long-run value.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch
from rowfit.core.stored import Stored
from rowfit.solvers.estimators.least_squares import solution_of
from rowfit.solvers.inference import Bread, Covariance
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import design_root, solve
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, Size, Traits
from rowfit.solvers.solution import Solution

_FLOOR = 1e-10


@dataclass(frozen=True)
class ForgettingState(Stored, name="forgetting"):
    plain: Factor
    faded: Factor
    """The factor of the rows with weights λ^age, where λ is the forgetting rate."""
    faded_twice: Factor
    """The factor with weights λ^(2·age), for the variance of the weighted estimate."""


@dataclass(frozen=True)
class Forgetting(Method[ForgettingState]):
    own_traits = Traits(takes_codes=True, never_refuses=True)

    @property
    def rate(self) -> float:
        return self.problem.forgetting

    def start(self) -> ForgettingState:
        empty = Factor.empty(self.problem.width)
        return ForgettingState(empty, empty, empty)

    def update(self, state: ForgettingState, batch: Batch) -> ForgettingState:
        return ForgettingState(
            add_rows(state.plain, batch),
            _faded(state.faded, batch, self.rate),
            _faded(state.faded_twice, batch, self.rate**2),
        )

    def solution(self, state: ForgettingState) -> Solution:
        problem, rows = self.problem, state.plain.rows
        window = (1 - self.rate**rows) / (1 - self.rate)
        floor = _FLOOR * window / max(rows, 1)
        factor = replace(state.faded.merge(state.plain.scaled(floor)), rows=rows)
        twice = state.faded_twice.merge(state.plain.scaled(floor**2))
        fit = solve(factor, problem, problem.ridge_penalty())
        # With G = Σ w·aaᵀ and G₂ = Σ w²·aaᵀ, M = σ²G⁻¹G₂G⁻¹ and E[rss] = σ²(Σ w − tr G⁻¹G₂).
        with np.errstate(over="ignore", invalid="ignore"):
            half = design_root(twice, problem)[:, : problem.terms] @ fit.root
            freedom, root = window - float((half**2).sum()), fit.root @ half.T
        bread = Bread(fit.root, factor)
        if not (rows > fit.rank and freedom > 1e-3):
            return solution_of(fit, bread, problem, fit.rank, 0.0, None)
        covariance = Covariance(root, fit.rss / freedom)
        effective = min(rows - fit.rank, freedom * (1 + self.rate))
        return solution_of(fit, bread, problem, fit.rank, effective, covariance)

    def recode(self, state: ForgettingState, change: Recode) -> ForgettingState:
        factors = (state.plain, state.faded, state.faded_twice)
        return ForgettingState(*(factor.recode(change) for factor in factors))

    def size(self, state: object = None) -> Size:
        return Size.of_factors(self.problem, 3)


def _faded(factor: Factor, batch: Batch, rate: float) -> Factor:
    """Return the factor with the batch added. Each row multiplies all older weights by `rate`."""
    # Rows older than this weigh under 1e-40, far beneath the floor.
    recent = batch[-int(np.log(1e-40) / np.log(rate) + 1) :]
    weights = rate ** np.arange(len(recent) - 1.0, -1, -1)
    if recent.weights is not None:
        weights *= recent.weights
    return add_rows(factor.scaled(rate ** len(batch)), replace(recent, weights=weights))
