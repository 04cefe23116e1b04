"""Randomized coordinate descent on least squares.

The steps need only the Gram matrix AᵀA and the gradient. Both are sums over rows, so no rows are
held. Where AᵀA does not fit the memory budget, each pass works on a subset of the columns.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import SummingPass
from rowfit.solvers.families import Squared
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.multipass.full_passes import (
    FullPasses,
    Passes,
    column_squares,
    gradient_gap,
    relative,
    weighted,
)
from rowfit.solvers.multipass.projection import Projecting, System, diverged
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method, Size
from rowfit.solvers.seeding import frozen_stream
from rowfit.solvers.solution import Notice

_STREAM = 5  # keeps this stream apart from the engine's
_WINDOW_STEPS = 10
_NOT_UNIQUE = Notice(
    "There are fewer rows than coefficients, and this is one solution of many. The solver "
    '"kaczmarz" gives the one of least norm.'
)


class CoordinateDescent(Projecting):
    """Randomized coordinate descent. It converges to a least-squares solution."""

    name: Literal["coordinate"] = "coordinate"

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("coordinate", Squared)
        return ColumnProjections(problem, self)


@dataclass(frozen=True)
class ColumnProgress(Stored, name="column_projections"):
    steps: int
    scale: Floats
    """Per target, the larger of ‖b‖ and the norm of the first residual."""
    misfit: float
    """The largest norm of a target's residual, relative to `scale`."""


@dataclass(frozen=True)
class Products:
    """The sums of one pass: the Gram matrix of the chosen columns, and the gradient of all."""

    gram: Any
    gradient: Floats
    columns: Floats
    """The weighted squared norm of each column."""
    norms: Floats
    """2 × targets: ‖Ax − b‖ in the first row and ‖b‖ in the second."""
    totals: Floats
    """The weighted sum of each column, then of each target."""


@dataclass(frozen=True)
class ProductPass(SummingPass[Products]):
    x: Floats
    intercept: bool
    chosen: Ints

    def over(self, batch: Batch) -> Products:
        rows = weighted(batch, self.intercept)
        residual = rows.times(self.x, False) - rows.b
        part = rows.matrix if len(self.chosen) == len(self.x) else rows.matrix[:, self.chosen]
        with np.errstate(over="ignore", invalid="ignore"):
            gram = part.T @ part
        norms = np.array([column_norms(residual), column_norms(rows.b)])
        gradient = rows.transposed_times(residual, False)
        weights = np.ones((len(batch), 1)) if batch.weights is None else batch.weights[:, None]
        totals = np.append(batch.transposed_times(weights, self.intercept), weights.T @ batch.b)
        return Products(gram, gradient, column_squares(rows.A), norms, totals)

    def combine(self, first: Products, second: Products) -> Products:
        with np.errstate(over="ignore", invalid="ignore"):
            return Products(
                first.gram + second.gram,
                first.gradient + second.gradient,
                first.columns + second.columns,
                np.hypot(first.norms, second.norms),
                first.totals + second.totals,
            )


@dataclass(frozen=True)
class ColumnProjections(FullPasses[ColumnProgress]):
    """The coordinate descent method. Each pass tests x, then steps on the chosen columns."""

    settings: CoordinateDescent

    def blank(self) -> ColumnProgress:
        return ColumnProgress(0, np.zeros(self.problem.targets), 0.0)

    @property
    def _cycle(self) -> int:
        """The number of passes that it takes to cover every column."""
        return -(-self.problem.terms // self.settings.table_side)

    def _chosen(self, passes: int) -> Ints:
        """Return the columns for the next pass. Each cycle partitions them afresh at random."""
        turn, place = divmod(passes, self._cycle)
        order = frozen_stream(self.problem.seed, turn, _STREAM, 0).permutation(self.problem.terms)
        return np.sort(order[place :: self._cycle])

    def pass_from(self, state: Passes[ColumnProgress]) -> ProductPass:
        return ProductPass(state.x, self.problem.intercept, self._chosen(state.passes))

    def after_pass(self, state: Passes[ColumnProgress], total: Products) -> Passes[ColumnProgress]:
        settings, number, penalty = self.settings, state.passes, self.problem.ridge_penalty()
        norms = total.norms
        scale = state.memory.scale if number else norms.max(axis=0)
        progress = ColumnProgress(state.memory.steps, scale, relative(norms[0], scale))
        gradient = total.gradient + penalty[:, None] * state.x
        means = total.totals / total.totals[0] if self.problem.intercept else None
        gap = gradient_gap(gradient, np.sqrt(total.columns + penalty), scale, means, self.tolerance)
        state = self.measured(replace(state, memory=progress), gap, self._cycle)
        if settings.nu and progress.misfit > 1e6:
            raise diverged(settings)
        if state.outcome:
            return state
        if progress.steps == settings.max_steps:
            return replace(state, outcome="max_steps")

        chosen = self._chosen(number)
        gram = np.array(total.gram) if isinstance(total.gram, np.ndarray) else total.gram.toarray()
        gram[np.diag_indices_from(gram)] += penalty[chosen]
        system = System.of_columns(settings, gram)
        steps = _WINDOW_STEPS * len(system.probabilities)
        steps = system.round_steps(number) if self._cycle == 1 else steps
        steps = min(steps, (settings.max_steps or 2**62) - progress.steps)
        x = state.x.copy()
        x[chosen] += system.moves(gradient[chosen], steps, self.problem.seed, number, 0)
        return replace(state, x=x, memory=replace(progress, steps=progress.steps + steps))

    def notices(self, state: Passes[ColumnProgress]) -> tuple[Notice, ...]:
        if self.problem.ridge:
            return ()
        notices = [_NOT_UNIQUE] if state.rows < self.problem.terms else []
        if state.memory.misfit > self.tolerance**0.5:
            text = (
                "The system is inconsistent, with a relative residual of "
                f"{state.memory.misfit:.3g}. This is a least-squares solution."
            )
            notices.append(Notice(text))
        return tuple(notices)

    def size(self, state: object = None) -> Size:
        problem = self.problem
        side = min(problem.terms, self.settings.table_side)
        return Size(problem, 32 * (side**2 + problem.terms * problem.targets))
