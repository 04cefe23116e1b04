"""Stochastic quasi-Newton (Chung, Chung, Slagel and Tenorio 2017, Algorithm 1).

    B_k = λ₂I + k·P_k,  P_k = (λ₁I + Σ AᵢᵀAᵢ)⁻¹,  x_k = x_{k−1} − α_k·B_k·A_kᵀ(A_k·x_{k−1} − b_k)

With α_k = 1/k, λ₂ = 0 and no cap, x_k = P_k(λ₁x₀ + Σ Aᵢᵀbᵢ), which a factor gives directly.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DivergedError, SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Revisiting
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.estimators.priors import judged, solve_with_prior
from rowfit.solvers.exact import FactorMethod, exact_method
from rowfit.solvers.families import Squared
from rowfit.solvers.inference import Covariance
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, steps
from rowfit.solvers.settings import NonNegative, Positive, StartingPoint
from rowfit.solvers.solution import Solution
from rowfit.solvers.stochastic.sketched_sums import SketchedSums
from rowfit.solvers.stochastic.sketches import Sketchable

_PAPER_LAMBDA1 = 1e-5


class QuasiNewton(Sketchable):
    """Stochastic quasi-Newton on mini-batches. By default it gives the batch answer."""

    name: Literal["sqn"] = "sqn"
    batch_size: int = Field(100, ge=1, le=1_000_000, strict=True, description="Rows per step, ℓ.")
    lambda1: Positive | None = Field(
        None, description="λ₁. Default: the limit λ₁ → 0, or 1e-5 where row order matters."
    )
    lambda2: NonNegative = Field(0.0, description="λ₂, added to the diagonal of B_k.")
    max_eigenvalue: Positive | None = Field(
        None, description="Keep B_{k−1} whenever B_k has an eigenvalue above this."
    )
    step_size: Positive = Field(1.0, description="α_k = step_size / k^step_decay.")
    step_decay: float = Field(1.0, ge=0, le=1, strict=True, description="See step_size.")
    x0: StartingPoint = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_eigenvalue is not None and self.max_eigenvalue <= self.lambda2:
            raise ValueError("max_eigenvalue must be above lambda2, or no B_k could pass it")
        return self

    @property
    def _closed(self) -> bool:
        """Whether the iterate has a closed form: α_k = 1/k, λ₂ = 0 and no eigenvalue cap."""
        return self.step_size == self.step_decay == 1 and not (self.lambda2 or self.max_eigenvalue)

    @property
    def is_exact(self) -> bool:
        return self._closed and self.lambda1 is None and self.sketch is None

    def stepper(self, problem: Problem) -> Method[Any]:
        problem.require_family("sqn", Squared)
        if self.is_exact:
            return exact_method(problem, self.x0)
        if self._closed and self.sketch is not None:
            return SketchedSums(problem, self.lambda1 or 0.0, self.x0)
        if self._closed and self.lambda1 is not None:
            return ClosedForm(problem, self.lambda1, self.x0)
        if problem.ridge:
            raise SpecError(
                "ridge cannot be used with sqn's lambda2, max_eigenvalue or step options; "
                "set lambda1 instead"
            )
        return Woodbury(problem, self)


@dataclass(frozen=True)
class ClosedForm(FactorMethod):
    """sqn's iterate computed from a factor: least squares plus λ₁‖x − x₀‖²."""

    lambda1: float
    x0: tuple[float, ...] | None

    def solution(self, state: Factor) -> Solution:
        exact, x0 = batch_solution(state, self.problem), self.problem.starting_point(self.x0)
        fit = solve_with_prior(state, self.problem, self.lambda1, x0)
        return _judged(fit.x, fit.root, 0.0, exact)


def _judged(x: Floats, root: Floats, diagonal: float, exact: Solution) -> Solution:
    """Return the solution for the iterate x, with its error estimated from the `exact` one.

    Its covariance is M = σ̂²·B_k/k = σ̂²(root·rootᵀ + diagonal·I).
    """
    noise = exact.noise_variance
    covariance = None if noise is None else Covariance(root, noise, diagonal)
    return judged(x, covariance, exact, stops_on_error=True)


@dataclass(frozen=True)
class Iterate(Stored, name="woodbury_iterate"):
    k: int
    x: Floats
    root: Floats
    """P_k = root·rootᵀ."""
    kept_root: Floats
    kept_k: int
    """The B in use is λ₂I + kept_k·kept_root·kept_rootᵀ: the last one that passed the cap."""


@dataclass(frozen=True)
class WoodburyState(Stored, name="woodbury"):
    factor: Factor
    iterate: Iterate
    pending: Batch
    """Rows waiting until there are enough for a whole step."""


