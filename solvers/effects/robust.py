"""Sandwich errors with absorbed effects, by one more pass and by fixest's conventions.

Singletons do not count, as rows, levels or clusters. With clusters, the tests use t on G − 1, and
an effect that is nested in a cluster takes no degrees of freedom.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.stored import Stored
from rowfit.solvers.accumulators.keyed import Keyed, levels_of
from rowfit.solvers.accumulators.level_sums import LevelSums
from rowfit.solvers.covariance.meat import sandwiched, without_errors
from rowfit.solvers.covariance.scores import ScoreSums, cluster_columns, groupings, score_sums
from rowfit.solvers.effects.linear import Absorbing
from rowfit.solvers.effects.within import within
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import SummingPass, Traits
from rowfit.solvers.solution import Notice, Solution

_SLICE_BYTES = 32 << 20
_STORED_ONLY = (
    "robust errors with absorbed effects take a second pass; fit one stored source or frame into "
    "an empty model, or use the classical covariance"
)


@dataclass(frozen=True)
class RobustState(Stored, name="absorbed_sandwich"):
    inner: Any
    scores: tuple[ScoreSums, ...]
    """Folded. They have no rows unless they were taken at the present estimate."""
    counted: int = 0
    """The levels that take a degree of freedom under clusters."""


@dataclass(frozen=True)
class _Totals:
    scores: tuple[ScoreSums, ...]
    clusters: dict[tuple[int, int], Keyed]
    """By effect and cluster column, while each level has one cluster: its rows, and Σ of a few bits
    of its cluster's hash, and of their squares."""


def _is_nested(table: Keyed) -> bool:
    rows, total, squares = table.values.T
    return bool(((mean := total / rows) * total == squares).all() and (mean % 1 == 0).all())


