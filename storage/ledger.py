"""The versions of the chunks that one fit has read from a Zarr store.

A store has too many files to pin when it is opened, so each is held to the version first read.
"""

from __future__ import annotations

import threading
from collections.abc import Iterable
from typing import Any

from rowfit.storage.location import Location, Whole
from rowfit.storage.version import Version, changed

Sighting = tuple[str, str | None]
"""A file's name and its version's mark, or None if it was absent."""

_MOST_FILES = 1 << 18  # about 25 MB
_MOST_PINS = 64  # each may hold a temporary copy open


class Ledger:
    """Threads share it. A worker gets an empty one, whose `sightings` go back to `check`."""

    def __init__(self, away: bool = False) -> None:
        self._marks: dict[int, int] = {}
        self._sightings: list[Sighting] | None = [] if away else None
        self._pins: dict[str, Location | None] = {}
        self._lock = threading.Lock()
        self._pinning = [threading.Lock() for _ in range(16)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (True,)

    def whole(self, location: Location) -> Whole | None:
        found = location.whole()
        self._note(location.name, None if found is None else found.version)
        return found

    def pinned(self, location: Location) -> Location | None:
        name = location.name
        with self._pinning[hash(name) % len(self._pinning)]:  # pinning may be a download
            with self._lock:
                if name in self._pins:
                    return self._pins.setdefault(name, self._pins.pop(name))
            file = location.pinned()
            self._note(name, None if file is None else file.pin)
            with self._lock:
                self._pins[name] = file
                if len(self._pins) > _MOST_PINS:
                    del self._pins[next(iter(self._pins))]
        return file

    def sightings(self) -> tuple[Sighting, ...]:
        return tuple(self._sightings or ())

    def check(self, sightings: Iterable[Sighting]) -> None:
        """Raise if one of these files was seen before in another version."""
        with self._lock:
            for name, mark in sightings:
                if self._marks.get(hash(name), hash(mark)) != hash(mark):
                    raise changed(name)
                if len(self._marks) < _MOST_FILES:
                    self._marks[hash(name)] = hash(mark)

    def _note(self, name: str, version: Version | None) -> None:
        sighting = (name, None if version is None else version.mark)
        self.check([sighting])
        if self._sightings is not None:
            self._sightings.append(sighting)
