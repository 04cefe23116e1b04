"""Which earlier states of a model are kept: many recent ones, and fewer the further back.

A state is a stored snapshot and the journal after it. So keeping one writes nothing; it only puts
off deleting them.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, NamedTuple

from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.engine.results.shapes import RESULT

Event = Literal["job", "merge", "rollback", "unusual batch"]
Rollbacks = tuple[tuple[int, int], ...]
"""The version that each one made, and the one that it returned to."""

_RECENT, _SPARSE = 8, 12
_MOST_BEFORE = {"job": 8, "merge": 4, "rollback": 4, "unusual batch": 4}


@with_config(RESULT)
class VersionInfo(TypedDict):
    version: int
    rows: int
    time: Annotated[float, Field(description="Seconds since 1970.")]
    before: Annotated[Event | None, Field(description="What came next, if it is kept for that.")]


class Version(NamedTuple):
    number: int
    rows: int
    time: float
    base: int
    """The snapshot that it starts from."""
    size: int
    """The bytes of that, and of the journal up to here."""
    journal_bytes: int = 0
    """Of the rows in that journal."""
    before: Event | None = None


def is_undone(version: int, rollbacks: Rollbacks) -> bool:
    """Whether the change that made `version` is no part of the present state."""
    reached = None
    for made, returned_to in reversed(rollbacks):
        if reached is None or made <= reached:
            if made <= version:
                break
            reached = returned_to
    return reached is not None and version > reached


@dataclass(frozen=True)
class Versions:
    kept: tuple[Version, ...]
    """Oldest first. The last is the present state."""
    rollbacks: Rollbacks = ()

    @staticmethod
    def of(document: dict[str, Any]) -> Versions:
        kept = tuple(Version(*each) for each in document["kept"])
        return Versions(kept, tuple(map(tuple, document["rollbacks"])))

    def document(self) -> dict[str, Any]:
        return {"kept": list(map(tuple, self.kept)), "rollbacks": self.rollbacks}

    @property
    def present(self) -> Version:
        return self.kept[-1]

    def shown(self) -> list[VersionInfo]:
        return [
            {"version": own.number, "rows": own.rows, "time": own.time, "before": own.before}
            for own in reversed(self.kept)
        ]

    def before(self, event: Event) -> Versions:
        """Return them with the present state kept for what comes next."""
        kept = [*self.kept[:-1], self.present._replace(before=event)]
        for i in [i for i, own in enumerate(kept) if own.before == event][: -_MOST_BEFORE[event]]:
            kept[i] = kept[i]._replace(before=None)
        return replace(self, kept=tuple(kept))

    def then(self, version: Version) -> Versions:
        kept = [*self.kept, version]
        while len(free := [i for i, own in enumerate(kept[:-_RECENT]) if not own.before]) > _SPARSE:
            del kept[_least_missed(kept, free)]
        return Versions(tuple(kept), self.rollbacks)

    def ends(self) -> dict[int, Version]:
        """Return the last version that needs each snapshot."""
        return {own.base: own for own in self.kept}

    @property
    def past_bytes(self) -> int:
        """What is stored beyond the present state."""
        return sum(own.size for own in self.ends().values()) - self.present.size

    def within(self, room: int) -> Versions:
        """Return them with `past_bytes` at most that. Those kept for an event go last."""
        found = self
        while found.past_bytes > max(room, 0):
            past = [own for own in found.kept if own.base != found.present.base]
            gone = min(past, key=lambda own: (own.before is not None, own.number))
            found = replace(found, kept=tuple(own for own in found.kept if own is not gone))
        return found


def _least_missed(kept: Sequence[Version], free: list[int]) -> int:
    """The one whose neighbours lie closest for its age. The oldest stays."""
    now = kept[-1].number + 1
    return min(
        free[1:], key=lambda i: (kept[i + 1].number - kept[i - 1].number) / (now - kept[i].number)
    )
