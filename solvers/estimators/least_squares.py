"""Ordinary and ridge least squares from a factor, with the classical covariance."""

from __future__ import annotations

from functools import partial

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.lazy import once
from rowfit.solvers.inference import Bread, Covariance, Inference, per_target_roots, unknown
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, plain_fit, solve
from rowfit.solvers.parts import LeastSquaresFit
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

VANISHING_RIDGE = 1e-6


def batch_solution(factor: Factor, problem: Problem) -> Solution:
    """Return the exact minimiser, with M = σ̂²(AᵀA + λI)⁻¹."""
    fit = plain_fit(factor, problem)
    rank, used = fit.rank, float(fit.rank)
    if problem.ridge:
        penalty = problem.ridge_penalty()
        fit = solve(factor, problem, penalty)
        used = fit.rank - float(((np.sqrt(penalty)[:, None] * fit.root) ** 2).sum())
    freedom = factor.rows - used
    covariance = Covariance(fit.root, fit.rss / freedom) if freedom >= 0.5 else None
    return solution_of(fit, Bread(fit.root, factor), problem, rank, freedom, covariance)


def solution_of(
    fit: LeastSquares,
    bread: Bread,
    problem: Problem,
    rank: int,
    freedom: float,
    covariance: Covariance | None,
) -> Solution:
    """Return a least-squares fit as a solution. The covariance's scale is the noise variance."""
    factor = bread.factor
    assert factor is not None
    has_tests = covariance is not None and not problem.ridge and problem.forgetting == 1
    has_shrinkage = problem.ridge and problem.forgetting == 1
    inference = Inference(
        freedom,
        covariance,
        None if covariance is None else covariance.variances(),
        distribution="t" if has_tests else None,
        bread=None if covariance is None else bread,
        unshrunk=once(partial(_unshrunk, fit.x, factor, problem)) if has_shrinkage else unknown,
        units=once(partial(_units, factor, problem)),
    )
    results = LeastSquaresFit(factor, None if covariance is None else covariance.scale)
    return Solution(fit.x, inference, rank, fit.aliased, parts=(results,))


def lazy_checks(x: Floats, factor: Factor, problem: Problem) -> Inference:
    """Return an `Inference` with only the two lazy results that the stop rules read.

    `unshrunk` gives the squared errors including a ridge's bias, and `units` the scales for
    `stop.scaled_error`.
    """
    unshrunk = once(partial(_unshrunk, x, factor, problem)) if problem.ridge else unknown
    return Inference(unshrunk=unshrunk, units=once(partial(_units, factor, problem)))


def _units(factor: Factor, problem: Problem) -> Floats:
    spreads, n = column_norms(factor.R), problem.features
    with np.errstate(all="ignore"):
        return np.pad(spreads[:n, None] / spreads[n:], ((int(problem.intercept), 0), (0, 0)))


def _unshrunk(x: Floats, factor: Factor, problem: Problem) -> Floats:
    penalty = VANISHING_RIDGE * problem.ridge_penalty()
    fit = solve(factor, problem, penalty)
    freedom = max(0.5, factor.rows - plain_fit(factor, problem).rank)
    return errors_without_ridge(x, fit, penalty, fit.rss / freedom)


def errors_without_ridge(x: Floats, fit: LeastSquares, penalty: Floats, noise: Floats) -> Floats:
    """Return each coefficient's expected squared error against the unpenalised large-sample limit.

    `fit` is the fit under `penalty`, which is so small that it only determines the aliased terms.
    No number of rows would determine those.
    """
    root = per_target_roots(fit.root)
    with np.errstate(over="ignore", invalid="ignore"):
        prior = sum(each.T @ (penalty[:, None] * each) for each in root)
        variances = np.maximum(((root - root @ prior) * root).sum(axis=-1), 0.0)
        errors: Floats = variances.T * noise + (x - fit.x) ** 2
    return errors
