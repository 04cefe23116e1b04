"""Stochastic L-BFGS (Byrd, Hansen, Nocedal and Singer 2016, Algorithm 1), in O(Mn) memory.

Steps are x ← x − (β/k)·H·g. Every L steps, H gains the pair s = x̄_I − x̄_J, y = ∇²F(x̄_I)·s, where
x̄_I and x̄_J average the last two runs of L iterates. The Hessian's sample is the latest b_H rows,
so no row is read twice and a stream will do.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.families import Smooth
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Solver
from rowfit.solvers.settings import Positive, StartingPoint
from rowfit.solvers.stochastic.first_order import FirstOrder, Slope, Walk


class StochasticLBFGS(Solver):
    """Stochastic L-BFGS, for more columns than an n × n state allows."""

    name: Literal["slbfgs"] = "slbfgs"
    batch_size: int = Field(100, ge=1, le=1_000_000, strict=True, description="b, rows per step.")
    hessian_batch_size: int = Field(
        1000, ge=1, le=1_000_000, strict=True, description="b_H, rows per Hessian-vector product."
    )
    update_every: int = Field(10, ge=1, le=1_000_000, strict=True, description="L, steps per pair.")
    memory: int = Field(10, ge=1, le=1000, strict=True, description="M, the pairs kept.")
    step_size: Positive | None = Field(
        None, description="β in β/k. Default: a safe step from the rows, with averaged iterates."
    )
    min_cosine: float = Field(
        1e-6, ge=0, lt=1, strict=True, description="Skip a pair unless sᵀy > this·‖s‖·‖y‖."
    )
    x0: StartingPoint = None

    @property
    def step_rows(self) -> int:
        return self.batch_size

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("slbfgs", Smooth)
        return LimitedMemory(problem, self.batch_size, self.step_size is None, self.x0, self)


@dataclass(frozen=True)
class Pairs(Stored, name="curvature_pairs"):
    """The L-BFGS memory: the curvature pairs (s, y), and what is needed to form the next."""

    s: Floats
    y: Floats
    """Like `s`, up to M arrays of terms × targets, the oldest first."""
    running_sum: Floats
    last_average: Floats
    sample: Batch
    """The latest rows, kept for the next pair's Hessian-vector product."""


@dataclass(frozen=True)
class LimitedMemory(FirstOrder[Pairs]):
    settings: StochasticLBFGS

    def blank(self) -> Pairs:
        x0 = self.problem.starting_point(self.x0)
        none, rows = (
            np.empty((0, *x0.shape)),
            Batch.empty(self.problem.features, self.problem.targets),
        )
        return Pairs(none, none, np.zeros_like(x0), x0, rows)

    def move(self, walk: Walk[Pairs], slope: Slope) -> tuple[Floats, Pairs]:
        settings, k, pairs = self.settings, walk.k, walk.memory
        L, wanted = settings.update_every, settings.hessian_batch_size
        curved = k >= 2 * L and len(pairs.s) > 0
        direction = _two_loop(pairs, slope.gradient) if curved else slope.gradient
        if settings.step_size is not None:
            step = settings.step_size / k
        else:
            safe = self.safe_step(direction, slope)
            step = min(safe, 0.5 / np.sqrt(k / (2 * L))) if curved else safe

        sample = pairs.sample
        if (-k % L) * self.batch_size < wanted:
            sample = Batch.join(
                [sample[max(0, len(sample) + len(slope.rows) - wanted) :], slope.rows[-wanted:]]
            )
        pairs = replace(pairs, running_sum=pairs.running_sum + walk.x, sample=sample)
        return walk.x - step * direction, self._paired(pairs, slope) if k % L == 0 else pairs

    def _paired(self, pairs: Pairs, slope: Slope) -> Pairs:
        """Return the memory with a new curvature pair, unless its sᵀy is too small or overflows."""
        settings, rows, intercept = self.settings, pairs.sample, self.problem.intercept
        average = pairs.running_sum / settings.update_every
        s = average - pairs.last_average
        hessian_product = self.problem.smooth.hessian_times(
            rows.times(average, intercept), rows.times(s, intercept)
        )
        y = self.mean_over(rows, hessian_product) + slope.shrinkage * s
        pairs = replace(pairs, running_sum=np.zeros_like(s), last_average=average)
        if not 1e-200 < (product := np.vdot(s, y)) < 1e200:
            return pairs
        if product <= settings.min_cosine * np.linalg.norm(s) * np.linalg.norm(y):
            return pairs
        first = max(0, len(pairs.s) + 1 - settings.memory)
        return replace(
            pairs, s=np.vstack([pairs.s[first:], [s]]), y=np.vstack([pairs.y[first:], [y]])
        )

    def recode_memory(self, memory: Pairs, change: Recode) -> Pairs:
        none = self.blank().s
        return Pairs(
            np.vstack([none, *([change.coefficients(s)] for s in memory.s)]),
            np.vstack([none, *([change.gradient(y)] for y in memory.y)]),
            change.coefficients(memory.running_sum),
            change.coefficients(memory.last_average),
            change.batch(memory.sample),
        )

    def size(self, state: object = None) -> Size:
        settings = self.settings
        rows = self.batch_size + settings.hessian_batch_size
        return Size(self.problem, self.held_bytes(4 + 2 * settings.memory, rows))


def _two_loop(pairs: Pairs, gradient: Floats) -> Floats:
    """Return H·gradient by the two-loop recursion, from H₀ = (sᵀy/yᵀy)·I of the latest pair."""
    direction = gradient.copy()
    history = []
    for s, y in zip(pairs.s[::-1], pairs.y[::-1], strict=True):
        product = np.vdot(s, y)
        alpha = np.vdot(s, direction) / product
        direction -= alpha * y
        history.append((s, y, product, alpha))
    direction *= history[0][2] / np.vdot(pairs.y[-1], pairs.y[-1])
    for s, y, product, alpha in reversed(history):
        direction += (alpha - np.vdot(y, direction) / product) * s
    return direction
