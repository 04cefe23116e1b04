"""From bread and summed scores to a sandwich covariance, by statsmodels' conventions."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.linalg import blas
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Covariance, Notice, Solution

_FEW_CLUSTERS = 30
_NO_RESIDUAL = 1e-6

_FEW = Notice("With 30 clusters or fewer, the errors are rough and no accuracy rule fires.")
_LONE_ROWS = (
    "No standard error for {terms}: a row that the fit passes through exactly, such as the only "
    "row of a level, shows nothing of its own noise."
)
_INDEFINITE = Notice(
    "The two-way covariance had negative variances, so its negative eigenvalues were set to zero."
)


def without_errors(solution: Solution, *notices: Notice) -> Solution:
    warnings = (*solution.warnings, *notices)
    return replace(
        solution, covariance=None, squared_errors=None, inference=None, warnings=warnings
    )


def sandwiched(
    solution: Solution,
    meats: Sequence[Floats],
    clusters: Sequence[int],
    rows: int,
    problem: Problem,
    correction: float | None = None,
) -> Solution:
    """Return `solution` with the sandwich as its covariance.

    Each of `meats` is whitened scores, targets × any × rank: of the rows, or of each grouping.
    A `correction` takes the place of the usual ones for a small sample.
    """
    assert solution.bread is not None
    if not solution.bread.root.size:
        return solution
    if solution.degrees_of_freedom <= 0:
        return without_errors(solution)
    root, freedom, notices = solution.bread.root, solution.degrees_of_freedom, []
    if clusters and min(clusters) < 2:
        return without_errors(solution, Notice("Clustered errors need two clusters."))
    used = (solution.rank or 0) if problem.forgetting < 1 else rows - freedom
    spent = (freedom + used) / freedom
    corrections = [spent * g / (g - 1) * (rows - 1) / rows for g in clusters]
    corrections = corrections or [spent if problem.family.is_least_squares else 1.0]
    corrections = corrections if correction is None else [correction] * len(corrections)
    with np.errstate(over="ignore", invalid="ignore"):
        triangles = [np.array(list(map(blas.triangle, meat))) for meat in meats]
        lone = _lone_terms(solution, problem) if clusters else ()
        if not clusters:
            triangles[0], lone = _filled(triangles[0], root)
        halves = [np.sqrt(c) * root @ T.mT for c, T in zip(corrections, triangles, strict=True)]
    half, ones = np.concatenate(halves[:2], axis=-1), np.ones(problem.targets)
    covariance = Covariance(half, ones, minus=halves[2] if len(halves) == 3 else None)
    if (covariance.variances() < 0).any():
        covariance, notices = covariance.clipped(), [_INDEFINITE]
    few = bool(clusters) and min(clusters) <= _FEW_CLUSTERS
    notices += [_FEW] if few else []
    notices += [Notice(_LONE_ROWS, lone)] if lone else []
    return replace(
        solution,
        warnings=(*solution.warnings, *notices),
        covariance=covariance,
        squared_errors=covariance.variances(),
        no_error=lone,
        inference=solution.inference and "normal",
        clusters=min(clusters, default=None),
        unsettled=solution.unsettled or few,
    )


def _filled(triangles: Floats, root: Floats) -> tuple[Floats, tuple[int, ...]]:
    """Return the meat, with the mean residual's size in each direction that has no residual at
    all; and the terms that rest on those directions. Such a row has a leverage of 1."""
    lone = np.zeros(root.shape[-2], np.bool_)
    for t, T in enumerate(triangles):
        size = np.sqrt((T**2).sum() / max(1, len(T)))
        if not (0 < size < np.inf and np.abs(np.diag(T)).min() < 1e3 * _NO_RESIDUAL * size):
            continue
        _, singular, directions = np.linalg.svd(T)
        empty = directions[singular < _NO_RESIDUAL * np.median(singular)]
        lone |= (
            (((root @ empty.T) ** 2).sum(-1) > 1e-6 * (root**2).sum(-1))
            .reshape(-1, len(lone))
            .any(0)
        )
        triangles[t] = blas.qr_append(T, size * empty)
    return triangles, tuple(np.flatnonzero(lone).tolist())


def _lone_terms(solution: Solution, problem: Problem) -> tuple[int, ...]:
    """Return the indicators that are 1 in a single row. Clustered scores cannot show those."""
    if (factor := solution.factor) is None:
        return ()
    share = factor.mean[: problem.features]
    scatter = (factor.R[:, : problem.features] ** 2).sum(axis=0) / factor.weight
    lone = np.isclose(share * factor.rows, 1) & np.isclose(scatter, share * (1 - share), atol=0)
    shown = lone[: problem.features - problem.instruments]
    return tuple((np.flatnonzero(shown) + problem.intercept).tolist())