@dataclass(frozen=True)
class Woodbury(Revisiting[WoodburyState]):
    """sqn step by step, for the settings whose result depends on row order.

    It follows the paper's recursion (13), (14), with the eigenvalue cap (11).
    """

    settings: QuasiNewton

    @property
    def _prior(self) -> float:
        return 1 / (self.settings.lambda1 or _PAPER_LAMBDA1)

    @property
    def _first_b(self) -> float:
        """The c in B₀ = (λ₂ + c)·I. It is 1, or less if the eigenvalue cap requires."""
        return min(1.0, (self.settings.max_eigenvalue or math.inf) - self.settings.lambda2)

    def start(self) -> WoodburyState:
        problem, identity = self.problem, np.eye(self.problem.terms)
        x0 = problem.starting_point(self.settings.x0)
        roots = math.sqrt(self._prior) * identity, math.sqrt(self._first_b) * identity
        return WoodburyState(
            Factor.empty(problem.width),
            Iterate(0, x0, *roots, 1),
            Batch.empty(problem.features, problem.targets),
        )

    def update(self, state: WoodburyState, batch: Batch) -> WoodburyState:
        return replace(self.revisit(state, batch), factor=add_rows(state.factor, batch))

    def revisit(self, state: WoodburyState, batch: Batch) -> WoodburyState:
        whole, pending = steps(state.pending, batch, self.settings.batch_size)
        iterate = state.iterate
        for rows in whole:
            iterate = self._step(iterate, rows)
        return WoodburyState(state.factor, iterate, pending)

    def solution(self, state: WoodburyState) -> Solution:
        # The rows of an unfinished step count now, in a step that is taken again once it is whole.
        now = self._step(state.iterate, state.pending) if len(state.pending) else state.iterate
        k = max(now.k, 1)
        root = math.sqrt(now.kept_k / k) * now.kept_root
        exact = batch_solution(state.factor, self.problem)
        return _judged(now.x, root, self.settings.lambda2 / k, exact)

    def _step(self, last: Iterate, rows: Batch) -> Iterate:
        settings, k = self.settings, last.k + 1
        A, b = rows.design(self.problem.intercept)
        with np.errstate(over="ignore", invalid="ignore"):
            residual = A @ last.x - b
            root, direction = _woodbury(last.root, A, residual)
            gradient = A.T @ residual
            if self._within_cap(root, k):
                kept_root, kept_k = root, k
            else:
                kept_root, kept_k = last.kept_root, last.kept_k
                direction = kept_root @ (kept_root.T @ gradient)
            alpha = settings.step_size / k**settings.step_decay
            x = last.x - alpha * (kept_k * direction + settings.lambda2 * gradient)
        if not (np.abs(x).max() < 1e150 and np.isfinite(root).all()):
            raise DivergedError(
                f"sqn diverged at step {k:,}; lower solver.step_size, lambda2 or max_eigenvalue"
            )
        return Iterate(k, x, root, kept_root, kept_k)

    def _within_cap(self, root: Floats, k: int) -> bool:
        if self.settings.max_eigenvalue is None:
            return True
        bound = (self.settings.max_eigenvalue - self.settings.lambda2) / k
        # The largest eigenvalue lies between the largest diagonal entry and the trace.
        diagonal = np.einsum("ij,ij->i", root, root)
        if not diagonal.max() <= bound:
            return False
        return bool(diagonal.sum() <= bound or np.linalg.eigvalsh(root @ root.T)[-1] <= bound)

    def recode(self, state: WoodburyState, change: Recode) -> WoodburyState:
        old = state.iterate
        iterate = replace(
            old,
            x=change.coefficients(old.x),
            root=change.root(old.root, self._prior),
            kept_root=change.root(old.kept_root, self._first_b / old.kept_k),
        )
        return WoodburyState(state.factor.recode(change), iterate, change.batch(state.pending))

    def size(self, state: object = None) -> Size:
        pending = 16 * self.settings.batch_size * (self.problem.width + 1)
        return Size.of_factors(self.problem, 3, pending)


def _woodbury(S: Floats, A: Floats, residual: Floats) -> tuple[Floats, Floats]:
    """Return the root of P⁺ = P − PAᵀ(I + APAᵀ)⁻¹AP for P = SSᵀ, and P⁺Aᵀ·residual.

    This is (13) with B_k = k·P_k, in Andrews' square-root form: with F = AS and CᵀC = I + FFᵀ,
    S⁺ = S − SFᵀC⁻¹(Cᵀ + I)⁻¹F. It loses half as many digits to a small λ₁ as (13) does.
    """
    n, F = len(S), A @ S
    if 2 * len(A) >= n and np.vdot(F, F) < 1e4:
        # Once a step adds little, the same update is safe, and cheaper, as S⁺ = S·chol(I + FᵀF)⁻¹.
        C = blas.cholesky(np.triu(F.T @ F + np.eye(n)))
        assert C is not None
        blas.whiten(root := np.array(S, order="C"), C)
        return root, root @ (root.T @ (A.T @ residual))
    if len(A) > n:  # n rotated rows carry the same AᵀA and Aᵀ·residual
        T = blas.triangle(np.column_stack([A, residual]))
        F, residual = T[:n, :n] @ S, T[:n, n:]
    identity = np.eye(len(F))
    C = blas.qr_append(identity, F.T)
    C *= np.sign(np.diag(C))[:, None]
    gain, shrink = np.ascontiguousarray(S @ F.T), np.array(F.T, order="C")
    residual = np.array(residual.T, order="C")
    blas.whiten(gain, C)
    blas.whiten(residual, C)
    blas.whiten(shrink, np.asfortranarray(C + identity))
    return S - gain @ shrink.T, gain @ residual.T
