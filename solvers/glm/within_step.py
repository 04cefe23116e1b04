"""The Newton subproblem with absorbed effects: weighted least squares within levels."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from itertools import combinations

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.accumulators.level_sums import SUMS, WEIGHT, LevelSums
from rowfit.solvers.effects.within import within
from rowfit.solvers.families import Poisson, Reach
from rowfit.solvers.glm.linearised import Linearised
from rowfit.solvers.glm.newton import Subproblem
from rowfit.solvers.glm.outcomes import ABOVE, Outcomes
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares


@dataclass(frozen=True)
class WithinStep(Subproblem[LevelSums]):
    outcomes: Outcomes
    """The levels' outcomes. A point lists the absorbed levels in the same order."""

    def effects_in(self, point: Floats) -> list[Floats]:
        """Return the part of a point that belongs to each effect."""
        ends = self.problem.terms + np.cumsum([0, *map(len, self.outcomes.levels)])
        return np.split(point, ends[:-1])[1:]

    def predictor(self, batch: Batch) -> tuple[Batch, Callable[[Floats], Floats]]:
        rows, places = self.outcomes.varying_rows(batch, self.problem)

        def times(point: Floats) -> Floats:
            effects: Floats = reduce(np.add, map(np.take, self.effects_in(point), places))
            return rows.times(point[: self.problem.terms], False) + effects[:, None]

        return rows, times

    def empty(self) -> LevelSums:
        return LevelSums.none(self.problem)

    def add(
        self, sums: LevelSums, batch: Batch, scores: Floats, reach: Reach, observed: bool = False
    ) -> LevelSums:
        rows = self.problem.smooth.working_rows(batch, scores, reach, observed)
        return sums.add(replace(rows, spellings=None), self.problem)

    def merge(self, first: LevelSums, second: LevelSums) -> LevelSums:
        return first.merge(second, self.problem)

    def weight(self, sums: LevelSums) -> float:
        return sums.factor.weight

    def fit(self, factor: Factor) -> LeastSquares:
        """Return the slopes for a factor of rows within levels, under any ridge."""
        return Linearised(self.problem).solve(factor, self.problem.ridge_penalty())

    def minimiser(self, sums: LevelSums) -> Floats:
        left = within(sums, self.problem)
        x, levels = Linearised(self.problem).minimiser(left.factor), self.outcomes.levels
        places = list(map(Keyed.find, sums.levels, (table.keys for table in levels)))
        both = zip(left.effects(x), places, strict=True)
        effects = [np.append(values, 0.0)[at] for values, at in both]
        if isinstance(self.problem.family, Poisson):
            # Where a level's counts are r times their fitted sum, Newton's step moves its scores
            # by r − 1, and the right move is log r. Tiny counts would take dozens of passes.
            finest = int(np.argmax(list(map(len, effects))))
            fitted = np.append(sums.levels[finest].values[:, WEIGHT], 1.0)[places[finest]]
            ratios = levels[finest].values[:, ABOVE] / fitted
            ratios = np.where((ratios > 0) & (ratios < 1), ratios, 1.0)
            effects[finest] += np.log(ratios) - (ratios - 1)
        return np.vstack([x, np.concatenate(effects)[:, None]])

    def curvature(self, sums: LevelSums, step: Floats) -> float:
        """Return Σ w·(the change of each row's score)², from the sums by level and by pair."""
        slopes, total = np.append(step[: self.problem.terms, 0], 0.0), sums.factor
        both = zip(self.effects_in(step), self.outcomes.levels, sums.levels, strict=True)
        effects = [values[known.find(table.keys), 0] for values, known, table in both]
        # The slopes' part is taken about the mean row, and the effects' parts about their means.
        means = [
            table.values[:, WEIGHT] @ values / total.weight
            for table, values in zip(sums.levels, effects, strict=True)
        ]
        effects = [values - mean for values, mean in zip(effects, means, strict=True)]
        squares = ((total.R @ slopes) ** 2).sum()
        squares += total.weight * (total.mean @ slopes + sum(means)) ** 2
        for table, values in zip(sums.levels, effects, strict=True):
            squares += table.values[:, WEIGHT] @ values**2
            squares += 2 * values @ (table.values[:, SUMS] @ slopes)
        for pairs, (one, other) in zip(sums.pairs, combinations(effects, 2), strict=True):
            for run in pairs.runs:
                first, second = run.ends
                squares += 2 * run.weights @ (one[first] * other[second])
        return abs(float(squares))
