"""The solver protocol.

A `Solver` is the frozen settings that a user writes. Given a problem it picks a `Method`, which
turns one state into the next. A state is a frozen dataclass of numbers, arrays, batches and other
such dataclasses. No method changes a state or a batch, so a failed update leaves no trace.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, ClassVar, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from rowfit.core.batch import Batch
from rowfit.solvers.factor import Factor
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.reduction import add_rows
from rowfit.solvers.solution import Solution

State = TypeVar("State")
Total = TypeVar("Total")

# Bounded so that products and quotients of settings stay finite.
Positive = Annotated[float, Field(ge=1e-100, le=1e100, strict=True)]
NonNegative = Annotated[float, Field(ge=0, le=1e100, strict=True)]
StartingPoint = Annotated[
    tuple[Annotated[float, Field(ge=-1e100, le=1e100, strict=True)], ...] | None,
    Field(description="The starting x, one value per coefficient. Default: zeros."),
]


class Settings(BaseModel):
    """Frozen options in which an unknown field is an error."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class Solver(Settings):
    """A solver's settings."""

    name: str

    @abstractmethod
    def method(self, problem: Problem) -> Method[Any]:
        """Raises SpecError if the settings do not suit the problem."""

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


class Sweep(ABC, Generic[Total]):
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

        A sweep that must walk through the rows does so here. `Method.swept` gets the last result.
        """
        return part if so_far is None else self.combine(so_far, part)


@dataclass(frozen=True)
class Method(ABC, Generic[State]):
    """An array that `start` leaves with no rows may grow. Every other shape is fixed."""

    problem: Problem

    has_covariance: ClassVar[bool] = True
    """Whether it has a trace to stop on."""
    shuffles: ClassVar[bool] = False
    """Whether a stored source should be read in random order even with no stop rule."""

    @abstractmethod
    def start(self) -> State: ...

    @abstractmethod
    def update(self, state: State, batch: Batch) -> State:
        """Learn new rows. The result must not depend on how rows are cut into batches."""

    @abstractmethod
    def solution(self, state: State) -> Solution: ...

    @abstractmethod
    def recode(self, state: State, change: Recode) -> State:
        """Carry over a state from before the columns changed to this method's problem."""

    @abstractmethod
    def state_bytes(self) -> int:
        """An upper bound on a state's arrays, known before any is allocated."""

    def stream_refusal(self, state: State) -> str | None:
        """Why `state`, reached from rows that cannot be read again, is of no use."""
        return None

    def sweep(self, state: State) -> Sweep[Any] | None:
        """The next full pass wanted over the rows behind `state`, where they are stored."""
        return None

    def swept(self, state: State, total: Any) -> State:
        """The state after the pass that `sweep` asked for."""
        return state

    @property
    def is_square(self) -> bool:
        """Whether the state grows as n²."""
        return self.has_covariance

    @property
    def side(self) -> int:
        """The columns of the n × n state, if there is one."""
        return self.problem.width

    def factor_bytes(self) -> int:
        return 8 * (self.side + 2) ** 2


@dataclass(frozen=True)
class Mergeable(Method[State]):
    """A method for which row order does not matter: blocks reduce apart and merge exactly."""

    @abstractmethod
    def merge(self, first: State, second: State) -> State: ...

    def factor(self, state: State) -> Factor | None:
        """The least-squares factor of the rows behind `state`, if it holds one."""
        return None


@dataclass(frozen=True)
class OrderFree(Mergeable[Factor]):
    """A method whose whole state is the factor."""

    def merge(self, first: Factor, second: Factor) -> Factor:
        return first.merge(second)

    def factor(self, state: Factor) -> Factor:
        return state

    def start(self) -> Factor:
        return Factor.empty(self.problem.width)

    def update(self, state: Factor, batch: Batch) -> Factor:
        return add_rows(state, batch)

    def recode(self, state: Factor, change: Recode) -> Factor:
        return state.recode(change)

    def state_bytes(self) -> int:
        return self.factor_bytes()


@dataclass(frozen=True)
class Branching(Method[State]):
    """A method that depends on row order, but whose full passes make up for a rougher first one.

    Workers may then learn blocks apart, each from a branch of a recent state.
    """

    @abstractmethod
    def branch(self, state: State) -> State | None:
        """A state with no rows that goes on from `state`. None while it is too early for that."""

    @abstractmethod
    def rejoin(self, state: State, branch: State) -> State:
        """`state` with the rows that a branch has learned."""

    @abstractmethod
    def loss(self, branch: State) -> tuple[float, float]:
        """The summed loss of a branch's rows before they were learned, and their weight."""


@dataclass(frozen=True)
class MultiPass(Method[State]):
    """A method whose iterate gains from seeing rows again."""

    @abstractmethod
    def revisit(self, state: State, batch: Batch) -> State:
        """Iterate on rows that were learned before. They add no evidence to the error bar."""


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
