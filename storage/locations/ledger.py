"""The versions of the chunks that one fit has read from a Zarr store.

A store has too many files to pin when it is opened, so each is held to the version first read.
"""

from __future__ import annotations

import threading
import time
from collections.abc import Iterable
from typing import Any

from rowfit.storage.locations.location import Location, Whole
from rowfit.storage.locations.version import Version, changed

Sighting = tuple[str, str | None, int | None]
"""A file's name; its version's mark, or None if it was absent; and its size if it was at rest."""

_MOST_FILES = 1 << 18  # about 45 MB
_MOST_PINS = 64  # each may hold a temporary copy open


class Ledger:
    """Threads share it. A worker gets an empty one, whose `sightings` go back to `check`."""

    def __init__(self, started: int | None = None, growing: bool = False) -> None:
        """`started` is given on a worker: when the fit opened the store. In a `growing` store, a
        chunk may be written again with more rows."""
        self._growing = growing
        self._started = started or time.time_ns()
        self._marks: dict[int, tuple[int, int | None]] = {}
        self._sightings: list[Sighting] | None = None if started is None else []
        self._pins: dict[str, Location | None] = {}
        self._lock = threading.Lock()
        self._pinning = [threading.Lock() for _ in range(16)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Ledger, (self._started, self._growing)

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
            for name, mark, size in sightings:
                first_mark, first_size = self._marks.get(hash(name), now := (hash(mark), size))
                if first_mark != hash(mark) and (size is None or size != first_size):
                    raise changed(name)
                if len(self._marks) < _MOST_FILES:
                    self._marks.setdefault(hash(name), now)

    def _note(self, name: str, version: Version | None) -> None:
        if self._growing:
            return
        sighting: Sighting = (name, None, None)
        if version is not None:
            at_rest = version.at_rest_since(self._started)
            sighting = (name, version.mark, version.size if at_rest else None)
        self.check([sighting])
        if self._sightings is not None:
            self._sightings.append(sighting)
