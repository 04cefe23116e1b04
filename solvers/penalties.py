"""A lasso, or a penalty on standardised columns, from the factor of a least-squares solution."""

from __future__ import annotations

from dataclasses import replace
from typing import Literal

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import ConflictError
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.cross_validation import Choice, cross_validated
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import solve
from rowfit.solvers.linalg.penalised import elastic_net, gcv_ridge
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

_FEWEST_FOLDS = 3


def penalised(solution: Solution, problem: Problem, l1: float, standardize: bool) -> Solution:
    """Return the fit under these and the problem's ridge. It has no errors."""
    if (factor := solution.factor) is None or not factor.rows:
        return solution
    scales = _scales(factor, problem, standardize)
    scaled = _divided(factor, scales)
    x = (
        elastic_net(scaled, problem, l1)
        if l1
        else solve(scaled, problem, problem.ridge_penalty()).x
    )
    x[int(problem.intercept) :] /= scales[: problem.features, None]
    return Solution(
        x, degrees_of_freedom=solution.degrees_of_freedom, rank=solution.rank, factor=factor
    )


def chosen(
    solution: Solution,
    problem: Problem,
    ridge: float | Literal["cv", "gcv"],
    l1: float | Literal["cv"],
    standardize: bool,
) -> Choice:
    """Return the two penalties as numbers."""
    assert solution.factor is not None
    scales = _scales(solution.factor, problem, standardize)
    whole = _divided(solution.factor, scales)
    ridge = gcv_ridge(whole, problem) if ridge == "gcv" else ridge
    if ridge != "cv" and l1 != "cv":
        return Choice(ridge, l1)
    folds = [_divided(fold, scales) for fold in solution.folds()]
    if len(folds) < _FEWEST_FOLDS or 2 * sum(fold.rows for fold in folds) < whole.rows:
        raise ConflictError(
            "cross-validation needs folds, which a model keeps if it has a few rows, at most 256 "
            'columns and no forgetting, and was begun by this release; ridge="gcv" needs none'
        )
    return cross_validated(
        folds, whole, problem, None if ridge == "cv" else ridge, None if l1 == "cv" else l1
    )


def _scales(factor: Factor, problem: Problem, standardize: bool) -> Floats:
    """Each feature's standard deviation over all rows, and 1 for a constant or a target."""
    scales = np.ones(problem.width)
    if standardize:
        deviations = column_norms(factor.R[:, : problem.features]) / np.sqrt(factor.weight)
        scales[: problem.features] = np.where(deviations > 0, deviations, 1.0)
    return scales


def _divided(factor: Factor, scales: Floats) -> Factor:
    if (scales == 1).all():
        return factor
    origin, offset, R = (part / scales for part in (factor.origin, factor.offset, factor.R))
    return replace(factor, origin=origin, offset=offset, R=R)
