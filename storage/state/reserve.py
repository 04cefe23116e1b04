"""Disk space held back in the data folder, so that a model can be deleted from a full disk."""

from __future__ import annotations

import os
import shutil
from contextlib import suppress
from pathlib import Path

LEAST_FREE_BYTES = 256 << 10
"""With less than this free, a disk counts as full."""

# SQLite lets its log hold up to this much that the database file has no room for yet.
_LOG_BYTES = 4 << 20


class Reserve:
    """A file of random bytes, which a compressing file system cannot shrink."""

    def __init__(self, database: Path) -> None:
        self._database, self._file = database, database.with_name("reserve")
        self._written = 0

    def note_written(self, size: int) -> None:
        """Keep pace with the database, which has grown by at most `size` bytes."""
        self._written += size
        if self._written > 16 << 20:
            self.fill()

    def free_bytes(self) -> int:
        return shutil.disk_usage(self._file.parent).free

    def fill(self) -> None:
        """Grow to what a delete may have to log, taking at most half of the room that is left."""
        self._written = 0
        with suppress(OSError), self._file.open("ab") as file:
            # Freeing pages writes about one page of bookkeeping for every 450.
            missing = _LOG_BYTES + (1 << 20) + self._database.stat().st_size // 256 - file.tell()
            file.write(
                os.urandom(max(0, min(missing, (self.free_bytes() - LEAST_FREE_BYTES) // 2)))
            )

    def release(self) -> None:
        with suppress(OSError):
            self._file.unlink()