@dataclass(frozen=True)
class _Scores(SummingPass[_Totals | None]):
    problem: Problem
    centre: Floats
    means: tuple[Keyed, ...]
    """Of the levels that keep a row once singletons are dropped."""
    x: Floats
    residuals: Callable[[Batch], Floats] | None

    def over(self, batch: Batch) -> _Totals | None:
        step = max(1024, _SLICE_BYTES // (8 * self.problem.width))
        parts = (self._over(batch[start : start + step]) for start in range(0, len(batch), step))
        return reduce(self.combine, parts, None)

    def _over(self, batch: Batch) -> _Totals | None:
        n, effects = self.problem.features, self.problem.effects
        places = [own.places(batch, c) for own, c in zip(self.means, effects, strict=True)]
        if not (used := np.logical_and.reduce([at >= 0 for at in places])).any():
            return None
        batch = batch if used.all() else batch[used]
        X = np.column_stack([batch.dense(), batch.b]) - self.centre
        for own, at in zip(self.means, places, strict=True):
            X -= own.values[at[used]]
        errors = X[:, n:] - X[:, :n] @ self.x if self.residuals is None else self.residuals(batch)
        errors *= 1.0 if batch.weights is None else batch.weights[:, None]
        rows, origin = Batch(X[:, :n], X[:, n:]), np.zeros(X.shape[1])
        scores = tuple(score_sums(rows, errors, origin, own, False) for own in groupings(batch))
        tables = {
            (i, j): _cluster_bits(batch, columns, hashes)
            for j, hashes in enumerate(cluster_columns(batch))
            for i, columns in enumerate(effects)
        }
        return _Totals(scores, {key: table for key, table in tables.items() if _is_nested(table)})

    def combine(self, first: _Totals | None, second: _Totals | None) -> _Totals | None:
        if first is None or second is None:
            return first or second
        keys = first.clusters.keys() & second.clusters.keys()
        tables = {key: first.clusters[key].merge(second.clusters[key]) for key in keys}
        return _Totals(tuple(map(ScoreSums.plus, first.scores, second.scores)), tables)


def _cluster_bits(batch: Batch, columns: tuple[int, ...], hashes: Ints) -> Keyed:
    """Twelve bits keep the sums exact."""
    (keys, of_row), bits = levels_of(batch, columns), (hashes >> 20 & 4095).astype(np.float64)
    return Keyed.of(keys, np.column_stack([np.bincount(of_row, bits**k) for k in range(3)]))


@dataclass(frozen=True)
class AbsorbedSandwich(Absorbing[RobustState]):
    inner: Absorbing[Any]

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, needs_estimate=True)

    def _around(self, inner: Any) -> RobustState:
        none = ScoreSums.empty(self.problem.targets * (self.problem.features + 1))
        return RobustState(inner, (none,) * (3 if self.problem.cluster_ways == 2 else 1))

    def start(self) -> RobustState:
        return self._around(self.inner.start())

    def update(self, state: RobustState, batch: Batch) -> RobustState:
        return self._around(self.inner.update(state.inner, batch))

    def merge(self, state: RobustState, part: RobustState) -> RobustState:
        if not self.sums(state).factor.rows:
            return part
        return self._around(self.inner.merge(state.inner, part.inner))

    def recode(self, state: RobustState, change: Recode) -> RobustState:
        return self._around(self.inner.recode(state.inner, change))

    def sums(self, state: RobustState) -> LevelSums:
        return self.inner.sums(state.inner)

    def factor(self, state: RobustState) -> Any:
        return self.inner.factor(state.inner)

    def grown_bytes(self, state: RobustState) -> int:
        return self.inner.grown_bytes(state.inner) + sum(own.rows.nbytes for own in state.scores)

    def stream_refusal(self, state: RobustState) -> str | None:
        own = None if len(state.scores[0].rows) else _STORED_ONLY
        return self.inner.stream_refusal(state.inner) or own

    def next_pass(self, state: RobustState) -> SummingPass[Any] | None:
        if (wanted := self.inner.next_pass(state.inner)) is not None or len(state.scores[0].rows):
            return wanted
        if (solution := self.inner.solution(state.inner)).bread is None:
            return None
        left = within(sums := self.sums(state), self.problem)
        means = tuple(
            Keyed.of(own.keys[~gone], values[~gone])
            for own, values, gone in zip(sums.levels, left.means, left.emptied, strict=True)
        )
        return _Scores(
            self.problem, left.centre, means, solution.x, self.inner.residuals(state.inner)
        )

    def after_pass(self, state: RobustState, total: Any) -> RobustState:
        if not (total is None or isinstance(total, _Totals)):
            return self._around(self.inner.after_pass(state.inner, total))
        total = total or _Totals(state.scores, {})
        nested = {effect for (effect, _), table in total.clusters.items() if _is_nested(table)}
        emptied = within(self.sums(state), self.problem).emptied
        levels = (int((~gone).sum()) - 1 for i, gone in enumerate(emptied) if i not in nested)
        scores = tuple(replace(own, rows=np.nan_to_num(own.rows)).fold() for own in total.scores)
        return RobustState(state.inner, scores, max(0, 1 + sum(levels)))

    def solution(self, state: RobustState) -> Solution:
        solution, problem = self.inner.solution(state.inner), self.problem
        if (bread := solution.bread) is None:
            return without_errors(solution)
        if not len(state.scores[0].rows):
            return without_errors(
                solution, Notice(f"There are no standard errors: {_STORED_ONLY}.")
            )
        rows, n = self.sums(state).factor.rows - (solution.singletons or 0), problem.features
        freedom, counts = solution.degrees_of_freedom, [own.clusters for own in state.scores]
        correction = rows / max(freedom, 1)
        if problem.cluster_ways:
            spent, freedom = (solution.rank or 0) + state.counted, min(counts) - 1
            correction = (rows - 1) / max(1, rows - spent) * min(counts) / max(1, freedom)
        whitening = bread.whitening(np.zeros(n), False)
        meats = [
            own.rows.reshape(-1, problem.targets, n + 1).swapaxes(0, 1) @ whitening
            for own in state.scores
        ]
        clusters = counts if problem.cluster_ways else []
        found = sandwiched(solution, meats, clusters, rows, problem, correction)
        return replace(
            found, inference=found.inference and solution.inference, test_freedom=freedom
        )
