"""BFGS on full gradients, classic or with the accelerated update (Gower et al. 2018, Alg. 3).

    w⁺ = w − ηX∇f(w),  X⁺ = δδᵀ/δᵀζ + (I − δζᵀ/δᵀζ)·Y·(I − ζδᵀ/δᵀζ)

δ and ζ are the changes in w and in the gradient. Y is X, or its mix with V when accelerated. f is
the mean loss plus ridge·‖w‖²/(2·rows).
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np
from pydantic import Field

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DivergedError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import SummingPass
from rowfit.solvers.families import Smooth
from rowfit.solvers.multipass.acceleration import Accelerable, guessed_mu, momentum
from rowfit.solvers.multipass.full_passes import (
    FullPasses,
    Passes,
    column_squares,
    gradient_gap,
    weighted,
)
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method, Size
from rowfit.solvers.settings import Positive, StartingPoint

_ARMIJO = 1e-4
_ROUNDING = 1e-13
_DEFAULT_NU = 100.0
# The classes are separated if the gradient has vanished but a step still moves a score this far.
_SEPARATING_MOVE = 0.3
_SEPARATING_GAP = 1e-10


class BFGS(Accelerable):
    """BFGS, with one pass over a stored source for each gradient."""

    name: Literal["bfgs"] = "bfgs"
    step_size: Positive | None = Field(
        None, description="A fixed η, from X₀ = I. Default: a line search, from a scaled X₀."
    )
    x0: StartingPoint = None

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("bfgs", Smooth)
        return Secants(problem, self)


@dataclass(frozen=True)
class GradientSums:
    """The loss and gradient over some rows, and the sums that scale the convergence test."""

    loss: float
    gradient: Floats
    columns: Floats
    """The weighted squared norm of each column."""
    null: Floats
    """Per target, the weighted squared norm of the loss's derivative in the scores, at w = 0."""
    totals: Floats
    """The weighted sum of each column, then of each target's derivative at w = 0."""
    move: float
    """The largest change of any score since the last accepted w."""


