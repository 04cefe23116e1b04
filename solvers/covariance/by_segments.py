"""`covariance: "segments"`: the checked errors take the place of the classical ones."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowfit.solvers.covariance.guards import with_robust_errors
from rowfit.solvers.inference import Covariance
from rowfit.solvers.parts import FirstStage, LeastSquaresFit
from rowfit.solvers.problem import Problem
from rowfit.solvers.segments.checking import jackknife_root, segments_left_out
from rowfit.solvers.segments.runs import FEWEST
from rowfit.solvers.solution import Notice, Solution

_TOO_FEW = Notice(f"There are no standard errors until the rows fill {FEWEST} segments.")
_CONFINED = (
    "{terms}: these rest on too few segments to show how alike neighbouring rows are, so their "
    "errors may be far too small. Cluster by a shorter run of rows, such as a day."
)


def confined_terms(solution: Solution) -> tuple[int, ...]:
    """Return the terms that vary in too few segments for a reliable jackknife variance."""
    if (checked := solution.inference.check()) is None:
        return ()
    is_estimated = checked.variances.any(axis=1)
    terms = np.flatnonzero(checked.confined & is_estimated).tolist()
    return tuple(j for j in terms if j not in solution.aliased)


def with_checked_errors(solution: Solution, problem: Problem) -> Solution:
    checked, classical = solution.inference.check(), solution.inference.covariance
    if checked is None or classical is None:
        return solution.without_errors(_TOO_FEW)
    if checked.root is not None:
        covariance = Covariance(checked.root, np.ones(len(classical.scale)))
    else:  # a wide model has variances only, and keeps the classical correlations
        with np.errstate(all="ignore"):
            ratios = np.nan_to_num(checked.variances / classical.variances(), nan=1.0)
        covariance = replace(classical, root=np.sqrt(ratios).T[..., None] * classical.root)
    terms = confined_terms(solution)
    solution = solution.warned(*[Notice(_CONFINED, terms)] if terms else [])
    solution = solution.with_inference(test_freedom=checked.segments - 1.0)
    return with_robust_errors(solution, covariance, _of_first_stage(solution, problem), problem)


def _of_first_stage(solution: Solution, problem: Problem) -> Covariance | None:
    """Return the first stage's jackknife covariance over segments, or None if there is none."""
    if (fit := solution.part(LeastSquaresFit)) is None or solution.part(FirstStage) is None:
        return None
    factors = fit.folds()
    with np.errstate(all="ignore"):
        moves = segments_left_out(factors, solution, problem, first_stage=True).moves
    return Covariance(jackknife_root(moves, factors, fit.factor), np.ones(problem.instrumented))
