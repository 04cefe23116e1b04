"""Stochastic Newton (Chung et al. 2017): x_k = x_{k−1} − α_k·(WᵀA)⁺(WᵀA·x_{k−1} − Wᵀb).

Each step uses the pseudoinverse of its mini-batch alone, so the limit is the weighted solution x̃
of the paper's (12), not the least-squares one.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from pydantic import Field

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DivergedError, SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Revisiting
from rowfit.solvers.families import Squared
from rowfit.solvers.inference import Inference
from rowfit.solvers.linalg import blas
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Traits, steps
from rowfit.solvers.settings import StartingPoint
from rowfit.solvers.solution import Notice, Solution
from rowfit.solvers.stochastic.sketches import Sketchable

_WEIGHTED = Notice(
    "On noisy data stochastic Newton converges to a weighted solution, not the least-squares one, "
    'and it has no standard errors. The solver "sqn" converges to the least-squares solution.'
)
_MOST_INFLATION = 1e6


class StochasticNewton(Sketchable):
    """Stochastic Newton. On noisy data its limit is not the least-squares solution."""

    name: Literal["newton"] = "newton"
    batch_size: int = Field(100, ge=1, le=1_000_000, strict=True, description="Rows per step, ℓ.")
    step_size: float = Field(
        1.0, gt=0, lt=2, strict=True, description="α_k = step_size / k^step_decay."
    )
    step_decay: float = Field(1.0, ge=0, le=1, strict=True, description="See step_size.")
    x0: StartingPoint = None

    def stepper(self, problem: Problem) -> Method[Any]:
        problem.require_family("newton", Squared)
        if problem.ridge:
            raise SpecError('newton cannot be used with ridge; use the solver "sqn"')
        return NewtonSteps(problem, self)


@dataclass(frozen=True)
class NewtonState(Stored, name="stochastic_newton"):
    k: int
    x: Floats
    pending: Batch


@dataclass(frozen=True)
class NewtonSteps(Revisiting[NewtonState]):
    settings: StochasticNewton

    own_traits = Traits(has_trace=False)

    def start(self) -> NewtonState:
        pending = Batch.empty(self.problem.features, self.problem.targets)
        return NewtonState(0, self.problem.starting_point(self.settings.x0), pending)

    def update(self, state: NewtonState, batch: Batch) -> NewtonState:
        whole, pending = steps(state.pending, batch, self.settings.batch_size)
        x, k = state.x, state.k
        for k, rows in enumerate(whole, state.k + 1):
            x = self._step(x, rows, k)
        return NewtonState(k, x, pending)

    def _step(self, x: Floats, rows: Batch, k: int) -> Floats:
        A, b = rows.design(self.problem.intercept)
        alpha: float = self.settings.step_size / k**self.settings.step_decay
        with np.errstate(over="ignore", invalid="ignore"):
            x = x - alpha * _least_norm(A, A @ x - b)
        if not np.abs(x).max() < 1e150:
            raise DivergedError(f"newton overflowed at step {k:,}; rescale the columns")
        return x

    def solution(self, state: NewtonState) -> Solution:
        x, size = state.x, self.settings.batch_size
        if len(state.pending):
            # An unfinished step counts by its share of the rows, and is taken again once whole.
            share = len(state.pending) / size if state.k else 1.0
            x = x + share * (self._step(x, state.pending, state.k + 1) - x)
        rows = state.k * size + len(state.pending)
        return Solution(x, Inference(rows), warnings=(_WEIGHTED,))

    def recode(self, state: NewtonState, change: Recode) -> NewtonState:
        return NewtonState(state.k, change.coefficients(state.x), change.batch(state.pending))

    def size(self, state: object = None) -> Size:
        problem = self.problem
        pending = 16 * self.settings.batch_size * (problem.width + 2)
        return Size(problem, 8 * problem.terms * problem.targets + pending)


def _least_norm(A: Floats, r: Floats) -> Floats:
    """Return A⁺r. A well-conditioned wide A goes through AAᵀ, ten times faster than an SVD."""
    if 16 < len(A) < A.shape[1]:
        G = np.triu(A @ A.T)
        R = blas.cholesky(G)
        inverse = None if R is None else blas.invert_upper(R)
        if inverse is not None and np.diag(G) @ (inverse**2).sum(axis=1) < _MOST_INFLATION:
            return A.T @ (inverse @ (inverse.T @ r))
    return np.asarray(np.linalg.lstsq(A, r)[0], np.float64)
