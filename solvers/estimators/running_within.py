"""Follow a fit with one absorbed effect through small batches, whatever its number of levels.

New rows add to the scatter within their level: their own scatter, and one row for the gap between
their mean and the level's earlier one. So the factor within levels can be brought up to date from
the levels that a batch touches. The sums by level stay the record: this only tells the trace and
the estimate between solves, and gives up where the rank might change.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.accumulators.keyed import levels_of
from rowfit.solvers.accumulators.level_sums import SUMS, WEIGHT, LevelSums
from rowfit.solvers.effects.scatter import EXPLAINED
from rowfit.solvers.effects.within import Within
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import FollowedEffects
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

_LEAST_LEVELS_A_ROW = 16  # with fewer, a fresh solve is as quick
_CLEAR = 1e-4
"""A column's remainder within levels must keep this share of its norm to be clear of rounding."""


@dataclass(frozen=True)
class RunningWithin:
    """The sums by level behind a solution, and the triangle of the scatter within levels."""

    sums: LevelSums
    R: Floats


@dataclass(frozen=True)
class _LevelMeans:
    """The effects of a single absorbed factor, worked out only for the levels that rows have."""

    sums: LevelSums
    columns: tuple[int, ...]
    x: Floats

    def of(self, batch: Batch) -> Floats:
        (levels,) = self.sums.levels
        table = levels.rows_at(places := levels.places(batch, self.columns))
        with np.errstate(invalid="ignore", divide="ignore"):
            means = self.sums.origin + table[:, SUMS] / table[:, WEIGHT, None]
        effects = means[:, len(self.x) :] - means[:, : len(self.x)] @ self.x
        return np.where(places[:, None] < 0, np.nan, effects)


def followed(before: Solution, sums: LevelSums, batch: Batch, problem: Problem) -> Solution | None:
    """Return `before` updated with `batch`, or None if it needs a fresh solve.

    `sums` must already include the batch.
    """
    if len(problem.effects) > 1 or problem.is_two_stage or problem.is_penalised_afterwards:
        return None
    levels, run = len(sums.levels[0]), before.part(RunningWithin)
    if run is None and (within := before.part(Within)) is not None:
        run = RunningWithin(within.sums, within.factor.R)
    if run is None or before.warnings or levels < _LEAST_LEVELS_A_ROW * len(batch):
        return None
    R = blas.qr_append(run.R, _added_rows(run.sums, batch, problem.effects[0]))
    total, norms = blas.column_norms(sums.factor.R), blas.column_norms(R)
    # A feature that the effect explains fully, as one that is constant in each level, has no term.
    is_absorbed = (norms <= EXPLAINED**0.5 * total) & (np.arange(len(R)) < problem.features)
    shown = blas.triangle(R * ~is_absorbed) if is_absorbed.any() else R
    remainders = np.diag(blas.triangle(R[:, ~is_absorbed]) if is_absorbed.any() else R)
    if not (np.abs(remainders) > _CLEAR * total[~is_absorbed]).all():
        return None
    rows, weight = sums.factor.rows - levels, sums.factor.weight
    factor = replace(Factor.empty(len(R)), rows=rows, weight=weight, R=shown)
    solution = batch_solution(factor, problem)
    effects = _LevelMeans(sums, problem.effects[0], solution.x)
    return solution.with_parts(RunningWithin(sums, R), FollowedEffects(effects.of))


def _added_rows(before: LevelSums, batch: Batch, columns: tuple[int, ...]) -> Floats:
    """Return rows whose scatter is what `batch` adds to the scatter within levels."""
    keys, of_row = levels_of(batch, columns)
    old = before.levels[0].rows_at(before.levels[0].find(keys))
    X = np.column_stack([batch.dense(), batch.b]) - before.origin
    w = np.ones(len(X)) if batch.weights is None else batch.weights
    weights, totals = np.bincount(of_row, w), np.zeros((len(keys), X.shape[1]))
    np.add.at(totals, of_row, w[:, None] * X)
    means, old_weights = totals / weights[:, None], old[:, WEIGHT]
    gaps = means - old[:, SUMS] / np.where(old_weights > 0, old_weights, 1.0)[:, None]
    between = np.sqrt(weights * (old_weights / (weights + old_weights)))[:, None] * gaps
    return np.vstack([np.sqrt(w)[:, None] * (X - means[of_row]), between])
