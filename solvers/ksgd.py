"""Kalman SGD (Patel 2016, Algorithms 1 and 2).

    v = Ma,  s = γ² + aᵀv,  x ← x + v(b − aᵀx)/s,  M ← M − vvᵀ/s

The recursion gives M⁻¹ = M₀⁻¹ + Σ aaᵀ/γ². Whenever γ² does not depend on the iterate, that sum is
kept as a least-squares factor, and rows are added in blocks instead of one step each.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DivergedError, SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.estimators.priors import judged, solve_with_prior
from rowfit.solvers.exact import FactorMethod, exact_method
from rowfit.solvers.families import Smooth
from rowfit.solvers.glm.absorbed import AbsorbedGLM
from rowfit.solvers.glm.gauss_newton import GaussNewton
from rowfit.solvers.inference import Covariance
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Solver, Traits
from rowfit.solvers.settings import Positive, StartingPoint
from rowfit.solvers.solution import Solution

_ADAPTIVE_OPTIONS = ("lower", "upper", "threshold", "start_trace")


class KalmanSGD(Solver):
    """Kalman SGD. By default it gives the batch answer, and tr(M) estimates its squared error."""

    name: Literal["ksgd"] = "ksgd"
    gamma2: Positive | Literal["1/k", "adaptive"] | None = Field(
        None, description="The paper's γ². Default: the running residual variance."
    )
    prior_variance: Positive | None = Field(
        None, description="M₀ = prior_variance·I. Default: flat, or 1 when gamma2 is given."
    )
    x0: StartingPoint = None
    lower: Positive = Field(1e-6, description="Adaptive γ²: its lower bound L.")
    upper: Positive = Field(1e12, description="Adaptive γ²: its upper bound U.")
    threshold: Positive | None = Field(
        None, description="Adaptive γ²: residuals are damped while tr(M) is above this T."
    )
    start_trace: Positive | None = Field(
        None, description="Adaptive γ²: it is 1, within L and U, until tr(M) falls to this."
    )
    trace_shrink: float = Field(
        1.25,
        gt=1,
        le=100,
        description="Classification: a Gauss-Newton subproblem ends when tr(M) has fallen by this.",
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.lower > self.upper:
            raise ValueError("lower is above upper")
        for option in _ADAPTIVE_OPTIONS:
            changed = getattr(self, option) != KalmanSGD.model_fields[option].default
            if changed and self.gamma2 != "adaptive":
                raise ValueError(f'{option} applies only with gamma2 = "adaptive"')
        return self

    @property
    def is_exact(self) -> bool:
        return self.gamma2 is None and self.prior_variance is None

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("ksgd", Smooth)
        if not problem.family.is_least_squares:
            if not self.is_exact or self.x0 is not None:
                raise SpecError("gamma2, prior_variance and x0 apply only to the squared loss")
            return (
                AbsorbedGLM(problem) if problem.effects else GaussNewton(problem, self.trace_shrink)
            )
        if self.is_exact:
            return exact_method(problem, self.x0)
        if not isinstance(self.gamma2, str):
            return Constant(problem, self)
        if problem.ridge:
            raise SpecError(
                f'ridge cannot be used with gamma2 = "{self.gamma2}"; set prior_variance instead'
            )
        return Harmonic(problem, self) if self.gamma2 == "1/k" else Adaptive(problem, self)


@dataclass(frozen=True)
class Constant(FactorMethod):
    """kSGD with one γ² for all rows: the given number, or else the residual variance."""

    settings: KalmanSGD

    def solution(self, state: Factor) -> Solution:
        exact = batch_solution(state, self.problem)
        given, prior = self.settings.gamma2, self.settings.prior_variance
        x0 = self.problem.starting_point(self.settings.x0)
        gamma2 = given if isinstance(given, float) else None
        if gamma2 is None and exact.noise_variance is not None:
            gamma2 = float(exact.noise_variance.mean())
        precision = (1.0 if gamma2 is None else gamma2) / (prior or 1.0)
        fit = solve_with_prior(state, self.problem, precision, x0)
        if gamma2 is None:
            return judged(fit.x, None, exact)
        return judged(fit.x, Covariance(fit.root, np.full(self.problem.targets, gamma2)), exact)


@dataclass(frozen=True)
class HarmonicState(Stored, name="harmonic"):
    factor: Factor
    weighted: Factor


@dataclass(frozen=True)
class Harmonic(Method[HarmonicState]):
    """kSGD with γ² = 1/k, which is least squares with weight k on row k."""

    settings: KalmanSGD

    own_traits = Traits(takes_codes=True)

    def start(self) -> HarmonicState:
        return HarmonicState(Factor.empty(self.problem.width), Factor.empty(self.problem.width))

    def update(self, state: HarmonicState, batch: Batch) -> HarmonicState:
        k = state.factor.rows + np.arange(1.0, len(batch) + 1)
        weighted = replace(batch, weights=k if batch.weights is None else k * batch.weights)
        return HarmonicState(add_rows(state.factor, batch), add_rows(state.weighted, weighted))

    def solution(self, state: HarmonicState) -> Solution:
        x0 = self.problem.starting_point(self.settings.x0)
        precision = 1 / (self.settings.prior_variance or 1.0)
        fit = solve_with_prior(state.weighted, self.problem, precision, x0)
        covariance = Covariance(fit.root, np.ones(self.problem.targets))
        return judged(fit.x, covariance, batch_solution(state.factor, self.problem))

    def recode(self, state: HarmonicState, change: Recode) -> HarmonicState:
        return HarmonicState(state.factor.recode(change), state.weighted.recode(change))

    def size(self, state: object = None) -> Size:
        return Size.of_factors(self.problem, 2)


@dataclass(frozen=True)
class AdaptiveState(Stored, name="adaptive"):
    factor: Factor
    x: Floats
    root: Floats
    """M = root·rootᵀ."""
    residuals: int
    """How many residuals `xi2` has seen; 0 until tr(M) falls to `start_trace`."""
    xi2: float
    """The paper's ξ², the running estimate of the noise variance that sets γ²."""


