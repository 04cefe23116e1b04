"""The solution of a generalised linear model, from the subproblem at its estimate."""

from __future__ import annotations

from dataclasses import replace
from functools import partial

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.glm.newton import Search
from rowfit.solvers.inference import Bread, Covariance, Inference, per_target_roots
from rowfit.solvers.linalg.least_squares import LeastSquares
from rowfit.solvers.parts import Likelihood
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Notice, Solution

UNFINISHED = Notice(
    "Do not trust this estimate: the passes that finish the fit have not all been made.",
    passes="They need one stored source, fitted into an empty model.",
)


def dispersion_of(problem: Problem, pearson: float, freedom: float) -> float:
    """Return the family's own dispersion, or else Pearson's estimate of it."""
    if (known := problem.smooth.dispersion) is not None:
        return known
    return pearson / freedom if freedom > 0 else np.inf


def covariance_of(fit: LeastSquares, dispersion: float = 1.0) -> Covariance:
    return Covariance(fit.root, np.full(len(per_target_roots(fit.root)), dispersion))


def reported_coefficients(search: Search, fit: LeastSquares, problem: Problem) -> Floats:
    """Return the terms' coefficients at the search's best point."""
    x = search.best[: problem.terms]
    if problem.l1 and search.settled:  # a damped step may have left a trace where a zero belongs
        return np.where(search.trial[: problem.terms] == 0, 0.0, x)
    return fit.x if has_moved_reference(search, fit, problem) else x


def has_moved_reference(search: Search, fit: LeastSquares, problem: Problem) -> bool:
    """Whether the best point has a nonzero coefficient on a term that `fit` aliases.

    That happens in a stored model whose fit aliased another level than the named reference.
    """
    return bool(problem.reference_terms and not problem.l1 and search.best[[*fit.aliased]].any())


def glm_solution(
    x: Floats,
    fit: LeastSquares,
    bread: Bread,
    freedom: float,
    likelihood: Likelihood,
    search: Search,
    problem: Problem,
    doubts: tuple[Notice, ...],
) -> Solution:
    """Return the solution x, with the classical errors of `fit` and the `bread` for robust ones.

    `doubts` are warnings that x is not yet the maximum. Any of them makes the solution `unsettled`.
    """
    if search.found:
        saturated = [0.0] if problem.family.has_classes else search.saturated.tolist()
        with np.errstate(all="ignore"):
            known = [
                float(each - search.loss / np.float64(likelihood.dispersion)) for each in saturated
            ]
        likelihood = replace(likelihood, loss=search.loss, log_likelihood=next(iter(known), None))
    solution = partial(
        Solution,
        x,
        rank=fit.data_rank,
        warnings=doubts,
        unsettled=bool(doubts),
        parts=(likelihood,),
    )
    if problem.l1:
        return solution(Inference(freedom))
    has_tests = search.found and not (doubts or problem.ridge)
    inference = Inference(freedom, distribution="normal" if has_tests else None, bread=bread)
    covariance = covariance_of(fit, likelihood.dispersion)
    return solution(inference.with_covariance(covariance), aliased=fit.aliased)
