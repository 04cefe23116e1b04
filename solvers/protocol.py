"""The solver protocol.

A `Solver` is the frozen settings that a user writes. Given a problem it picks a `Method`, which
turns one state into the next. A state is a frozen dataclass of numbers, arrays, batches and other
such dataclasses. No method changes a state or a batch, so a failed update leaves no trace.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any, Generic, TypeVar

from pydantic import BaseModel, ConfigDict, Field

from rowfit.core.batch import Batch
from rowfit.solvers.factor import Factor
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.reduction import add_rows
from rowfit.solvers.solution import Solution

State = TypeVar("State")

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
    def step_rows(self) -> int:
        """How many rows make one step, for the step and loss tests."""
        return 100


@dataclass(frozen=True)
class Method(ABC, Generic[State]):
    problem: Problem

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

    def factor_bytes(self) -> int:
        return 8 * (self.problem.width + 2) ** 2


@dataclass(frozen=True)
class OrderFree(Method[Factor]):
    """A method whose whole state is the factor: blocks reduce apart and merge exactly."""

    def start(self) -> Factor:
        return Factor.empty(self.problem.width)

    def update(self, state: Factor, batch: Batch) -> Factor:
        return add_rows(state, batch)

    def recode(self, state: Factor, change: Recode) -> Factor:
        return state.recode(change)

    def state_bytes(self) -> int:
        return self.factor_bytes()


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
