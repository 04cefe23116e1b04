"""The base of `kaczmarz`, `coordinate` and `bfgs`, which iterate by passes over stored rows.

Learning only counts the rows. Passes then follow until one finds x optimal.
"""

from __future__ import annotations

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DataError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Multipass, SummingPass
from rowfit.solvers.inference import Inference
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Traits
from rowfit.solvers.solution import Notice, Solution

Memory = TypeVar("Memory")

MAX_PASSES = 10_000
_TOLERANCE = 1e-10
_PATIENCE = 50

_UNFINISHED = "The solver stopped short of its tolerance, at a relative {measure} of {gap:.3g}"
_OUTCOMES = {
    "": _UNFINISHED + ". Raise stop.max_epochs.",
    "max_steps": _UNFINISHED + ", after solver.max_steps steps.",
    "stalled": _UNFINISHED + " that was no longer falling. {stall}",
    "inconsistent": (
        "The system is inconsistent: no x satisfies every row, and the relative residual is "
        '{gap:.3g}. This is not the least-squares solution; "ksgd" and "coordinate" give that.'
    ),
    "separated": (
        "Separation: some rows are classified perfectly, so the likelihood has no maximum and "
        "some coefficients would grow for ever. Set ridge above 0."
    ),
}
_NO_PASS = Notice(
    "The solver has made no pass over these rows, so the coefficients are no fit to them. It "
    "needs one stored source, an empty model, and stop.max_epochs above 1."
)
_NO_ERROR_BAR = Notice(
    "This solver keeps no covariance, so there are no standard errors.", routine=True
)


@dataclass(frozen=True)
class Passes(Stored, Generic[Memory], name="full_passes"):
    """The state of a `FullPasses` method. `memory` is the part specific to the solver."""

    rows: int
    x: Floats
    memory: Memory
    passes: int = 0
    gap: float = 0.0
    """The relative gradient or residual of x in the latest pass. It is 0 at the optimum."""
    least_gap: float = 0.0
    idle: int = 0
    """The number of passes since `least_gap` last fell."""
    outcome: str = ""
    """Why the passes ended: "solved" or a key of `_OUTCOMES`. Empty until they have."""


@dataclass(frozen=True)
class FullPasses(Multipass[Passes[Memory]]):
    """A method that makes passes until x is within tolerance of optimal, or progress stalls."""

    settings: Any

    own_traits = Traits(has_trace=False)
    measure: ClassVar[str] = "gradient"
    stall: ClassVar[str] = 'The problem may be too ill-conditioned for it; try the solver "ksgd".'

    @abstractmethod
    def blank(self) -> Memory:
        """Return the solver's memory before any pass."""

    @abstractmethod
    def pass_from(self, state: Passes[Memory]) -> SummingPass[Any]:
        """Return the next pass for a state that has not finished."""

    def notices(self, state: Passes[Memory]) -> tuple[Notice, ...]:
        """Return the solver's warnings about a solution that met the tolerance."""
        return ()

    @property
    def tolerance(self) -> float:
        return self.problem.tolerance or _TOLERANCE

    def start(self) -> Passes[Memory]:
        return Passes(0, self.problem.starting_point(self.settings.x0), self.blank())

    def update(self, state: Passes[Memory], batch: Batch) -> Passes[Memory]:
        return Passes(state.rows + len(batch), state.x, self.blank())

    def recode(self, state: Passes[Memory], change: Recode) -> Passes[Memory]:
        return Passes(state.rows, change.coefficients(state.x), self.blank())

    def next_pass(self, state: Passes[Memory]) -> SummingPass[Any] | None:
        return None if state.outcome else self.pass_from(state)

    def measured(self, state: Passes[Memory], gap: float, cycle: int = 1) -> Passes[Memory]:
        """Return `state` with one more pass and its `gap` recorded, and the outcome if it ends.

        `cycle` is the number of passes that may go to one update of all of x. The wait before a
        stall is declared is that many times longer.
        """
        if not np.isfinite(gap):
            raise DataError("these rows are too large or too small to square; rescale the columns")
        fell = not state.passes or gap < 0.999 * state.least_gap
        passes, idle = state.passes + 1, 0 if fell else state.idle + 1
        stalled = idle >= _PATIENCE * cycle or passes >= MAX_PASSES
        outcome = "solved" if gap <= self.tolerance else "stalled" if stalled else ""
        least = gap if fell else state.least_gap
        return replace(state, passes=passes, gap=gap, least_gap=least, idle=idle, outcome=outcome)

    def solution(self, state: Passes[Memory]) -> Solution:
        solved = state.outcome == "solved"
        if solved:
            notices = self.notices(state)
        elif state.passes:
            text = _OUTCOMES.get(state.outcome, _OUTCOMES[""])
            notices = (Notice(text.format(measure=self.measure, gap=state.gap, stall=self.stall)),)
        else:
            notices = (_NO_PASS,)
        return Solution(
            state.x,
            Inference(np.inf),  # an optimality test needs no estimate of the noise
            unsettled=not solved,
            verified=solved,
            warnings=(*notices, _NO_ERROR_BAR),
        )

    def stream_refusal(self, state: Passes[Memory]) -> str:
        return (
            f"{self.settings.name} makes several passes, so it needs a stored source; for streamed "
            'rows use the solver "ksgd", or "slbfgs" if they are very wide'
        )


def weighted(batch: Batch, intercept: bool) -> Batch:
    """Return the rows with any intercept as a column, each times the root of its weight."""
    if isinstance(batch.A, np.ndarray):
        return Batch(*batch.design(intercept))
    ones = sparse.csr_array(np.ones((len(batch), int(intercept))))
    A = sparse.csr_array(sparse.hstack([ones, sparse.csr_array(batch.matrix)], "csr"))
    if batch.weights is None:
        return Batch(A, batch.b)
    root = np.sqrt(batch.weights)
    return Batch(sparse.csr_array(sparse.diags_array(root) @ A), root[:, None] * batch.b)


def column_squares(A: Any) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray((A * A).sum(axis=0), np.float64)


def relative(size: Floats, scale: Floats) -> float:
    """Return the largest |size|/scale, where 0/0 is 0; inf if a scale over- or underflowed."""
    if not np.isfinite(scale).all() or size[scale == 0].any():
        return np.inf
    with np.errstate(over="ignore", invalid="ignore"):
        return float((np.abs(size) / np.where(scale > 0, scale, 1.0)).max())


def gradient_gap(
    gradient: Floats, columns: Floats, targets: Floats, means: Floats | None, tolerance: float
) -> float:
    """Return the largest entry of `gradient`, relative to the norms of its column and target.

    `columns` and `targets` hold those norms. With an intercept, `means` holds the column means and
    then the target means, and the gradient and norms are centred. Uncentred, a large mean would
    inflate the norms and make a poor fit look converged.
    """
    norms, n = np.append(columns, targets), len(columns)
    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        if means is not None:
            means = np.append(0.0, means[1:])
            gradient = gradient - means[:n, None] * gradient[0]
            offsets = np.nan_to_num(means * columns[0] / norms) ** 2
            # Rounding error grows with the mean, so centring may only shrink a norm this far.
            least = min(1.0, max(1e-7, 1e-13 / tolerance))
            norms = norms * np.sqrt(np.maximum(1 - offsets, least**2))
        return relative(gradient, norms[:n, None] * norms[n:])
