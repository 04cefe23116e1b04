"""The solver protocol.

A `Solver` is the frozen settings that a user writes. Given a problem it picks a `Method`, which
turns one state into the next. A state is a `Stored` value. No method changes a state or a batch, so
a failed update leaves no trace.

The engine sees only `Method` and its `Traits`. The subclasses here are for methods to build on.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, Generic, TypeVar

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import ConflictError
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.settings import Settings
from rowfit.solvers.solution import Solution

State = TypeVar("State")
Total = TypeVar("Total")


class Solver(Settings):
    """A solver's settings."""

    name: str

    @abstractmethod
    def method(self, problem: Problem) -> Method[Any]:
        """Return the method for a problem. Raise SpecError if the settings do not suit it."""

    @property
    def is_exact(self) -> bool:
        """Whether, under the squared loss, these settings give the plain batch answer."""
        return False

    @property
    def drawn_together(self) -> int | None:
        """If a stored source is to be sampled with replacement, how many neighbours per draw."""
        return None

    @property
    def step_rows(self) -> int:
        """How many rows make one step, for the step and loss tests."""
        return 100


class SummingPass(ABC, Generic[Total]):
    """A sum over all rows at fixed coefficients, such as a gradient. Workers compute its parts."""

    @abstractmethod
    def over(self, batch: Batch) -> Total: ...

    @abstractmethod
    def combine(self, first: Total, second: Total) -> Total: ...

    @property
    def carries_rows(self) -> bool:
        """Whether a total holds its rows, so that a task may only take a few."""
        return False

    def fold(self, so_far: Any, part: Total) -> Any:
        """Take in the next part, on the driver and in the source's order. `so_far` starts as None.

        A pass that must walk through the rows does so here. `after_pass` gets the last result.
        """
        return part if so_far is None else self.combine(so_far, part)


@dataclass(frozen=True)
class Traits:
    """What a method can do, and what it needs of the engine."""

    has_trace: bool = True
    """Whether its solution has a covariance, and so a trace to stop on."""
    is_square: bool = True
    """Whether its state grows as n²."""
    takes_codes: bool = False
    """Whether it wants a table's rows as a `CodedMatrix`."""
    merges: bool = False
    """Whether row order does not matter, so that states of separate rows `merge` exactly."""
    merges_only_like: tuple[str, ...] = ()
    """The spec's fields that shape its state, so that two models must agree in them to merge."""
    needs_estimate: bool = False
    """Whether, even so, rows learned apart from the model may need a summing pass afterwards."""
    has_segments: bool = False
    """Whether its solution checks its own errors."""
    branches: bool = False
    """Whether workers may learn rows apart, each from a `branch`, when summing passes follow."""
    revisits: bool = False
    """Whether its iterate gains from further epochs."""
    shuffles: bool = False
    """Whether a stored source should be read in random order even with no stop rule."""
    takes_any_link: bool = False
    """Whether it fits a loss whose curvature has no bound, and scores with an offset."""
    headroom: float = 1.0
    """The factor by which its summing passes may raise the trace after a fit has stopped."""


