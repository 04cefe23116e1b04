"""The base of the O(n) mini-batch methods: gradients, a safe step size and a divergence test.

They minimise the mean loss plus ridge·‖x‖²/(2·rows).
"""

from __future__ import annotations

from abc import abstractmethod
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Generic, TypeVar

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DivergedError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Revisiting
from rowfit.solvers.inference import Inference
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Traits, steps
from rowfit.solvers.solution import Notice, Solution
from rowfit.solvers.stochastic.succession import Succession

Memory = TypeVar("Memory")

_NO_ERROR_BAR = Notice(
    "This solver keeps no covariance, so there are no standard errors, and it is only as close to "
    "the exact answer as its passes allowed. See stop.max_epochs and stop.tolerance.",
    routine=True,
)
_UNMIXED = Notice(
    "Do not trust this estimate: neighbouring rows have much the same target, as when they are "
    'sorted, and this solver follows the latest ones. Shuffle the rows, or use the solver "ksgd".'
)


@dataclass(frozen=True)
class Walk(Stored, Generic[Memory], name="walk"):
    """The iterate x after k steps. `memory` is the part specific to the solver."""

    k: int
    x: Floats
    average: Floats
    """The mean of the iterates, weighted to the latest: the estimate under an automatic step."""
    baseline: float
    """The largest mean loss of the starting point on any mini-batch, for the divergence test."""
    memory: Memory


@dataclass(frozen=True)
class WalkState(Stored, Generic[Memory], name="first_order"):
    rows: int
    walk: Walk[Memory]
    pending: Batch
    order: Succession


@dataclass(frozen=True)
class Slope:
    """One mini-batch, and the gradient of the penalised mean loss on it."""

    rows: Batch
    gradient: Floats
    shrinkage: Floats
    """The ridge penalty divided by the number of rows seen, terms × 1."""


@dataclass(frozen=True)
class FirstOrder(Revisiting[WalkState[Memory]]):
    """A method that takes one step per mini-batch. A subclass defines the step in `move`."""

    batch_size: int
    automatic: bool
    """Whether the step size is chosen from the rows, and the iterates averaged."""
    x0: tuple[float, ...] | None

    own_traits = Traits(has_trace=False)

    @abstractmethod
    def blank(self) -> Memory:
        """Return the solver's memory before any step."""

    @abstractmethod
    def move(self, walk: Walk[Memory], slope: Slope) -> tuple[Floats, Memory]:
        """Return the next iterate and memory. `walk.k` already counts this step."""

    @abstractmethod
    def recode_memory(self, memory: Memory, change: Recode) -> Memory: ...

    def start(self) -> WalkState[Memory]:
        x = self.problem.starting_point(self.x0)
        pending = Batch.empty(self.problem.features, self.problem.targets)
        return WalkState(0, Walk(0, x, x, 0.0, self.blank()), pending, Succession.start(x.shape[1]))

    def update(self, state: WalkState[Memory], batch: Batch) -> WalkState[Memory]:
        return self.revisit(replace(state, rows=state.rows + len(batch)), batch)

    def revisit(self, state: WalkState[Memory], batch: Batch) -> WalkState[Memory]:
        whole, pending = steps(state.pending, batch, self.batch_size)
        walk = state.walk
        for rows in whole:
            # In the first epoch the ridge is spread over the rows up to this step.
            walk = self._step(walk, rows, min(state.rows, (walk.k + 1) * self.batch_size))
        return WalkState(state.rows, walk, pending, state.order.added(batch.b))

    def solution(self, state: WalkState[Memory]) -> Solution:
        walk = state.walk
        x = walk.average if self.automatic else walk.x
        if len(state.pending):
            # An unfinished step counts by its share of the rows, and is taken again once whole.
            # A few rows may overshoot where a whole step would not, and that is no divergence.
            with suppress(DivergedError):
                after = self._step(walk, state.pending, state.rows)
                share = len(state.pending) / self.batch_size if walk.k else 1.0
                x = x + share * ((after.average if self.automatic else after.x) - x)
        unmixed = state.order.failed
        warnings = (_UNMIXED, _NO_ERROR_BAR) if unmixed else (_NO_ERROR_BAR,)
        return Solution(x, Inference(state.rows), unsettled=unmixed, warnings=warnings)

    def _step(self, walk: Walk[Memory], rows: Batch, seen: int) -> Walk[Memory]:
        problem, loss, k = self.problem, self.problem.smooth, walk.k + 1
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            scores = rows.times(walk.x, problem.intercept)
            start = np.zeros_like(scores)
            if self.x0 is not None:
                start = rows.times(problem.starting_point(self.x0), problem.intercept)
            baseline = max(walk.baseline, min(1e290, loss.total(start, rows) / rows.weight))
            shrinkage = problem.ridge_penalty()[:, None] / seen
            gradient = self.mean_over(rows, loss.gradient(scores, rows.b)) + shrinkage * walk.x
            x, memory = self.move(replace(walk, k=k), Slope(rows, gradient, shrinkage))
            # Test the loss after the step, so that a diverged iterate is never stored.
            after = loss.total(rows.times(x, problem.intercept), rows) / rows.weight
        # Both limits correspond to scores about a thousand times too large.
        if not after <= (1e6 if problem.family.is_least_squares else 1e3) * baseline:
            raise DivergedError(
                f"the iterate diverged at step {k:,}, and the model is as it was before these "
                "rows; lower solver.step_size, or leave it out to have a safe one chosen"
            )
        average = walk.average + 4 / (k + 3) * (x - walk.average) if self.automatic else x
        return Walk(k, x, average, baseline, memory)

    def mean_over(self, rows: Batch, values: Floats) -> Floats:
        """Return the mean over the rows of w·a·vᵀ, where v is the row's part of `values`."""
        weights = 1.0 if rows.weights is None else rows.weights[:, None]
        return rows.transposed_times(values * (weights / len(rows)), self.problem.intercept)

    def curvature_along(self, direction: Floats, slope: Slope) -> float:
        """Return an upper bound on dᵀHd, for the direction d and the mini-batch's Hessian H."""
        change = (slope.rows.times(direction, self.problem.intercept) ** 2).sum(axis=1)
        total = change.sum() if slope.rows.weights is None else change @ slope.rows.weights
        bound = self.problem.smooth.curvature * total / len(slope.rows)
        return float(bound + np.vdot(direction, slope.shrinkage * direction))

    def safe_step(self, direction: Floats, slope: Slope) -> float:
        """Return the step size along −direction that minimises a quadratic bound on the loss."""
        curvature = self.curvature_along(direction, slope)
        return (
            float(np.vdot(slope.gradient, direction)) / curvature if 0 < curvature < np.inf else 0.0
        )

    def recode(self, state: WalkState[Memory], change: Recode) -> WalkState[Memory]:
        old = state.walk
        x, average = change.coefficients(old.x), change.coefficients(old.average)
        walk = replace(old, x=x, average=average, memory=self.recode_memory(old.memory, change))
        return WalkState(state.rows, walk, change.batch(state.pending), state.order.recode(change))

    def held_bytes(self, vectors: int, rows: int) -> int:
        """Return the bytes that `vectors` copies of x and `rows` buffered rows take.

        Rows are assumed to have at most 4,096 nonzero entries.
        """
        row = 16 * min(self.problem.features, 4096) + 8 * (self.problem.targets + 3)
        return 8 * (vectors * self.problem.terms + 2) * self.problem.targets + rows * row
