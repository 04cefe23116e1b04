"""The jackknife over clusters, CRV3 (MacKinnon, Nielsen and Webb 2023).

With dⱼ the move of the estimate when cluster j is left out, the covariance is (G − 1)/G · Σ dⱼdⱼᵀ.
For least squares the moves are exact. Under a likelihood each is one Newton step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Floats, Ints
from rowfit.core.stored import Stored
from rowfit.solvers.accumulators.products import unpacked
from rowfit.solvers.accumulators.scores import ScoreSums
from rowfit.solvers.inference import Covariance
from rowfit.solvers.linalg import blas
from rowfit.solvers.problem import Problem
from rowfit.solvers.segments.jackknife import Regression, left_out, regressions_of
from rowfit.solvers.solution import Solution

MAX_NUMBERS = 50_000_000
"""The most that the clusters' products may hold during a pass."""


@dataclass(frozen=True)
class Moves(Stored, name="cluster_moves"):
    """The changes dⱼ in the estimate when each cluster is left out."""

    rows: Floats
    """A matrix whose Gram matrix is Σ dⱼdⱼᵀ. Its columns are the terms of each target, and then
    of each first stage."""
    confined: Ints
    """The terms that rest on one cluster, and so have no estimate without it."""

    @staticmethod
    def none(problem: Problem) -> Moves:
        width = (problem.targets + problem.instrumented) * problem.terms
        return Moves(np.empty((0, width)), np.empty(0, np.int64))

    def covariances(self, clusters: int, problem: Problem) -> list[Covariance]:
        """Return the covariance of the estimate, and that of the first stages."""
        equations = problem.targets + problem.instrumented
        roots = self.rows.reshape(len(self.rows), equations, problem.terms).transpose(1, 2, 0)
        parts = np.split(roots, [problem.targets])
        return [Covariance(root, np.full(len(root), 1 - 1 / clusters)) for root in parts]


def moves_of(
    products: ScoreSums,
    residuals: Floats | None,
    solution: Solution,
    origin: Floats,
    problem: Problem,
) -> Moves:
    """Return the estimate's move when each cluster is left out, from the clusters' products.

    With `residuals`, the residuals' linear forms, the products are of [1, a, b]. With None, they
    are of [1, a, any crossing levels, the residuals].
    """
    grams = unpacked(products.rows)
    grams = np.concatenate([grams, grams.sum(axis=0, keepdims=True)])
    size, equations, crossing = grams.shape[1], problem.targets + problem.instrumented, slice(0)
    if residuals is None:
        residuals, crossing = np.eye(size)[:, -equations:], slice(1 + problem.features, -equations)
    values, vectors = np.linalg.eigh(grams[-1, crossing, crossing])
    levels = np.eye(size)[:, crossing] @ (
        vectors[:, values > 1e-9] / np.sqrt(values[values > 1e-9])
    )
    regressions = regressions_of(solution, origin, residuals, problem)
    with np.errstate(all="ignore"):
        try:
            results = [
                left_out(_beside(regression, levels), lambda left, right: left.T @ grams @ right)
                for regression in regressions
            ]
        except np.linalg.LinAlgError:
            return replace(Moves.none(problem), rows=np.zeros((1, equations * problem.terms)))
        moves = np.concatenate([each.moves for each in results], axis=2).mT
        variances, unseen = (regressions[0].root ** 2).sum(axis=1), (results[0].unseen ** 2).sum(1)
    rows = np.nan_to_num(moves.reshape(len(moves), equations * problem.terms))
    rows = blas.triangle(rows) if len(rows) > rows.shape[1] > 0 else rows
    return Moves(rows, np.flatnonzero(unseen > 1e-6 * variances))


def _beside(regression: Regression, levels: Floats) -> Regression:
    """Return the regression with further orthonormal terms, whose coefficients are not shown."""

    def wider(form: Floats | None) -> Floats | None:
        return None if form is None else np.hstack([form, levels])

    return Regression(
        np.pad(regression.root, ((0, 0), (0, levels.shape[1]))),
        np.hstack([regression.regressors, levels]),
        regression.residuals,
        wider(regression.instruments),
        wider(regression.projected),
    )
