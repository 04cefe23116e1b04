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
"""For each rollback, the version that it created and the version that it restored."""

_RECENT, _SPARSE = 8, 12
_MOST_BEFORE = {"job": 8, "merge": 4, "rollback": 4, "unusual batch": 4}


@with_config(RESULT)
class VersionInfo(TypedDict):
    version: int
    rows: int
    time: Annotated[float, Field(description="Seconds since 1970.")]
    before: Annotated[Event | None, Field(description="What came next, if it is kept for that.")]


class Version(NamedTuple):
    """One stored state of a model: a snapshot, and the journal entries after it."""

    number: int
    rows: int
    time: float
    base: int
    """The version number of the snapshot that it starts from."""
    size: int
    """The bytes of that snapshot, plus those of the journal up to this version."""
    journal_bytes: int = 0
    """The bytes of the batches in that journal."""
    before: Event | None = None


def is_undone(version: int, rollbacks: Rollbacks) -> bool:
    """Whether a rollback has undone the change that made `version`."""
    reached = None
    for made, returned_to in reversed(rollbacks):
        if reached is None or made <= reached:
            if made <= version:
                break
            reached = returned_to
    return reached is not None and version > reached


@dataclass(frozen=True)
class Versions:
    """A model's kept versions, and the history of its rollbacks."""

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
            {"version": kept.number, "rows": kept.rows, "time": kept.time, "before": kept.before}
            for kept in reversed(self.kept)
        ]

    def before(self, event: Event) -> Versions:
        """Return the versions with the present one marked as the rollback point for `event`."""
        kept = [*self.kept[:-1], self.present._replace(before=event)]
        marked = [i for i, version in enumerate(kept) if version.before == event]
        for i in marked[: -_MOST_BEFORE[event]]:
            kept[i] = kept[i]._replace(before=None)
        return replace(self, kept=tuple(kept))

    def then(self, version: Version) -> Versions:
        """Return the versions with `version` as the present one, and older ones thinned out."""
        kept = [*self.kept, version]
        while len(free := [i for i, old in enumerate(kept[:-_RECENT]) if not old.before]) > _SPARSE:
            del kept[_least_missed(kept, free)]
        return Versions(tuple(kept), self.rollbacks)

    def ends(self) -> dict[int, Version]:
        """Return the latest kept version built on each snapshot, by the snapshot's number."""
        return {version.base: version for version in self.kept}

    @property
    def past_bytes(self) -> int:
        """The bytes stored for past versions, beyond those that the present one needs."""
        return sum(version.size for version in self.ends().values()) - self.present.size

    def within(self, room: int) -> Versions:
        """Return the versions pruned until `past_bytes` is at most `room`.

        The oldest are dropped first, and those kept for an event last.
        """
        pruned = self
        while pruned.past_bytes > max(room, 0):
            past = [version for version in pruned.kept if version.base != pruned.present.base]
            gone = min(past, key=lambda version: (version.before is not None, version.number))
            kept = tuple(version for version in pruned.kept if version is not gone)
            pruned = replace(pruned, kept=kept)
        return pruned


def _least_missed(kept: Sequence[Version], free: list[int]) -> int:
    """Return the index in `kept` of the version to drop, chosen from the indices in `free`.

    It is the one whose neighbours are closest together relative to its age, and never the oldest.
    """
    now = kept[-1].number + 1
    return min(
        free[1:], key=lambda i: (kept[i + 1].number - kept[i - 1].number) / (now - kept[i].number)
    )