@dataclass(frozen=True)
class Method(ABC, Generic[State]):
    """An array that `start` leaves with no rows may grow. Every other shape is fixed."""

    problem: Problem

    own_traits: ClassVar[Traits] = Traits()

    @property
    def traits(self) -> Traits:
        """The class's own, unless the method wraps another."""
        return self.own_traits

    @abstractmethod
    def start(self) -> State:
        """Return the state of no rows."""

    @abstractmethod
    def update(self, state: State, batch: Batch) -> State:
        """Return the state with new rows. It must not depend on how rows are cut into batches."""

    @abstractmethod
    def solution(self, state: State) -> Solution: ...

    @abstractmethod
    def recode(self, state: State, change: Recode) -> State:
        """Return a state from before the columns changed, in this method's columns."""

    @abstractmethod
    def state_bytes(self) -> int:
        """Return an upper bound on a state's arrays, known before any is allocated."""

    def segment_bytes(self) -> int:
        """Return the part of `state_bytes` that is segments. The limit on state leaves it out."""
        return 0

    def counted_bytes(self) -> int:
        return self.state_bytes() - self.segment_bytes()

    def holding(self, state: State) -> Method[State]:
        """Return the method whose `state_bytes` cover `state`, which may have grown with levels."""
        return self

    def solves_quickly(self, state: State) -> bool:
        """Whether a solution after each batch, only for the history, is worth its time."""
        return True

    def start_part(self, rows_expected: int) -> State:
        """Return the start for rows that will be merged into a model of about this many."""
        return self.start()

    def running_solution(self, before: Solution, state: State, batch: Batch) -> Solution | None:
        """Return the estimate and variances of `state`, which is `before`'s with `batch`, where
        that is much quicker than `solution`."""
        return None

    def revisit(self, state: State, batch: Batch) -> State:
        """Return the state after stepping on rows again. They add no evidence to the error bar."""
        return self.update(state, batch)

    def merge(self, state: State, part: State) -> State:
        """Return `state` with the rows that `part` learned, from `start` or from a `branch`."""
        raise ConflictError("this method depends on row order, so its states cannot be merged")

    def branch(self, state: State, cold: bool) -> State | None:
        """Return a state with no rows that goes on from `state`; or None if it is too early,
        unless a `cold` start will do."""
        return None

    def factor(self, state: State) -> Factor | None:
        """Return the least-squares factor of the rows behind a state that `merges`, if any."""
        return None

    def of_factor(self, factor: Factor) -> State | None:
        """Return a state for the rows behind another method's factor, if it tells enough."""
        return None

    def loss_of(self, part: State, x: Floats) -> tuple[float, float]:
        """Return the summed loss at x of the rows behind `part`, and their weight; or zeros."""
        if (factor := self.factor(part)) is None:
            return 0.0, 0.0
        return float(factor.squared_error(x, self.problem.intercept).sum()), factor.weight

    def reduce_unscreened(self, start: State, batch: Batch) -> State | None:
        """Return the state of rows that nobody has checked, if it proves all their values good."""
        return None

    def stream_refusal(self, state: State) -> str | None:
        """Return why `state`, reached from rows that cannot be read again, is of no use."""
        return None

    def next_pass(self, state: State) -> SummingPass[Any] | None:
        """Return the next pass wanted over the rows behind `state`, where they are stored."""
        return None

    def after_pass(self, state: State, total: Any) -> State:
        """Return the state after the pass that `next_pass` asked for."""
        return state

    @property
    def side(self) -> int:
        """The columns of the n × n state, if there is one."""
        return self.problem.width

    def factor_bytes(self) -> int:
        return 8 * (self.side + 2) ** 2


@dataclass(frozen=True)
class FactorMethod(Method[Factor]):
    """A method whose whole state is the factor."""

    own_traits = Traits(takes_codes=True, merges=True)

    def start(self) -> Factor:
        return Factor.empty(self.problem.width)

    def update(self, state: Factor, batch: Batch) -> Factor:
        return add_rows(state, batch)

    def merge(self, state: Factor, part: Factor) -> Factor:
        return state.merge(part)

    def factor(self, state: Factor) -> Factor:
        return state

    def of_factor(self, factor: Factor) -> Factor:
        return factor

    def reduce_unscreened(self, start: Factor, batch: Batch) -> Factor | None:
        with np.errstate(all="ignore"):
            factor = self.update(start, batch)
        return factor if factor.is_in_range() else None

    def recode(self, state: Factor, change: Recode) -> Factor:
        return state.recode(change)

    def state_bytes(self) -> int:
        return self.factor_bytes()


def steps(pending: Batch, batch: Batch, size: int) -> tuple[Iterator[Batch], Batch]:
    """Cut `pending`, then `batch`, into steps of `size` rows. Also give a copy of what is left."""
    head = size - len(pending)
    if len(batch) < head:
        return iter(()), Batch.join([pending, batch])
    end = len(batch) - (len(batch) - head) % size

    def whole() -> Iterator[Batch]:
        yield Batch.join([pending, batch[:head]]) if len(pending) else batch[:head]
        for start in range(head, end, size):
            yield batch[start : start + size]

    return whole(), Batch.join([batch[end:]])
