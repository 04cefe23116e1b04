"""Exact least squares, which ksgd and sqn both reduce to with their default settings."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from rowfit.core.batch import Batch
from rowfit.core.lazy import once
from rowfit.core.stored import Stored
from rowfit.solvers.covariance.segments import AIMED, LEAST_SPAN, MOST, Folds, Segments
from rowfit.solvers.covariance.wide_segments import WideSegments, has_folds
from rowfit.solvers.forgetting import Forgetting
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Traits
from rowfit.solvers.running import followed
from rowfit.solvers.solution import Solution, batch_solution

MAX_NARROW_WIDTH = 64
"""Up to here each segment keeps its factor, which takes at most 2 MB in all."""


def exact_method(problem: Problem, x0: tuple[float, ...] | None) -> Method[Any]:
    return Forgetting(problem) if problem.forgetting < 1 else Exact(problem, x0)


@dataclass(frozen=True)
class ExactState(Stored, name="exact"):
    factor: Factor
    segments: Any
    """`Segments`; or for a wide problem `WideSegments`, and in a branch `StretchScores`."""


@dataclass(frozen=True)
class Exact(Method[ExactState]):
    x0: tuple[float, ...] | None
    """It has no effect without a prior, but one of the wrong length is still a mistake."""

    own_traits = Traits(takes_codes=True, merges=True, has_segments=True)

    @property
    def _is_wide(self) -> bool:
        return self.problem.width > MAX_NARROW_WIDTH

    def start(self) -> ExactState:
        return self.start_part(0)

    def start_part(self, rows_expected: int) -> ExactState:
        kind = WideSegments if self._is_wide else Segments
        segments = kind.start(self.problem, rows_expected // AIMED)
        return ExactState(Factor.empty(self.problem.width), segments)

    def update(self, state: ExactState, batch: Batch) -> ExactState:
        self.problem.starting_point(self.x0)
        return ExactState(*state.segments.updated(state.factor, batch, self.problem))

    def merge(self, state: ExactState, part: ExactState) -> ExactState:
        both = state.factor.merge(part.factor)
        segments = state.segments.merged(
            state.factor, part.segments, part.factor, both, self.problem
        )
        return ExactState(both, segments)

    def branch(self, state: ExactState, cold: bool) -> ExactState | None:
        """Return the start for rows that come with their stretches, and are learned apart."""
        if not self._is_wide:
            return self.start()
        apart = state.segments.apart(state.factor, self.problem)
        return apart and ExactState(Factor.empty(self.problem.width), apart)

    def factor(self, state: ExactState) -> Factor:
        return state.factor

    def of_factor(self, factor: Factor) -> ExactState:
        return replace(self.start(), factor=factor)

    def reduce_unscreened(self, start: ExactState, batch: Batch) -> ExactState | None:
        with np.errstate(all="ignore"):
            state = self.update(start, batch)
        return state if state.factor.is_in_range() else None

    def recode(self, state: ExactState | Factor, change: Recode) -> ExactState:
        if isinstance(state, Factor):  # of a two-stage fit, whose instrumented terms were left out
            return self.of_factor(state.recode(change))
        factor, segments = state.factor.recode(change), state.segments.recode(change, self.problem)
        if self._is_wide and isinstance(segments, Segments):
            solution = batch_solution(factor, self.problem) if segments.in_order() else None
            segments = WideSegments.of(segments, solution, self.problem)
        elif not (self._is_wide or isinstance(segments, Segments)):  # columns were left out
            segments = Segments(self.problem.width, LEAST_SPAN, segments.folds.in_order())
        return ExactState(factor, segments)

    def solution(self, state: ExactState) -> Solution:
        return self._with_check(batch_solution(state.factor, self.problem), state)

    def running_solution(
        self, before: Solution, state: ExactState, batch: Batch
    ) -> Solution | None:
        found = followed(before, state.factor, batch, self.problem)
        return found and self._with_check(found, state)

    def _with_check(self, solution: Solution, state: ExactState) -> Solution:
        return replace(
            solution,
            check=once(partial(state.segments.checked, solution, self.problem)),
            folds=(state.segments.folds if self._is_wide else state.segments).in_order,
        )

    def state_bytes(self) -> int:
        return self.factor_bytes() + self.segment_bytes()

    def segment_bytes(self) -> int:
        if not self._is_wide:
            return (MOST + AIMED) * self.factor_bytes()
        folds = (Folds.most + Folds.aimed) * self.factor_bytes() if has_folds(self.problem) else 0
        return folds + 8 * (MOST + AIMED + 1) * (self.problem.terms + 1) * (
            self.problem.targets + 2
        )
