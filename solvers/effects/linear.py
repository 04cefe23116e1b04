"""Least squares with absorbed effects, in one pass."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.accumulators.level_sums import LevelSums
from rowfit.solvers.effects.within import FittedEffects, within
from rowfit.solvers.instruments import two_stage
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, State, Traits
from rowfit.solvers.solution import Solution, batch_solution

_QUICK_BYTES = 1 << 20


@dataclass(frozen=True)
class Absorbing(Method[State]):
    """A method whose state has sums by level, and so grows with them."""

    held: int = field(default=0, kw_only=True)

    @abstractmethod
    def sums(self, state: State) -> LevelSums: ...

    def residuals(self, state: State) -> Callable[[Batch], Floats] | None:
        """Return what gives the rows' residuals, unless they are those of least squares."""
        return None

    def grown_bytes(self, state: State) -> int:
        return self.sums(state).nbytes

    def holding(self, state: State) -> Self:
        return replace(self, held=self.grown_bytes(state))

    def solves_quickly(self, state: State) -> bool:
        return self.grown_bytes(state) <= _QUICK_BYTES

    def loss_of(self, part: Any, x: Floats) -> tuple[float, float]:
        return 0.0, 0.0

    def state_bytes(self) -> int:
        return self.factor_bytes() + self.held


class AbsorbedLeastSquares(Absorbing[LevelSums]):
    own_traits = Traits(takes_codes=True, merges=True)

    def start(self) -> LevelSums:
        return LevelSums.none(self.problem)

    def update(self, state: LevelSums, batch: Batch) -> LevelSums:
        return state.merge(LevelSums.of(batch, self.problem))

    def merge(self, state: LevelSums, part: LevelSums) -> LevelSums:
        return state.merge(part)

    def recode(self, state: LevelSums, change: Recode) -> LevelSums:
        return state.recode(change)

    def sums(self, state: LevelSums) -> LevelSums:
        return state

    def factor(self, state: LevelSums) -> Factor:
        return state.factor

    def solution(self, state: LevelSums) -> Solution:
        problem, total, n = self.problem, state.factor, self.problem.features
        if not total.rows:
            return Solution(problem.starting_point(None))
        left = within(state, problem)
        found = (two_stage if problem.is_two_stage else batch_solution)(left.factor, problem)
        tables = tuple(map(Keyed.of, (own.keys for own in state.levels), left.effects(found.x)))
        rss = left.factor.squared_error(found.x, False)
        with np.errstate(all="ignore"):
            share, inner = (rss / (own.R[:, n:] ** 2).sum(axis=0) for own in (total, left.factor))
            adjusted = 1 - share * (total.rows - 1) / np.float64(found.degrees_of_freedom)
        return replace(
            found,
            factor=None,
            bread=found.bread and replace(found.bread, factor=None),
            effects=FittedEffects(tables, problem.effects, left.components, state.spellings),
            singletons=left.singletons,
            measures={
                "r_squared": 1 - share,
                "adjusted_r_squared": adjusted,
                "within_r_squared": 1 - inner,
            },
            warnings=found.warnings + left.notices + left.remarks(n - problem.instruments),
            unsettled=found.unsettled or bool(left.notices) or found.has_constant_target,
        )
