"""An error bar that checks itself: the jackknife over consecutive segments of the rows.

σ̂²(AᵀA)⁻¹ takes the noise to be even and independent. The moves dⱼ of the estimate, when each
segment is left out, assume neither. The checked covariance is Σ (1 − shareⱼ)·dⱼdⱼᵀ.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.inference import Checked
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import LeastSquaresFit
from rowfit.solvers.problem import Problem
from rowfit.solvers.segments.jackknife import (
    LeftOut,
    left_out,
    products_of_factors,
    regressions_of,
    residual_forms,
)
from rowfit.solvers.segments.runs import has_enough
from rowfit.solvers.solution import Solution

_SORTED_SHARE = 0.9


def segments_left_out(
    factors: Sequence[Factor], solution: Solution, problem: Problem, first_stage: bool = False
) -> LeftOut:
    """Return the effect of leaving out each segment, on the estimate or on its `first_stage`."""
    fit = solution.part(LeastSquaresFit)
    assert fit is not None
    whole = fit.factor
    residuals = residual_forms(solution, whole.origin, problem)
    regression = regressions_of(solution, whole.origin, residuals, problem)[first_stage]
    shares = np.array([factor.weight / whole.weight for factor in factors])
    products = products_of_factors(factors, whole)
    return left_out(regression, products, shares if problem.ridge else None)


def jackknife_root(moves: Floats, factors: Sequence[Factor], whole: Factor) -> Floats:
    """Return a root of the covariance for each target, from the moves of these segments."""
    shares = np.array([factor.weight for factor in factors]) / whole.weight
    return np.asarray(moves.T * np.sqrt((1 - shares) / shares.sum()))


def checked_by_jackknife(
    factors: Sequence[Factor], solution: Solution, problem: Problem, is_shuffled: bool = False
) -> Checked | None:
    """Return the checked variances, or None while the segments are too few."""
    rows, fit = np.array([factor.rows for factor in factors]), solution.part(LeastSquaresFit)
    if not has_enough(rows) or fit is None or fit.noise_variance is None:
        return None
    whole = fit.factor
    with np.errstate(all="ignore"):
        try:
            left = segments_left_out(factors, solution, problem)
        except np.linalg.LinAlgError:
            return None
        unseen = np.sqrt(fit.noise_variance)[:, None, None] * left.unseen
        root = np.concatenate([jackknife_root(left.moves, factors, whole), unseen], axis=2)
        means = np.array([(f.origin - whole.origin) + f.offset for f in factors])
        by_value = sorted_terms(means[:, : problem.features], rows, whole, problem)
        variances = (root**2).sum(axis=2).T
    # Rows that are read in random order do not come sorted, whatever their source is.
    by_value = () if is_shuffled else by_value
    return Checked(variances, freedom_of(left.shares), len(rows), by_value, root)


def freedom_of(shares: Floats) -> Floats:
    """Return the degrees of freedom of each term's checked variance, by Satterthwaite's rule."""
    squares = (shares**2).sum(axis=0)
    freedom: Floats = shares.sum(axis=0) ** 2 / np.where(squares > 0, squares, np.inf) - 1
    return np.maximum(freedom, 0.0)


def sorted_terms(means: Floats, rows: Floats, whole: Factor, problem: Problem) -> tuple[int, ...]:
    """Return the terms whose values vary nearly only between the segments, and not within them."""
    between = rows @ (means - rows @ means / rows.sum()) ** 2 / rows.sum()
    total = (whole.R[:, : problem.features] ** 2).sum(axis=0) / whole.weight
    features = np.flatnonzero((between > _SORTED_SHARE * total) & (total > 0))
    return tuple((features + problem.intercept).tolist()) if rows.sum() >= 4 * len(rows) else ()
