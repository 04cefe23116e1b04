"""A lasso, or a penalty on standardised columns, from the factor of a least-squares solution."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import ConflictError
from rowfit.solvers.effects.within import Within
from rowfit.solvers.inference import Inference
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.cross_validation import Choice, cross_validated
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import solve
from rowfit.solvers.linalg.penalised import elastic_net, gcv_ridge
from rowfit.solvers.parts import Absorbed, LeastSquaresFit
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

_FEWEST_FOLDS = 3


def penalised(solution: Solution, problem: Problem) -> Solution:
    """Return the least-squares fit under the problem's penalties. It has no errors."""
    if (fit := solution.part(LeastSquaresFit)) is None or not fit.factor.weight:
        return solution
    factor, l1 = fit.factor, problem.l1
    scales = _scales(solution, problem, problem.standardize)
    scaled = _divided(factor, scales)
    x = (
        elastic_net(scaled, problem, l1)
        if l1
        else solve(scaled, problem, problem.ridge_penalty()).x
    )
    x[int(problem.intercept) :] /= scales[: problem.features, None]
    inference = Inference(solution.inference.degrees_of_freedom)
    penalised = Solution(x, inference, solution.rank, parts=(LeastSquaresFit(factor),))
    if (left := solution.part(Within)) is None:
        return penalised
    return penalised.with_parts(left.absorbed(x)).warned(*left.notices, unsettled=True)


def chosen(
    solution: Solution,
    problem: Problem,
    ridge: float | Literal["cv", "gcv"],
    l1: float | Literal["cv"],
    standardize: bool,
) -> Choice:
    """Return the ridge and l1 penalties, choosing any given as "cv" or "gcv" by that method."""
    fit = solution.part(LeastSquaresFit)
    assert fit is not None
    scales = _scales(solution, problem, standardize)
    whole = _divided(fit.factor, scales)
    ridge = gcv_ridge(whole, problem) if ridge == "gcv" else ridge
    if ridge != "cv" and l1 != "cv":
        return Choice(ridge, l1)
    folds = [_divided(fold, scales) for fold in fit.folds()]
    if len(folds) < _FEWEST_FOLDS or 2 * sum(fold.rows for fold in folds) < whole.rows:
        raise ConflictError(
            "cross-validation needs folds, which a model keeps if it has a few rows, at most 256 "
            "columns, no effects and no forgetting, and was begun by this release; "
            'ridge="gcv" needs none'
        )
    return cross_validated(
        folds, whole, problem, None if ridge == "cv" else ridge, None if l1 == "cv" else l1
    )


def _scales(solution: Solution, problem: Problem, standardize: bool) -> Floats:
    """Each feature's standard deviation over all rows, and 1 for a constant or a target."""
    scales, absorbed = np.ones(problem.width), solution.part(Absorbed)
    if standardize and (fit := solution.part(LeastSquaresFit)) is not None:
        factor = fit.factor if absorbed is None else absorbed.total
        deviations = column_norms(factor.R[:, : problem.features]) / np.sqrt(factor.weight)
        scales[: problem.features] = np.where(deviations > 0, deviations, 1.0)
    return scales


def _divided(factor: Factor, scales: Floats) -> Factor:
    if (scales == 1).all():
        return factor
    origin, offset, R = (part / scales for part in (factor.origin, factor.offset, factor.R))
    return replace(factor, origin=origin, offset=offset, R=R)
