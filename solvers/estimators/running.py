"""Follow a wide least-squares solution through small batches in O(n²), by Woodbury's identity.

With root·rootᵀ the inverse at the last full solve, the inverse now is root·(I − QᵀQ)·rootᵀ, and
each row adds a row to Q. Nothing of size n² is written. The factor stays the record: this only
tells the trace and the estimate between solves, and gives up before its rounding could show.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.estimators.least_squares import lazy_checks
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import LeastSquaresFit
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

_LEAST_TERMS = 200  # below this a fresh solve is as quick
_MOST_SHRINKAGE = 100.0
_MOST_CANCELLATION = 1e6


@dataclass(frozen=True)
class Running:
    """The state of the Woodbury updates. The first five fields are from the last full solve."""

    root: Floats
    centre: Floats
    weight: float
    slopes: Floats
    first_diagonal: Floats
    Q: Floats
    step: Floats
    """x has moved by root·step."""
    diagonal: Floats
    objective: Floats
    whitened: Floats
    """The latest batch's weighted rows, times `root`."""
    residuals: Floats
    """That batch's weighted residuals, at the estimate that it led to."""


def followed(before: Solution, factor: Factor, batch: Batch, problem: Problem) -> Solution | None:
    """Return `before` updated with `batch`, or None if it is time to solve afresh.

    `factor` must already include the batch.
    """
    n, first = problem.terms, int(problem.intercept)
    if n < _LEAST_TERMS or 8 * len(batch) > n:
        return None
    run = before.part(Running) or _start(before, problem)
    if run is None or 2 * (len(run.Q) + len(batch)) > n:
        return None
    root, roots = run.root, np.ones(1) if batch.weights is None else np.sqrt(batch.weights)
    A, b = batch.dense() - run.centre[: n - first], batch.b - run.centre[n - first :]
    with np.errstate(all="ignore"):
        F = A * roots[:, None]
        rough = np.abs(F) @ np.sqrt(run.first_diagonal[first:])
        F = blas.times_row_major(np.pad(F, ((0, 0), (first, 0))), root)
        if first:  # the mean row whitens to the first unit vector
            F[:, 0] += roots / np.sqrt(run.weight)
        P = F - (F @ run.Q.T) @ run.Q
        if (C := blas.cholesky(np.triu(P @ F.T) + np.eye(len(F)))) is None:
            return None
        Q = np.ascontiguousarray(P.T)
        blas.whiten(Q, C)
        at_last_solve = roots[:, None] * (b - A @ run.slopes)
        surprise = np.array((at_last_solve - F @ run.step).T, order="C")
        blas.whiten(surprise, C)
        gain = blas.times_row_major(Q.T, root, transposed=True).T
        diagonal = run.diagonal - np.einsum("ij,ij->i", gain, gain)
        trusted = (_MOST_SHRINKAGE * diagonal > run.first_diagonal).all()
        if not (trusted and (rough <= _MOST_CANCELLATION * np.linalg.norm(F, axis=1)).all()):
            return None
        x, objective = before.x + gain @ surprise.T, run.objective + (surprise**2).sum(axis=1)
        penalty = problem.ridge_penalty()
        freedom = factor.rows - n + float(penalty @ diagonal)
        noise = (objective - penalty @ x**2) / freedom
    step = run.step + Q @ surprise.T
    run = replace(
        run,
        Q=np.vstack([run.Q, Q.T]),
        diagonal=diagonal,
        step=step,
        objective=objective,
        whitened=F,
        residuals=at_last_solve - F @ step,
    )
    inference = replace(
        lazy_checks(x, factor, problem),
        degrees_of_freedom=freedom,
        squared_errors=diagonal[:, None] * noise,
    )
    return Solution(x, inference, n, parts=(LeastSquaresFit(factor, noise), run))


def _start(solution: Solution, problem: Problem) -> Running | None:
    bread, factor, noise = solution.inference.bread, solution.factor, solution.noise_variance
    if bread is None or factor is None or noise is None or solution.aliased:
        return None
    if solution.rank != problem.terms or np.tril(bread.root, -1).any():
        return None
    x, n = solution.x, problem.terms
    diagonal = np.einsum("ij,ij->i", bread.root, bread.root)
    return Running(
        np.ascontiguousarray(bread.root),
        factor.mean if problem.intercept else np.zeros(problem.width),
        factor.weight,
        x[problem.intercept :],
        diagonal,
        np.empty((0, n)),
        np.zeros_like(x),
        diagonal,
        noise * solution.inference.degrees_of_freedom + problem.ridge_penalty() @ x**2,
        np.empty((0, n)),
        x[:0],
    )