@dataclass(frozen=True)
class Adaptive(Method[AdaptiveState]):
    """kSGD with γ² estimated from the residuals (Algorithm 2), which needs a step per row."""

    settings: KalmanSGD

    def start(self) -> AdaptiveState:
        root = np.sqrt(self.settings.prior_variance or 1.0) * np.eye(self.problem.terms)
        x0 = self.problem.starting_point(self.settings.x0)
        return AdaptiveState(Factor.empty(self.problem.width), x0, root, 0, 0.0)

    def update(self, state: AdaptiveState, batch: Batch) -> AdaptiveState:
        from rowfit.solvers.linalg.kalman_loop import adaptive_rows  # numba is slow to import

        settings = self.settings
        x, root = np.array(state.x, order="C"), np.array(state.root, order="C")
        residuals, xi2 = state.residuals, state.xi2
        for start in range(0, len(batch), 4096):
            A, b = batch[start : start + 4096].design(self.problem.intercept)
            residuals, xi2 = adaptive_rows(
                np.array(A, order="C"),
                np.array(b, order="C"),
                x,
                root,
                residuals,
                xi2,
                settings.lower,
                settings.upper,
                settings.threshold or np.inf,
                settings.start_trace or np.inf,
            )
        if not (np.isfinite(x).all() and np.isfinite(root).all() and np.isfinite(xi2)):
            raise DivergedError("ksgd overflowed on these rows; lower solver.prior_variance")
        return AdaptiveState(add_rows(state.factor, batch), x, root, residuals, xi2)

    def solution(self, state: AdaptiveState) -> Solution:
        covariance = Covariance(state.root, np.ones(self.problem.targets))
        return judged(state.x, covariance, batch_solution(state.factor, self.problem))

    def recode(self, state: AdaptiveState, change: Recode) -> AdaptiveState:
        return replace(
            state,
            factor=state.factor.recode(change),
            x=change.coefficients(state.x),
            root=change.root(state.root, self.settings.prior_variance or 1.0),
        )

    def size(self, state: object = None) -> Size:
        return Size.of_factors(self.problem, 2)
