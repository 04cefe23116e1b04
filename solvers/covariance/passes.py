"""The passes over a stored source that make robust errors exact."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import reduce

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.solvers.abilities import SummingPass
from rowfit.solvers.accumulators.keyed import Keyed, levels_of
from rowfit.solvers.accumulators.products import product_sums
from rowfit.solvers.accumulators.scores import (
    ScoreSums,
    Sums,
    added,
    cluster_columns,
    faded,
    groupings,
    score_sums,
)
from rowfit.solvers.covariance.lone_rows import LoneRows
from rowfit.solvers.covariance.scoring import ScoredRows, Scoring
from rowfit.solvers.effects.demeaning import CrossingLevels


@dataclass(frozen=True)
class ScoreTotals:
    """The result of a `ScorePass` over some rows."""

    rows: int = 0
    scores: Sums = ()
    """Empty while no row has counted."""
    lone_rows: tuple[Batch, ...] = ()
    nesting: dict[tuple[int, int], Keyed] = field(default_factory=dict)
    """Evidence of nesting, by (effect, cluster column): the tables from `_cluster_bits`. An
    entry is dropped once a slice shows a level in two clusters."""

    def nested_effects(self) -> list[int]:
        """Return the effects whose levels each lie in one cluster."""
        return sorted({effect for (effect, _), table in self.nesting.items() if _is_nested(table)})


@dataclass(frozen=True)
class ScorePass(SummingPass[ScoreTotals]):
    """Sums the scores at one estimate, by row or by cluster."""

    scoring: Scoring
    lone: LoneRows | None

    def over(self, batch: Batch) -> ScoreTotals:
        parts = map(
            self._of_slice, self.scoring.slices(aged(batch, self.scoring.problem.forgetting))
        )
        return replace(reduce(self.combine, parts, ScoreTotals()), rows=len(batch))

    def _of_slice(self, scored: ScoredRows) -> ScoreTotals:
        problem, rows, origin = self.scoring.problem, scored.rows, self.scoring.origin
        joint = problem.family.target == "classes"
        with np.errstate(over="ignore", invalid="ignore"):
            residuals = scored.weighted_residuals
            scores = [score_sums(rows, residuals, origin, each, joint) for each in groupings(rows)]
        tables = {
            (i, j): _cluster_bits(rows, columns, hashes)
            for j, hashes in enumerate(cluster_columns(rows))
            for i, columns in enumerate(problem.effects)
        }
        nesting = {key: table for key, table in tables.items() if _is_nested(table)}
        lone = () if self.lone is None else (self.lone.kept_of(scored),)
        return ScoreTotals(0, tuple(scores), tuple(filter(len, lone)), nesting)

    def combine(self, first: ScoreTotals, second: ScoreTotals) -> ScoreTotals:
        rows = first.rows + second.rows
        if not (first.scores and second.scores):
            return replace(first if first.scores else second, rows=rows)
        earlier = faded(first.scores, self.scoring.problem.forgetting**second.rows)
        keys = first.nesting.keys() & second.nesting.keys()
        nesting = {key: first.nesting[key].merge(second.nesting[key]) for key in keys}
        lone = first.lone_rows + second.lone_rows
        return ScoreTotals(rows, added(earlier, second.scores), lone, nesting)


@dataclass(frozen=True)
class ProductPass(SummingPass[ScoreSums | None]):
    """Sums each cluster's products of [1, terms, crossing levels, working residuals].

    Their weights are the Hessian's, so they give the estimate without that cluster.
    """

    scoring: Scoring
    crossing: CrossingLevels | None

    def over(self, batch: Batch) -> ScoreSums | None:
        more = 0 if self.crossing is None else self.crossing.width
        return reduce(self.combine, map(self._of_slice, self.scoring.slices(batch, more)), None)

    def _of_slice(self, scored: ScoredRows) -> ScoreSums:
        problem, rows = self.scoring.problem, scored.rows
        weights = scored.curvatures(problem)
        rows = replace(rows, b=scored.weighted_residuals / weights[:, None], weights=weights)
        if self.crossing is not None:
            rows = replace(rows, A=np.hstack([rows.dense(), self.crossing.values(rows)]))
        origin = np.zeros(rows.A.shape[1] + rows.b.shape[1])
        origin[: problem.features] = self.scoring.origin[: problem.features]
        with np.errstate(over="ignore", invalid="ignore"):
            return product_sums(rows, origin, groupings(rows)[0])

    def combine(self, first: ScoreSums | None, second: ScoreSums | None) -> ScoreSums | None:
        return first.merge(second) if first and second else first or second


def aged(batch: Batch, forgetting: float) -> Batch:
    """Return the rows with their weights as forgetting leaves them at the batch's end."""
    if forgetting == 1:
        return batch
    ages: Floats = np.maximum(forgetting ** np.arange(len(batch) - 1.0, -1, -1), 1e-150)
    return replace(batch, weights=ages if batch.weights is None else ages * batch.weights)


def _is_nested(table: Keyed) -> bool:
    """Whether each level lies in one cluster: its hash bits in `table` have zero variance."""
    rows, total, squares = table.values.T
    return bool(((mean := total / rows) * total == squares).all() and (mean % 1 == 0).all())


def _cluster_bits(batch: Batch, columns: tuple[int, ...], hashes: Ints) -> Keyed:
    """Return for each level its rows, and the sum and sum of squares of its rows' cluster hashes.

    Only twelve bits of each hash are used, so that the sums are exact in floats.
    """
    (keys, of_row), bits = levels_of(batch, columns), (hashes >> 20 & 4095).astype(np.float64)
    return Keyed.of(keys, np.column_stack([np.bincount(of_row, bits**k) for k in range(3)]))
