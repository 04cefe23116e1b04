"""What is new in a source, as increments. Each is learned whole, together with its record."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

from rowfit.engine.rows.reading import Opened, Reading
from rowfit.storage.growth.seen import Changes, Seen


@dataclass(frozen=True)
class Increment:
    open: Callable[[Reading], Opened] | None = None
    changes: Changes = field(default_factory=dict)
    troubles: tuple[str, tuple[str, ...]] | None = None
    """A source, and what the look at it leaves unread."""

    def recorded(self, seen: Seen) -> Seen:
        return (seen.troubled(*self.troubles) if self.troubles else seen).changed(self.changes)


class Feed(ABC):
    """A source that can be looked at again and again."""

    @abstractmethod
    def look(self, seen: Seen, reading: Reading, at_once: bool) -> Iterator[Increment]:
        """Yield what `seen` lacks; if `at_once`, in as few increments as can be."""

    def check(self, must_exist: bool) -> None:  # noqa: B027
        """Raise if it may not be read."""

    @property
    def lag(self) -> int | None:
        return None

    def close(self) -> None:  # noqa: B027 (most hold nothing open)
        pass
