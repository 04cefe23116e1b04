"""The accumulator of exact least squares: the factor of all rows, and their segments."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from rowfit.core.batch import Batch
from rowfit.core.stored import Stored
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.segments.factors import NEVER, FactorSegments, Folds
from rowfit.solvers.segments.runs import AIMED, MOST
from rowfit.solvers.segments.wide import WideSegments, has_folds

MAX_NARROW_WIDTH = 64
"""Up to here each segment keeps its factor, which takes at most 1 MB in all."""


def keeps_factors(problem: Problem) -> bool:
    """Whether each segment keeps its factor: in a narrow model, or one with instruments."""
    return problem.width <= MAX_NARROW_WIDTH or problem.is_two_stage


def keeps_segments(problem: Problem) -> bool:
    return not problem.is_two_stage or has_folds(problem)


@dataclass(frozen=True)
class Segmented(Stored, name="exact"):
    factor: Factor
    segments: Any
    """`FactorSegments`; or for a wide problem `WideSegments`, and in a branch `StretchScores`."""

    @staticmethod
    def start(problem: Problem, rows_expected: int = 0) -> Segmented:
        span = rows_expected // AIMED if keeps_segments(problem) else NEVER
        kind = FactorSegments if keeps_factors(problem) else WideSegments
        return Segmented(Factor.empty(problem.width), kind.start(problem, span))

    def add(self, batch: Batch, problem: Problem) -> Segmented:
        return Segmented(*self.segments.updated(self.factor, batch, problem))

    def merge(self, other: Segmented, problem: Problem) -> Segmented:
        both = self.factor.merge(other.factor)
        segments = self.segments.merged(self.factor, other.segments, other.factor, both, problem)
        return Segmented(both, segments)

    def recode(self, change: Recode, problem: Problem) -> Segmented:
        factor, old = self.factor.recode(change), self.segments
        if not keeps_segments(problem) or (isinstance(old, FactorSegments) and old.span == NEVER):
            return replace(Segmented.start(problem), factor=factor)
        segments = old.recode(change, problem)
        if isinstance(segments, FactorSegments) and not keeps_factors(problem):
            solution = None if segments.is_empty else batch_solution(factor, problem)
            segments = WideSegments.of(segments, solution, problem)
        elif keeps_factors(problem) and not isinstance(segments, FactorSegments):
            # Columns were left out of a wide model, and only its folds have factors.
            segments = FactorSegments.start(problem).with_factors(segments.folds.factors())
        return Segmented(factor, segments)

    def folds(self) -> tuple[Factor, ...]:
        """Return the factors of runs of consecutive rows."""
        has_factors = isinstance(self.segments, FactorSegments)
        return tuple((self.segments if has_factors else self.segments.folds).factors())


def segment_bytes(problem: Problem) -> int:
    """Return a bound on the memory of a model's segments."""
    factor_bytes = 4 * (problem.width + 4) ** 2
    if keeps_factors(problem):
        return (MOST + AIMED) * factor_bytes if keeps_segments(problem) else 0
    folds = (Folds.most + Folds.aimed) * factor_bytes if has_folds(problem) else 0
    return folds + 8 * (MOST + AIMED + 1) * (problem.terms + 2) * (problem.targets + 2)
