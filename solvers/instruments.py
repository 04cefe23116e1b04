"""Two-stage least squares, from the factor of [ordinary terms, instrumented ones, instruments, b].

Both stages are linear in those columns, so each is a solve with a factor made from that one. The
instruments keep a coefficient of zero, which makes b − Ax the true residual.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, solve
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import FactorMethod
from rowfit.solvers.solution import Bread, Covariance, Notice, Solution

_WEAK = 10.0


@dataclass(frozen=True)
class TwoStage(FactorMethod):
    def solution(self, state: Factor) -> Solution:
        return two_stage(state, self.problem)

    def loss_of(self, part: Factor, x: Floats) -> tuple[float, float]:
        return super().loss_of(part, np.pad(x, ((0, self.problem.terms - len(x)), (0, 0))))


def two_stage(factor: Factor, problem: Problem) -> Solution:
    n, first, intercept = problem.features, int(problem.intercept), problem.intercept
    ordinary, instrumented, instruments = np.split(
        np.arange(n), [n - problem.instruments - problem.instrumented, n - problem.instruments]
    )

    if not (len(instrumented) and factor.rows):
        text = "No instrumented term has varied yet."
        return Solution(problem.starting_point(None), unsettled=True, warnings=(Notice(text),))

    def explained(columns: list[int]) -> LeastSquares:
        own = factor.mapped(lambda X, _: X[:, [*columns, *instrumented]])
        return solve(own, Problem(len(columns), len(instrumented), intercept))

    given = [*ordinary, *instruments]
    without, stage = explained(list(ordinary)), explained(given)

    def fitted(X: Floats, constant: float) -> Floats:
        values = X[:, given] @ stage.x[first:] + constant * stage.x[:first].sum(axis=0)
        return np.hstack([X[:, ordinary], values, X[:, n:]])

    references = tuple(
        j for j in problem.reference_terms if j < problem.terms - problem.instruments
    )
    shown = Problem(n - problem.instruments, problem.targets, intercept, reference_terms=references)
    fit, below = solve(factor.mapped(fitted), shown), ((0, problem.instruments), (0, 0))
    x, root, freedom = np.pad(fit.x, below), np.pad(fit.root, below), factor.rows - fit.rank
    with np.errstate(all="ignore"):
        gained = (without.rss - stage.rss) / np.float64(stage.rank - without.rank)
        strengths = gained / (stage.rss / np.float64(factor.rows - stage.rank))
    terms = (instrumented + first).tolist()
    known = replace(
        Solution.of_factor(x, factor, problem, freedom, fit.rank, fit.aliased),
        first_stage=dict(zip(terms, strengths.tolist(), strict=True)),
    )
    own = solve(factor.mapped(lambda X, _: np.delete(X, instruments, axis=1)), shown)
    if lost := tuple(sorted(set(fit.aliased) - set(own.aliased))):
        text = (
            "Do not trust this estimate: the instruments do not identify {terms}. Each "
            "instrumented term needs an instrument of its own that the ordinary terms do not "
            "explain."
        )
        return replace(known, unsettled=True, warnings=(Notice(text, lost),))
    if freedom < 0.5:
        return known
    rss = factor.squared_error(x, intercept)
    covariance = Covariance(root, rss / freedom)
    with np.errstate(all="ignore"):
        of_mean = 0.0 if intercept else factor.weight * factor.mean[n:] ** 2
        share = rss / ((factor.R[:, n:] ** 2).sum(axis=0) + of_mean)
    projected = np.zeros_like(root)
    projected[: first + len(ordinary)] = root[: first + len(ordinary)]
    projected[[*range(first), *(first + j for j in given)]] += stage.x @ root[terms]
    weak = tuple(
        j for j, f in zip(terms, strengths, strict=True) if f < _WEAK and j not in fit.aliased
    )
    text = (
        f"Weak instruments: the first-stage F of {{terms}} is below {_WEAK:g}, so the estimate "
        "leans to that of ordinary least squares, and its errors are too small."
    )
    return replace(
        known,
        covariance=covariance,
        squared_errors=covariance.variances(),
        noise_variance=covariance.scale,
        inference="t",
        bread=Bread(root, factor, projected),
        warnings=(Notice(text, weak),) if weak else (),
        unsettled=bool(weak),
        measures={
            "r_squared": 1 - share,
            "adjusted_r_squared": 1 - share * (factor.rows - first) / freedom,
        },
    )
