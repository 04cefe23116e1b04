"""Randomized Kaczmarz: the solution of a consistent system that is nearest to x0.

Each pass measures the residual, and gathers rows into windows that fit the memory budget. A system
that fits in one window gets a long round of steps. Otherwise each window in turn gets as many steps
as it has blocks of rows.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import SummingPass
from rowfit.solvers.families import Squared
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.multipass.full_passes import (
    FullPasses,
    Passes,
    column_squares,
    relative,
    weighted,
)
from rowfit.solvers.multipass.projection import Projecting, System, diverged
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method, Size

# A held entry takes 12 bytes, and is copied about four times on its way into a system.
_ENTRY_BYTES = 48
_ROW_BYTES = 64
_PROOF_ITERATIONS = 2000


class Kaczmarz(Projecting):
    """Randomized Kaczmarz, for consistent systems. It gives the least-norm solution."""

    name: Literal["kaczmarz"] = "kaczmarz"

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("kaczmarz", Squared)
        if problem.ridge:
            raise SpecError('kaczmarz cannot be used with ridge; use the solver "coordinate"')
        return RowProjections(problem, self)


@dataclass(frozen=True)
class RowProgress(Stored, name="row_projections"):
    steps: int
    scale: Floats
    """Per target, the larger of ‖b‖ and the norm of the first residual."""


@dataclass(frozen=True)
class Rows:
    """Rows waiting for steps, and the norms over all the rows that the pass has read."""

    batches: tuple[Batch, ...]
    norms: Floats
    """2 × targets: ‖Ax − b‖ at the pass's starting x in the first row, and ‖b‖ in the second."""


@dataclass(frozen=True)
class Walked:
    """The progress within a pass: x after the windows so far, and the rows left over."""

    x: Floats
    steps: int
    waiting: Rows
    windows: int = 0
    inconsistent: bool = False


@dataclass(frozen=True)
class ProjectionPass(SummingPass[Rows]):
    """A pass that measures the residual, and takes Kaczmarz steps on each full window of rows."""

    problem: Problem
    settings: Kaczmarz
    state: Passes[RowProgress]
    tolerance: float

    @property
    def carries_rows(self) -> bool:
        return True

    def over(self, batch: Batch) -> Rows:
        rows = weighted(batch, self.problem.intercept)
        residual = rows.times(self.state.x, False) - rows.b
        norms = np.array([column_norms(residual), column_norms(rows.b)])
        A = sparse.csr_array(rows.matrix, copy=True)
        A.eliminate_zeros()
        return Rows((Batch(A, rows.b),), norms)

    def combine(self, first: Rows, second: Rows) -> Rows:
        return Rows(first.batches + second.batches, np.hypot(first.norms, second.norms))

    def fold(self, so_far: Walked | None, part: Rows) -> Walked:
        walked = Walked(self.state.x, self.state.memory.steps, part)
        if so_far is not None:
            walked = replace(so_far, waiting=self.combine(so_far.waiting, part))
        batches = walked.waiting.batches
        if self._window(batches) < sum(map(len, batches)):
            rows = Batch.join(batches)
            while (size := self._window((rows,))) < len(rows):
                walked, rows = self.through(walked, rows[:size], whole=False), rows[size:]
            walked = replace(walked, waiting=replace(walked.waiting, batches=(rows,)))
        return walked

    def _window(self, batches: tuple[Batch, ...]) -> int:
        """Return how many leading rows fit the memory budget, however they are cut into batches."""
        settings, size = self.settings, self.settings.block_size
        counts = np.concatenate([np.diff(sparse.csr_array(part.matrix).indptr) for part in batches])
        # Making a block orthonormal spreads each row's entries over the others.
        entries = np.minimum(size * counts.astype(np.int64), self.problem.terms)
        costs = np.cumsum(_ENTRY_BYTES * entries + _ROW_BYTES * self.problem.targets)
        fitting = int(np.searchsorted(costs, settings.budget * (0.5 if settings.adaptive else 1)))
        if settings.adaptive:
            fitting = min(fitting, settings.table_side)
        return fitting if fitting == len(costs) else max(size, fitting // size * size)

    def through(self, walked: Walked, rows: Batch, whole: bool) -> Walked:
        """Return the progress after the steps on one window. `whole` means that it has all rows."""
        settings, state = self.settings, self.state
        residual = rows.times(walked.x, False) - rows.b
        if not (np.isfinite(column_squares(rows.A)).all() and np.isfinite(residual).all()):
            raise diverged(settings)
        # After 1, 2, 4, … passes without progress, test the first window for inconsistency.
        if state.idle and not state.idle & (state.idle - 1) and not walked.windows:
            floor = self.tolerance * state.memory.scale
            walked = replace(walked, inconsistent=_unsolvable(rows.A, residual, floor))
        system = System.of_rows(settings, rows.A)
        steps = system.round_steps(state.passes) if whole else len(system.probabilities)
        steps = min(steps, (settings.max_steps or 2**62) - walked.steps)
        change = system.moves(residual, steps, self.problem.seed, state.passes, walked.windows)
        return replace(
            walked, x=walked.x + change, steps=walked.steps + steps, windows=walked.windows + 1
        )


def _unsolvable(A: Any, residual: Floats, floor: Floats) -> bool:
    """Return whether LSMR shows the rows to be inconsistent.

    They are if, for some target, it converges to a residual whose norm is above `floor`.
    """
    for r, least in zip(residual.T, floor, strict=True):
        fit = sparse.linalg.lsmr(A, r, atol=1e-13, btol=0, conlim=0, maxiter=_PROOF_ITERATIONS)
        stop_reason, residual_norm = fit[1], fit[3]
        if stop_reason in (0, 2, 5) and residual_norm > max(least, 1e-6 * np.linalg.norm(r)):
            return True
    return False


@dataclass(frozen=True)
class RowProjections(FullPasses[RowProgress]):
    """The Kaczmarz method: it projects x onto the solutions of one block of rows at a time."""

    settings: Kaczmarz

    measure: ClassVar[str] = "residual"
    stall: ClassVar[str] = 'The system is inconsistent or ill-conditioned; try the solver "ksgd".'

    def blank(self) -> RowProgress:
        return RowProgress(0, np.zeros(self.problem.targets))

    def pass_from(self, state: Passes[RowProgress]) -> ProjectionPass:
        return ProjectionPass(self.problem, self.settings, state, self.tolerance)

    def after_pass(self, state: Passes[RowProgress], total: Walked) -> Passes[RowProgress]:
        walk, norms = self.pass_from(state), total.waiting.norms
        scale = state.memory.scale if state.passes else norms.max(axis=0)
        state = self.measured(state, relative(norms[0], scale))
        if self.settings.nu and state.gap > 1e6:
            raise diverged(self.settings)
        if state.outcome:
            return state
        if state.memory.steps == self.settings.max_steps:
            return replace(state, outcome="max_steps")
        total = walk.through(total, Batch.join(total.waiting.batches), whole=not total.windows)
        if total.inconsistent:
            return replace(state, outcome="inconsistent")
        return replace(state, x=total.x, memory=RowProgress(total.steps, scale))

    def size(self, state: object = None) -> Size:
        problem, settings = self.problem, self.settings
        return Size(problem, settings.budget + 32 * problem.terms * problem.targets)
