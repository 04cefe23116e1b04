"""The one connection that writes the data folder, and what is known when a write fails.

A commit can fail after its last byte has reached SQLite's log, as when fsync fails. A restart would
then find it, unless a later commit has taken its place in the log. Until one has, the models that
it touched are in doubt.
"""

from __future__ import annotations

import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

from rowfit.core.errors import OutcomeUnknownError, StorageError
from rowfit.storage.state.reserve import LEAST_FREE_BYTES, Reserve
from rowfit.storage.state.statements import FORMAT_VERSION, Statement, delete_keys, size_of

_FAILURES = (sqlite3.Error, OverflowError, MemoryError)
# A commit that fails in one of these ways has not logged its last page.
_NOT_LOGGED = {sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_BUSY}
_NO_CHANGE: list[Statement] = [(f"PRAGMA user_version = {FORMAT_VERSION}", ())]
# Tidying this many keys or pages logs well under this many bytes, which the reserve holds.
_LEAST_STEP, _STEP_BYTES = 32, 1 << 20


class Writer:
    def __init__(self, connection: sqlite3.Connection, reserve: Reserve) -> None:
        self._connection, self._reserve = connection, reserve
        self._lock = threading.RLock()
        self._needed_bytes = 0
        self.failure: str | None = None
        """Why the latest write failed, until one succeeds."""
        self.in_doubt: frozenset[str] = frozenset()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def write(self, models: set[str], statements: Sequence[Statement]) -> None:
        """Commit and sync. A plain StorageError means that nothing was changed."""
        with self._lock:
            try:
                self._transact(models, statements)
            except _FAILURES as error:
                if self.in_doubt:
                    self._overwrite_log()
                self.failure = f"cannot write to the data folder: {str(error) or 'out of memory'}"
                self._needed_bytes = size_of(statements) if _is_full(error) else 0
                if self.in_doubt & models:
                    raise OutcomeUnknownError(self.failure) from None
                raise StorageError(f"{self.failure}; nothing was changed") from None
            self.failure = None
            self._reserve.note_written(size_of(statements))

    def write_freeing(self, models: set[str], statements: Sequence[Statement]) -> None:
        """As `write`, for statements that delete: they may use the reserve."""
        with self._lock:
            with suppress(StorageError):
                return self.write(models, statements)
            self._make_room()
            try:
                self.write(models, statements)
            except StorageError:
                self._reserve.fill()
                raise

    def tidy(self, deleted: str) -> None:
        """Remove a deleted model's keys, and give all unused space back to the disk.

        It goes in steps that a nearly full disk has room to log. What it leaves does no harm.
        """
        connection, more = self._connection, True
        with suppress(*_FAILURES, OSError):
            while more:
                with self._step() as size:
                    more = connection.execute(*delete_keys(deleted, size)).rowcount == size
            while True:
                with self._step() as size:
                    before = self._unused_pages()
                    connection.executescript(f"PRAGMA incremental_vacuum({size})")
                    if self._unused_pages() in (0, before):
                        break
        with self._lock:
            self._checkpoint()
            self._reserve.fill()

    def settle(self) -> None:
        """Try to end every doubt, by undoing the commits in question for good."""
        with self._lock:
            if self.in_doubt:
                self._overwrite_log()

    def trouble(self) -> str | None:
        """Why writes would fail now. It tries one, so that readiness returns without traffic."""
        try:
            free = self._reserve.free_bytes()
        except OSError as error:
            return f"cannot reach the data folder: {error.strerror}"
        if free < LEAST_FREE_BYTES + (self._needed_bytes if self.failure else 0):
            return (
                f"the data folder's disk is full, with {free:,} bytes free; "
                "make room, or delete a model"
            )
        if self.failure is not None:
            with suppress(StorageError):
                self.write(set(), _NO_CHANGE)
        return self.failure

    def _transact(self, models: set[str], statements: Sequence[Statement]) -> None:
        connection, committing = self._connection, False
        try:
            connection.execute("BEGIN IMMEDIATE")
            for statement in statements:
                connection.execute(*statement)
            committing = True
            connection.execute("COMMIT")
        except _FAILURES as error:
            if committing and getattr(error, "sqlite_errorcode", None) not in _NOT_LOGGED:
                self.in_doubt |= models
            with suppress(sqlite3.Error):
                connection.rollback()
            raise
        self.in_doubt = frozenset()

    def _overwrite_log(self) -> None:
        with suppress(*_FAILURES):
            self._transact(set(), _NO_CHANGE)

    @contextmanager
    def _step(self) -> Iterator[int]:
        """Holds the lock, and yields how many keys or pages the disk has room to tidy at once."""
        with self._lock:
            if self._reserve.free_bytes() < _STEP_BYTES:
                self._make_room()
            yield _LEAST_STEP * min(256, max(1, self._reserve.free_bytes() // _STEP_BYTES))

    def _unused_pages(self) -> int:
        return int(self._connection.execute("PRAGMA freelist_count").fetchone()[0])

    def _make_room(self) -> None:
        self._reserve.release()
        self._checkpoint()

    def _checkpoint(self) -> None:
        """Move the log into the database and give its space back, unless a backup is reading."""
        with suppress(sqlite3.Error):
            _, logged, moved = self._connection.execute("PRAGMA wal_checkpoint").fetchone()
            if moved == logged:
                self._connection.execute("PRAGMA wal_checkpoint(TRUNCATE)").fetchone()


def _is_full(error: Exception) -> bool:
    return getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL
