"""Mini-batch stochastic gradient descent: x ← x − α_k·g. The baseline."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rowfit.core.batch import Floats
from rowfit.solvers.families import Smooth
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size
from rowfit.solvers.settings import NonNegative, Positive, StartingPoint
from rowfit.solvers.stochastic.first_order import FirstOrder, Slope, Walk
from rowfit.solvers.stochastic.sketches import Sketchable


class GradientDescent(Sketchable):
    """Stochastic gradient descent, in O(n) memory.

    With `step_size`, α_k = initial_step for k ≤ initial_steps, and after that
    step_size / (k − initial_steps)^step_decay. That is Patel's (7.1); the defaults give β/k.
    """

    name: Literal["sgd"] = "sgd"
    batch_size: int = Field(50, ge=1, le=1_000_000, strict=True, description="Rows per step.")
    step_size: Positive | None = Field(
        None, description="β. Default: a safe step from the rows, with averaged iterates."
    )
    step_decay: float = Field(1.0, ge=0, le=1, strict=True)
    initial_step: NonNegative = 0.0
    initial_steps: int = Field(0, ge=0, lt=2**62, strict=True)
    x0: StartingPoint = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        schedule = (self.step_decay, self.initial_step, self.initial_steps)
        if self.step_size is None and schedule != (1, 0, 0):
            raise ValueError("step_decay, initial_step and initial_steps need a step_size")
        return self

    def stepper(self, problem: Problem) -> Method[Any]:
        problem.require_family("sgd", Smooth)
        return Descent(problem, self.batch_size, self.step_size is None, self.x0, self)


@dataclass(frozen=True)
class Descent(FirstOrder[float]):
    """The SGD method. Its memory is a running mean of the curvature along its gradients."""

    settings: GradientDescent

    def blank(self) -> float:
        return 0.0

    def move(self, walk: Walk[float], slope: Slope) -> tuple[Floats, float]:
        settings, k, g = self.settings, walk.k, slope.gradient
        if settings.step_size is not None:
            later = k - settings.initial_steps
            step = (
                settings.step_size / later**settings.step_decay
                if later > 0
                else settings.initial_step
            )
            return walk.x - step * g, 0.0
        if not (safe := self.safe_step(g, slope)):
            return walk.x, walk.memory
        # A step that follows each batch's own curvature would bias the limit, so the mean sets
        # the step, and the batch's safe step only caps it.
        mean = walk.memory + (1 / safe - walk.memory) / min(k, 100)
        return walk.x - min(safe, 1 / (mean * np.sqrt(1 + k / 100))) * g, mean

    def recode_memory(self, memory: float, change: Recode) -> float:
        return memory

    def size(self, state: object = None) -> Size:
        return Size(self.problem, self.held_bytes(2, self.batch_size))
