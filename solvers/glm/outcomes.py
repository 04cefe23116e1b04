"""Find the absorbed levels whose outcome never varies: all zeros, or for two classes all ones.

Leaving out their rows can make a level of another effect constant too. So with two classes and
several effects the outcomes are counted again, a pass at a time, until no new level turns up.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.lazy import lazy
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import SummingPass
from rowfit.solvers.accumulators.keyed import Keyed, levels_of, summed_by
from rowfit.solvers.problem import Problem

ABOVE, BELOW, _LIMIT = range(3)
_MOST_RECOUNTS = 100
_WEAKER = 1 / 16
"""Scales the limit of each recount, so that levels found earlier decide a row's sign."""


@dataclass(frozen=True, eq=False)
class Outcomes(Stored, name="level_outcomes"):
    """Sums of the target in each absorbed level, to find the levels whose outcome never varies.

    Such a level, with all zeros for example, has an infinite effect.
    """

    levels: tuple[Keyed, ...]
    """For each effect, by level: Σ w·b; Σ w·(1 − b), or with no upper bound Σ w; and the limit
    that a recount has found, or 0."""
    recounts: int = 0
    settled: bool = False
    """Whether the last recount found no new constant level."""
    has_rows_left: bool = True
    """Whether the last recount found any row outside the constant levels."""

    @staticmethod
    def none(problem: Problem) -> Outcomes:
        return Outcomes(tuple(Keyed.none(len(columns), 3) for columns in problem.effects))

    @staticmethod
    def of(batch: Batch, problem: Problem) -> Outcomes:
        if not len(batch):
            return Outcomes.none(problem)
        b, w = batch.b[:, 0], 1.0 if batch.weights is None else batch.weights
        above, below = w * b, w * (1 - b * problem.family.has_classes)
        levels = []
        for keys, of_row in (levels_of(batch, columns) for columns in problem.effects):
            sums = [summed_by(of_row, above), summed_by(of_row, below), np.zeros(len(keys))]
            levels.append(Keyed.of(keys, np.column_stack(sums)))
        return Outcomes(tuple(levels))

    def merge(self, other: Outcomes) -> Outcomes:
        return Outcomes(tuple(map(Keyed.merge, self.levels, other.levels)))

    def swapped(self) -> Outcomes:
        """Return the outcomes after the two classes have changed sides."""
        columns = [BELOW, ABOVE, _LIMIT]
        return Outcomes(tuple(t.with_values(t.values[:, columns] * [1, 1, 0]) for t in self.levels))

    @property
    def nbytes(self) -> int:
        return sum(table.nbytes for table in self.levels)

    @lazy
    def limits(self) -> tuple[Floats, ...]:
        """Return, for each effect and level, 0 if its outcome varies, and else a nonzero number.

        That number has the sign of the level's infinite effect. It is smaller for a level that only
        a later recount found.
        """
        return tuple(_signs(table.values) + table.values[:, _LIMIT] for table in self.levels)

    @property
    def has_varying_levels(self) -> bool:
        return self.has_rows_left and all(not limits.all() for limits in self.limits)

    def varying_rows(self, batch: Batch, problem: Problem) -> tuple[Batch, list[Ints]]:
        """Return the rows that lie in no constant level, and their places in each effect."""
        places = list(map(Keyed.places, self.levels, [batch] * len(self.levels), problem.effects))
        constant = np.logical_or.reduce(list(map(np.take, self.limits, places)))
        if not constant.any():
            return batch, places
        return batch[~constant], [at[~constant] for at in places]

    def wants_recount(self, problem: Problem) -> bool:
        may_spread = problem.family.has_classes and len(self.levels) > 1
        is_open = not self.settled and self.recounts < _MOST_RECOUNTS
        return may_spread and is_open and any(map(np.any, self.limits))

    def after_recount(self, remaining: Outcomes) -> Outcomes:
        """Return the outcomes with the levels marked that are constant in the `remaining` rows.

        Those are the rows outside the levels already known to be constant.
        """
        if not len(remaining.levels[0]):
            return replace(self, has_rows_left=False)
        levels, settled = [], True
        for table, counted in zip(self.levels, remaining.levels, strict=True):
            values, signs = table.values.copy(), _signs(counted.values)
            values[table.find(counted.keys), _LIMIT] = signs * _WEAKER ** (self.recounts + 1)
            levels.append(table.with_values(values))
            settled = settled and not signs.any()
        return replace(self, levels=tuple(levels), recounts=self.recounts + 1, settled=settled)


def _signs(sums: Floats) -> Floats:
    return np.asarray(1.0 * (sums[:, BELOW] == 0) - (sums[:, ABOVE] == 0))


@dataclass(frozen=True)
class OutcomePass(SummingPass[Outcomes]):
    """Counts the outcomes of the rows that lie in no level known to be constant."""

    problem: Problem
    known: Outcomes

    def over(self, batch: Batch) -> Outcomes:
        return Outcomes.of(self.known.varying_rows(batch, self.problem)[0], self.problem)

    def combine(self, first: Outcomes, second: Outcomes) -> Outcomes:
        return first.merge(second)
