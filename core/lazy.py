"""A value that is worked out on first use, and kept."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Generic, TypeVar

T = TypeVar("T")


class lazy(Generic[T]):
    """`functools.cached_property` without the lock that it has on Python 3.11.

    That lock is shared by all instances of a class, so one slow value holds up every other. Two
    threads may both work out a value; they get equal ones.
    """

    def __init__(self, compute: Callable[[Any], T]) -> None:
        self._compute, self.__doc__ = compute, compute.__doc__

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type | None = None) -> T:
        if instance is None:
            return self  # type: ignore[return-value]
        value: T = instance.__dict__.setdefault(self._name, self._compute(instance))
        return value


def once(compute: Callable[[], T]) -> Callable[[], T]:
    """Return a function that calls `compute` the first time, and then gives that value again."""
    cache: list[T] = []

    def value() -> T:
        if not cache:
            cache.append(compute())
        return cache[0]

    return value


class Same:
    """A cache key that compares by identity. It keeps its value alive."""

    __slots__ = ("value",)

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Same) and other.value is self.value
