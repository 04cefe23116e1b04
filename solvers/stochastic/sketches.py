"""The random matrices W of Chung et al. (§2): a step sees WᵀA and Wᵀb in place of ℓ rows.

The engine draws the rows that W touches. The two Kaczmarz sketches use them as they are, and the
two sparse ones add them up, with random signs, into ℓ rows.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from rowfit.core.batch import Batch
from rowfit.core.errors import DataError, SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Multipass, Revisiting
from rowfit.solvers.families import Squared
from rowfit.solvers.inference import Inference
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Solver, Traits, steps
from rowfit.solvers.seeding import frozen_stream
from rowfit.solvers.solution import Notice, Solution

_SIGNS = 3  # keeps this stream apart from the engine's
_DRAWN = Notice(
    "A sketch draws rows with replacement, so this estimate carries sampling error on top of the "
    "noise and has no standard errors. Without a sketch, sqn gives the exact answer in one pass."
)


class Sketchable(Solver):
    """The settings of a solver that steps on sketches."""

    batch_size: int
    sketch: Literal["block_kaczmarz", "kaczmarz", "sparse_rademacher", "sparse_random"] | None = (
        Field(None, description="How W is drawn from a stored source. Default: each row once.")
    )
    nonzeros: float = Field(
        4.0,
        gt=0,
        le=1e6,
        strict=True,
        description="Sparse sketches: the entries in a column of W, p, or their mean number, mψ.",
    )

    @model_validator(mode="after")
    def _check_sketch(self) -> Self:
        if self.nonzeros != 4 and not self.mixes:
            raise ValueError("nonzeros applies only to sparse_rademacher and sparse_random")
        if self.sketch == "sparse_rademacher" and self.nonzeros % 1:
            raise ValueError("sparse_rademacher needs a whole number of nonzeros")
        return self

    @property
    def mixes(self) -> bool:
        """Whether the sketch adds rows together, as the two sparse ones do."""
        return self.sketch in ("sparse_rademacher", "sparse_random")

    @property
    def step_rows(self) -> int:
        return math.ceil(self.nonzeros * self.batch_size) if self.mixes else self.batch_size

    @property
    def drawn_together(self) -> int | None:
        if self.sketch is None:
            return None
        return self.batch_size if self.sketch == "block_kaczmarz" else 1

    @abstractmethod
    def stepper(self, problem: Problem) -> Method[Any]:
        """Return the underlying method, which takes one step per `batch_size` rows."""

    def method(self, problem: Problem) -> Method[Any]:
        if self.sketch is None:
            return self.stepper(problem)
        if problem.ridge:
            raise SpecError("ridge cannot be used with a sketch")
        if not self.mixes:
            return Sketched(problem, self, self.stepper(problem))
        problem.require_family(f"the sketch {self.sketch}", Squared)
        # A signed sum of rows has no column of ones, so the intercept becomes a feature.
        explicit = replace(problem, features=problem.terms, intercept=False)
        return Sketched(problem, self, self.stepper(explicit))


@dataclass(frozen=True)
class SketchedState(Stored, name="sketched"):
    inner: Any
    k: int
    pending: Batch
    """Rows waiting until there are enough for a whole sparse sketch."""


@dataclass(frozen=True)
class Sketched(Revisiting[SketchedState], Multipass[SketchedState]):
    """A wrapper that feeds sketches of the rows to the method `inner`."""

    settings: Sketchable
    inner: Method[Any]

    own_traits = Traits(has_trace=False)

    def start(self) -> SketchedState:
        pending = Batch.empty(self.problem.features, self.problem.targets)
        return SketchedState(self.inner.start(), 0, pending)

    def update(self, state: SketchedState, batch: Batch) -> SketchedState:
        if not self.settings.mixes:
            return replace(state, inner=self.inner.update(state.inner, batch))
        whole, pending = steps(state.pending, batch, self.settings.step_rows)
        inner, k = state.inner, state.k
        for k, rows in enumerate(whole, state.k + 1):
            inner = self.inner.update(inner, self._mixed(rows, k))
        return SketchedState(inner, k, pending)

    def _mixed(self, rows: Batch, k: int) -> Batch:
        """Return WᵀA and Wᵀb for step k, scaled to keep the average size of a row."""
        size, m = self.settings.batch_size, len(rows)
        random = frozen_stream(self.problem.seed, k, _SIGNS, 0, 0)
        entries = (2.0 * random.randint(2, size=m) - 1) / math.sqrt(self.settings.nonzeros)
        if rows.weights is not None:
            entries *= np.sqrt(rows.weights)
        even = self.settings.sketch == "sparse_rademacher"
        columns = np.arange(m) % size if even else random.randint(size, size=m)
        Wt = sparse.csr_array((entries, (columns, np.arange(m))), shape=(size, m))
        A: Any = Wt @ rows.matrix
        if self.problem.intercept:
            ones: Any = Wt @ np.ones((m, 1))
            dense = isinstance(A, np.ndarray)
            A = np.hstack([ones, A]) if dense else sparse.hstack([sparse.csr_array(ones), A], "csr")
        return Batch(A, np.asarray(Wt @ rows.b))

    def solution(self, state: SketchedState) -> Solution:
        inner = state.inner
        if len(state.pending):
            inner = self.inner.update(inner, self._mixed(state.pending, state.k + 1))
        estimate = self.inner.solution(inner)
        # Drop the inner method's covariance: it counts rows drawn again as new evidence.
        return Solution(
            estimate.x,
            Inference(estimate.inference.degrees_of_freedom),
            undetermined=estimate.undetermined,
            unsettled=estimate.unsettled,
            warnings=(_DRAWN, *estimate.warnings),
        )

    def recode(self, state: SketchedState, change: Recode) -> SketchedState:
        if not self.settings.mixes:
            inner = self.inner.recode(state.inner, change)
            return SketchedState(inner, state.k, change.batch(state.pending))
        if change.relabel is not None and state.k:
            raise DataError("a new class came after rows were summed; use the sketch kaczmarz")
        inner = self.inner.start()
        if state.k:
            inner = self.inner.recode(state.inner, replace(change, intercept=False))
        return SketchedState(inner, state.k, change.batch(state.pending))

    def stream_refusal(self, state: SketchedState) -> str:
        return (
            "a sketch draws rows at random, so it needs a stored source; for streamed rows leave "
            'out solver.sketch, or use the solver "ksgd"'
        )

    def size(self, state: object = None) -> Size:
        held = self.settings.step_rows if self.settings.mixes else 0
        row = 16 * min(self.problem.features, 4096) + 8 * (self.problem.targets + 3)
        inner = self.inner.size()
        return replace(inner, problem=self.problem, state_bytes=inner.state_bytes + held * row)
