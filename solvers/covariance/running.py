"""Follow the variances of hc1 through small batches in O(n²), beside the running estimate.

In the coordinates that `root` whitened at the last full solve, the bread is C = I − QᵀQ and the
meat is M = TᵀT + GᵀG, where G has the scores since then. The variances are the diagonal of
root·CMC·rootᵀ, and a batch changes C and M each by as many ranks as it has rows.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.estimators.running import Running
from rowfit.solvers.linalg import blas
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution


@dataclass(frozen=True)
class RunningMeat:
    T: Floats
    G: Floats
    diagonal: Floats
    """The variances before the small-sample correction."""


def followed(before: Solution, after: Solution, batch: Batch, problem: Problem) -> Solution | None:
    """Return `after` with its hc1 variances, updated for `batch` from those of `before`.

    `after` is the classical solution that was updated incrementally from `before`. Return None if
    the variances need a fresh solve.
    """
    if (run := after.part(Running)) is None:
        return None
    if (meat := before.part(RunningMeat) or _start(before, problem)) is None:
        return None
    old, new = np.split(run.Q, [len(run.Q) - len(batch)])
    with np.errstate(over="ignore", invalid="ignore"):
        scores = run.residuals * run.whitened
        moved = new @ meat.T.T @ meat.T + new @ meat.G.T @ meat.G
        rows = np.vstack([new, moved - moved @ old.T @ old, scores - scores @ run.Q.T @ run.Q])
        gain, cross, added = np.split(blas.times_row_major(rows, run.root, transposed=True), 3)
        change = gain * (moved @ new.T @ gain - 2 * cross) + added**2
        diagonal = meat.diagonal + change.sum(axis=0)
    if not np.isfinite(diagonal).all():
        return None
    after = after.with_parts(RunningMeat(meat.T, np.vstack([meat.G, scores]), diagonal))
    return after.with_inference(squared_errors=_correction(after) * diagonal[:, None])


def _start(solution: Solution, problem: Problem) -> RunningMeat | None:
    inference = solution.inference
    if problem.targets > 1 or inference.no_error or solution.unsettled:
        return None
    if inference.covariance is None or inference.bread is None:
        return None
    half = inference.covariance.root[0] / np.sqrt(_correction(solution))
    T = blas.solve_upper(inference.bread.root, half).T
    return RunningMeat(T, T[:0], np.einsum("ij,ij->i", half, half))


def _correction(solution: Solution) -> float:
    assert solution.factor is not None
    return solution.factor.rows / solution.inference.degrees_of_freedom
