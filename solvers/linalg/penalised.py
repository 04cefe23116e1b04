"""Lasso, elastic net and the choice of a ridge, all from a factor: no row is read again.

The objective is ‖Ax − b‖² + ridge·‖x‖² + l1·‖x‖₁, never on the intercept.
"""

from __future__ import annotations

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import DivergedError
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import design_root
from rowfit.solvers.problem import Problem


def profiled(factor: Factor, problem: Problem) -> tuple[Floats, Floats]:
    """Return a small A and b with the same least-squares slopes, any intercept profiled out."""
    T = factor.R if problem.intercept else design_root(factor, problem)
    return T[:, : problem.features], T[:, problem.features :]


def gcv_ridge(factor: Factor, problem: Problem) -> float:
    """The ridge that minimises generalised cross-validation, rss/(rows − tr H)²."""
    from scipy.optimize import minimize_scalar  # slow to load

    A, b = profiled(factor, problem)
    if not A.any():
        return 0.0
    U, singular, _ = np.linalg.svd(A, full_matrices=False)
    top = singular[0]
    b = b / (np.abs(b).max() or 1.0)
    squares, seen = (singular / top) ** 2, U.T @ b
    unexplained, explained = ((b - U @ seen) ** 2).sum(), (seen**2).sum(axis=1)

    def score(log_ridge: float) -> float:
        left = 1 / (1 + squares / np.exp(log_ridge))
        freedom = factor.rows - problem.intercept - (1 - left).sum()
        return float((unexplained + left**2 @ explained) / max(freedom, 1e-8) ** 2)

    smallest = squares[squares > 1e-26].min()
    grid = np.linspace(np.log(smallest) - 18, 9, 400)
    best = int(np.argmin([score(point) for point in grid]))
    bounds = (grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)])
    minimum = minimize_scalar(score, bounds=bounds, method="bounded", options={"xatol": 1e-8})
    return min(1e100, float(np.exp(minimum.x)) * float(top) * float(top))


def elastic_net(factor: Factor, problem: Problem, l1: float) -> Floats:
    """The minimiser, terms × targets, with exact zeros. The ridge is the problem's."""
    A, b = profiled(factor, problem)
    each = np.ones(problem.features)
    return with_intercept(lasso(A, b, problem.ridge * each, l1 * each), factor, problem)


def lasso(A: Floats, b: Floats, ridge: Floats, l1: Floats) -> Floats:
    """Minimise ‖Ax − b‖² + Σ ridgeⱼxⱼ² + Σ l1ⱼ|xⱼ|, for each column of b."""
    if ridge.any():
        A, b = np.vstack([A, np.diag(np.sqrt(ridge))]), np.pad(b, ((0, len(ridge)), (0, 0)))
    scale = blas.column_norms(A)
    scale[scale == 0] = 1.0
    with np.errstate(over="ignore"):
        bounds = l1 / 2 / scale
    x = np.column_stack([_active_set(A / scale, target, bounds) for target in b.T])
    return x / scale[:, None]


def with_intercept(slopes: Floats, factor: Factor, problem: Problem) -> Floats:
    if not problem.intercept:
        return slopes
    mean, n = factor.mean, problem.features
    return np.vstack([mean[n:] - mean[:n] @ slopes, slopes])


def _active_set(A: Floats, b: Floats, bounds: Floats) -> Floats:
    """Minimise ½‖Ax − b‖² + Σ boundsⱼ|xⱼ|, for unit columns.

    With the signs of x fixed, the problem is least squares. Go towards that solution as far as the
    signs hold; once there, let in the column that most breaks its optimality condition.
    """
    x, signs = np.zeros(A.shape[1]), np.zeros(A.shape[1])
    slack = 1e-12 * float(np.linalg.norm(b))
    for _ in range(50 * len(x) + 50):
        active = np.flatnonzero(signs)
        if len(active):
            # The tiny ridge only bounds the step where active columns are collinear.
            R = blas.qr_append(1e-9 * np.eye(len(active)), A[:, active])
            pull = A[:, active].T @ (b - A @ x) - bounds[active] * signs[active]
            blas.whiten(half := pull[None].copy(), R)
            step = blas.solve_upper(R, half.T)[:, 0]
            closing = step * signs[active] < 0
            reach = np.where(closing, -x[active] / np.where(closing, step, 1.0), np.inf)
            x[active] += min(1.0, reach.min()) * step
            if reach.min() < 1:
                x[active[reach.argmin()]] = signs[active[reach.argmin()]] = 0.0
                continue
        correlation = A.T @ (b - A @ x)
        excess = np.where(signs == 0, np.abs(correlation) - bounds, 0.0)
        if not len(x) or excess.max() <= slack:
            return x
        signs[excess.argmax()] = np.sign(correlation[excess.argmax()])
    raise DivergedError("the lasso did not settle on these columns; add a small ridge")