@dataclass(frozen=True)
class GradientPass(SummingPass[GradientSums]):
    """A pass that sums the loss and gradient at `w`. `previous` is the last accepted w."""

    problem: Problem
    w: Floats
    previous: Floats

    def over(self, batch: Batch) -> GradientSums:
        loss, intercept = self.problem.smooth, self.problem.intercept
        scores, move = batch.scores_and_move(self.w, self.previous, intercept)
        weights = np.ones((len(batch), 1)) if batch.weights is None else batch.weights[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            null = loss.gradient(np.zeros_like(scores), batch.b)
            return GradientSums(
                loss.total(scores, batch),
                batch.transposed_times(weights * loss.gradient(scores, batch.b), intercept),
                column_squares(weighted(batch, intercept).A),
                column_squares(np.sqrt(weights) * null),
                np.append(batch.transposed_times(weights, intercept), weights.T @ null),
                move,
            )

    def combine(self, first: GradientSums, second: GradientSums) -> GradientSums:
        with np.errstate(over="ignore", invalid="ignore"):
            return GradientSums(
                first.loss + second.loss,
                first.gradient + second.gradient,
                first.columns + second.columns,
                first.null + second.null,
                first.totals + second.totals,
                max(first.move, second.move),
            )


@dataclass(frozen=True)
class Curvature(Stored, name="inverse_hessian"):
    """The BFGS state: the inverse Hessian estimate X, and the gradient and value of f at w."""

    X: Floats
    V: Floats
    """Acceleration's second sequence. Like X, it has no rows until it is needed."""
    gradient: Floats
    step: Floats
    """The trial step from the accepted w. The next pass evaluates f at w + step."""
    value: float = 0.0
    first_value: float = 0.0


@dataclass(frozen=True)
class Secants(FullPasses[Curvature]):
    """The BFGS method. Each pass evaluates one trial step, which is accepted or shortened."""

    settings: BFGS

    @property
    def _may_separate(self) -> bool:
        return not self.problem.family.is_least_squares and not self.problem.ridge

    @property
    def tolerance(self) -> float:
        """The gradient tolerance, tightened where needed so that separation can be detected."""
        return min(super().tolerance, _SEPARATING_GAP if self._may_separate else np.inf)

    def blank(self) -> Curvature:
        zeros = self.problem.starting_point(None)
        return Curvature(np.empty((0, zeros.size)), np.empty((0, zeros.size)), zeros, zeros)

    def pass_from(self, state: Passes[Curvature]) -> GradientPass:
        return GradientPass(self.problem, state.x + state.memory.step, state.x)

    def after_pass(self, state: Passes[Curvature], total: GradientSums) -> Passes[Curvature]:
        last, fixed, m = state.memory, self.settings.step_size, state.rows
        w, penalty = state.x + last.step, self.problem.ridge_penalty()[:, None]
        with np.errstate(over="ignore", invalid="ignore"):
            value = (total.loss + float((penalty * w**2).sum()) / 2) / m
            g = (total.gradient + penalty * w) / m
        if state.passes and fixed and not value <= 1e6 * last.first_value:
            raise DivergedError(
                f"bfgs diverged at step {state.passes:,}; lower solver.step_size, or leave it out "
                "to have a line search"
            )
        if state.passes and not fixed and (shrink := _backtrack(last, value, g)) is not None:
            state = self.measured(state, state.gap, 4)
            return replace(state, memory=replace(last, step=shrink * last.step))

        null = np.where(total.null > 0, total.null, 2 * m * (last.first_value or value))
        norms = np.sqrt(total.columns + penalty[:, 0]), np.sqrt(null)
        means = total.totals / total.totals[0] if self.problem.intercept else None
        gap = gradient_gap(m * g, *norms, means, self.tolerance) if np.isfinite(value) else np.inf
        started, state = state.passes > 0, self.measured(replace(state, x=w), gap, 4)
        if state.outcome:
            far = self._may_separate and total.move > _SEPARATING_MOVE and gap <= _SEPARATING_GAP
            return replace(
                state, memory=self.blank(), outcome="separated" if far else state.outcome
            )
        X, V = (
            self._updated(last, (g - last.gradient).ravel()) if started else self._first(total, m)
        )
        if not fixed and not g.ravel() @ X @ g.ravel() > 0:  # acceleration can leave X indefinite
            X, V = self._first(total, m)
        step = -(fixed or 1.0) * (X @ g.ravel()).reshape(g.shape)
        if not (np.isfinite(step).all() and np.isfinite(V).all()):
            raise DivergedError(f"bfgs overflowed at step {state.passes:,}; rescale the columns")
        first = last.first_value if started else value
        return replace(state, memory=Curvature(X, V, g, step, value, first))

    def _first(self, total: GradientSums, rows: int) -> tuple[Floats, Floats]:
        """Return the initial X and V: the inverse of a bound on the Hessian's diagonal.

        With a fixed step size, X is the identity.
        """
        problem = self.problem
        bound = (problem.smooth.curvature * total.columns + problem.ridge_penalty()) / rows
        diagonal = 1 / np.where((bound > 1e-300) & (self.settings.step_size is None), bound, 1.0)
        X = np.diag(np.repeat(diagonal, problem.targets))
        return X, X if self.settings.accelerated else X[:0]

    def _updated(self, last: Curvature, zeta: Floats) -> tuple[Floats, Floats]:
        """Return X and V updated for the gradient change `zeta`; unchanged unless δᵀζ > 0."""
        settings, delta = self.settings, last.step.ravel()
        if not (product := float(delta @ zeta)) > 1e-300:
            return last.X, last.V
        nu = settings.nu or _DEFAULT_NU
        alpha, beta, gamma = momentum(settings.mu or guessed_mu(nu), nu)
        with np.errstate(over="ignore", invalid="ignore"):
            Y = alpha * last.V + (1 - alpha) * last.X if settings.accelerated else last.X
            image = Y @ zeta
            half = np.outer(delta / product, (1 + zeta @ image / product) / 2 * delta - image)
            change = half + half.T
            V = beta * last.V + (1 - beta) * Y + gamma * change if settings.accelerated else last.V
            return Y + change, V

    def size(self, state: object = None) -> Size:
        size = self.problem.terms * self.problem.targets
        numbers = size * (3 + size * (1 + self.settings.accelerated))
        return Size(self.problem, 8 * numbers, self.problem.width)


def _backtrack(last: Curvature, value: float, g: Floats) -> float | None:
    """Return the line search's factor for shortening the step, or None to accept the step."""
    slope = float(np.vdot(last.gradient, last.step))
    if value <= last.value + _ARMIJO * slope:
        return None
    # Near the minimum f changes by less than its rounding, but its slope can still be trusted.
    if value <= last.value * (1 + _ROUNDING) and np.vdot(g, last.step) <= -0.9 * slope:
        return None
    excess = value - last.value - slope
    return min(0.5, max(0.1, -slope / (2 * excess))) if 0 < excess < np.inf else 0.1
