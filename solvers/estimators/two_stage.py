"""Two-stage least squares, from the factor of [ordinary terms, instrumented ones, instruments, b].

Both stages are linear in those columns, so each is a solve with a factor made from that one. The
instruments keep a coefficient of zero, which makes b − Ax the true residual.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.estimators.least_squares import solution_of
from rowfit.solvers.inference import Bread, Covariance
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, solve
from rowfit.solvers.parts import FirstStage
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Notice, Solution

_NOT_VARIED = Notice("No instrumented term has varied yet.")
_UNIDENTIFIED = (
    "Do not trust this estimate: the instruments do not identify {terms}. Each instrumented term "
    "needs an instrument of its own that the ordinary terms do not explain."
)


def two_stage(factor: Factor, problem: Problem) -> Solution:
    """Return the two-stage fit, with the classical covariance and its first stage."""
    if not (problem.instrumented and factor.rows):
        return Solution(problem.starting_point(None), unsettled=True, warnings=(_NOT_VARIED,))
    first, shown = int(problem.intercept), problem.features - problem.instruments
    ordinary, stage = shown - problem.instrumented, _first_stage(factor, problem)

    def fitted(X: Floats, constant: float) -> Floats:
        values = X[:, : problem.features] @ stage.x[first:] + constant * stage.x[:first].sum(axis=0)
        return np.hstack([X[:, :ordinary], values, X[:, problem.features :]])

    references = tuple(j for j in problem.reference_terms if j < first + shown)
    second = Problem(shown, problem.targets, problem.intercept, reference_terms=references)
    fit, below = solve(factor.mapped(fitted), second), ((0, problem.instruments), (0, 0))
    rank, freedom = fit.rank, factor.rows - fit.rank
    fit = replace(fit, x=np.pad(fit.x, below), root=np.pad(fit.root, below))

    instruments = range(shown, problem.features)
    plain = solve(factor.mapped(lambda X, _: np.delete(X, instruments, axis=1)), second)
    lost, covariance = tuple(sorted(set(fit.aliased) - set(plain.aliased))), None
    if freedom >= 0.5 and not lost:
        covariance = Covariance(fit.root, factor.squared_error(fit.x, problem.intercept) / freedom)
    projected = stage.x @ fit.root[list(stage.terms)]
    projected[: first + ordinary] += fit.root[: first + ordinary]
    bread = Bread(fit.root, factor, projected)
    solution = solution_of(fit, bread, problem, rank, freedom, covariance).with_parts(stage)
    return solution.warned(Notice(_UNIDENTIFIED, lost), unsettled=True) if lost else solution


def _first_stage(factor: Factor, problem: Problem) -> FirstStage:
    first, shown = int(problem.intercept), problem.features - problem.instruments
    ordinary = [*range(shown - problem.instrumented)]
    instrumented, instruments = range(len(ordinary), shown), range(shown, problem.features)

    def regression_on(columns: list[int]) -> LeastSquares:
        chosen = factor.mapped(lambda X, _: X[:, [*columns, *instrumented]])
        return solve(chosen, Problem(len(columns), len(instrumented), problem.intercept))

    without, fit = regression_on(ordinary), regression_on([*ordinary, *instruments])
    freedom = factor.rows - fit.rank
    with np.errstate(all="ignore"):
        gained = (without.rss - fit.rss) / np.float64(fit.rank - without.rank)
        f = gained / (fit.rss / np.float64(freedom))
    terms = [*range(first + len(ordinary)), *(first + j for j in instruments)]
    x, root = np.zeros((problem.terms, len(instrumented))), np.zeros((problem.terms, fit.rank))
    x[terms], root[terms] = fit.x, fit.root
    aliased = {terms[j] for j in fit.aliased}
    return FirstStage(
        terms=tuple(first + j for j in instrumented),
        x=x,
        bread=Bread(root, factor),
        instruments=tuple(first + j for j in instruments if first + j not in aliased),
        degrees_of_freedom=freedom,
        f=f,
    )
