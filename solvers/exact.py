"""Exact least squares, which ksgd and sqn both reduce to with their default settings."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from rowfit.core.batch import Batch
from rowfit.solvers.forgetting import Forgetting
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import FactorMethod, Method
from rowfit.solvers.solution import Solution, batch_solution


def exact_method(problem: Problem, x0: tuple[float, ...] | None) -> Method[Any]:
    return Forgetting(problem) if problem.forgetting < 1 else Exact(problem, x0)


@dataclass(frozen=True)
class Exact(FactorMethod):
    x0: tuple[float, ...] | None
    """It has no effect without a prior, but one of the wrong length is still a mistake."""

    def update(self, state: Factor, batch: Batch) -> Factor:
        self.problem.starting_point(self.x0)
        return super().update(state, batch)

    def solution(self, state: Factor) -> Solution:
        return batch_solution(state, self.problem)
