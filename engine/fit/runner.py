"""What runs tasks: local threads, or a cluster."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Generic, Self, TypeVar

T = TypeVar("T")


class TaskGroup(ABC, Generic[T]):
    """Tasks that were submitted together."""

    @abstractmethod
    def results(self, interrupted: Callable[[], bool]) -> list[T] | None:
        """Return one result per task, in order; None once `interrupted` says so."""

    @abstractmethod
    def cancel(self) -> None: ...


class Runner(ABC):
    trouble: str | None = None
    """Why tasks cannot run just now."""

    @property
    @abstractmethod
    def threads(self) -> int: ...

    @abstractmethod
    def submit(self, tasks: Sequence[Callable[[], T]]) -> TaskGroup[T]: ...

    @abstractmethod
    def close(self) -> None: ...

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
