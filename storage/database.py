"""The data folder: one SQLite database of models, their journals, idempotency keys and jobs.

A write is a list of statements, committed together and synced to disk before `commit` returns.
"""

from __future__ import annotations

import fcntl
import sqlite3
import threading
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from typing import Any, TypeAlias

from rowfit.core.errors import ConflictError, StorageError
from rowfit.storage.grouping import Grouper
from rowfit.storage.model_file import sync_folder
from rowfit.storage.record import Record, from_bytes, to_bytes

FORMAT_VERSION = 1
_SCHEMA = f"""
BEGIN;
CREATE TABLE models (
    name TEXT PRIMARY KEY, id TEXT NOT NULL, position INTEGER NOT NULL, record BLOB NOT NULL);
CREATE TABLE heads (model TEXT PRIMARY KEY, position INTEGER NOT NULL) WITHOUT ROWID;
CREATE TABLE journal (
    model TEXT NOT NULL, position INTEGER NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (model, position));
CREATE TABLE keys (
    model TEXT NOT NULL, key TEXT NOT NULL, created REAL NOT NULL, record BLOB NOT NULL,
    PRIMARY KEY (model, key));
CREATE INDEX keys_by_age ON keys (created);
CREATE TABLE jobs (id TEXT PRIMARY KEY, record BLOB NOT NULL);
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Statement: TypeAlias = tuple[str, tuple[object, ...]]


def put_snapshot(name: str, identity: str, position: int, record: Record) -> list[Statement]:
    """A model as of change number `position`. It replaces the model's journal."""
    data = to_bytes(record, _snapshot_label(name, position))
    return [
        ("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?)", (name, identity, position, data)),
        ("DELETE FROM journal WHERE model = ?", (name,)),
        _put_head(name, position),
    ]


def put_journal(name: str, position: int, record: Record) -> list[Statement]:
    data = to_bytes(record, _journal_label(name, position))
    return [
        ("INSERT INTO journal VALUES (?, ?, ?)", (name, position, data)),
        _put_head(name, position),
    ]


def _put_head(name: str, position: int) -> Statement:
    """Where the journal ends, so that the loss of its last records shows."""
    return "INSERT OR REPLACE INTO heads VALUES (?, ?)", (name, position)


def delete_model(name: str) -> list[Statement]:
    return [
        (f"DELETE FROM {table} WHERE {column} = ?", (name,))
        for table, column in (
            ("models", "name"),
            ("heads", "model"),
            ("journal", "model"),
            ("keys", "model"),
        )
    ]


def put_key(name: str, key: str, answer: dict[str, Any]) -> Statement:
    data = to_bytes(Record(answer), _key_label(name, key))
    return "INSERT OR REPLACE INTO keys VALUES (?, ?, ?, ?)", (name, key, time.time(), data)


def put_job(identity: str, job: dict[str, Any]) -> Statement:
    data = to_bytes(Record(job), _job_label(identity))
    return (
        "INSERT INTO jobs VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET record = excluded.record",
        (identity, data),
    )


def delete_job(identity: str) -> Statement:
    return "DELETE FROM jobs WHERE id = ?", (identity,)


def _snapshot_label(name: str, position: int) -> str:
    return f'snapshot {position} of model "{name}"'


def _journal_label(name: str, position: int) -> str:
    return f'journal record {position} of model "{name}"'


def _key_label(name: str, key: str) -> str:
    return f'idempotency key "{key}" of model "{name}"'


def _job_label(identity: str) -> str:
    return f"record of job {identity}"


class Database:
    def __init__(self, folder: Path, key_seconds: float) -> None:
        self._key_seconds = key_seconds
        self._swept = 0.0
        self._read_lock = threading.Lock()
        self._commits: Grouper[Sequence[Statement], None] = Grouper(self._commit_group)
        self.failure: str | None = None
        """Why the latest write failed, until one succeeds."""
        with ExitStack() as stack, _translated(f"cannot open the data folder {str(folder)!r}"):
            folder.mkdir(parents=True, exist_ok=True)
            lock = stack.enter_context((folder / "lock").open("a"))
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                raise ConflictError(
                    f"another rowfit is using {str(folder)!r}; stop it, or give another --data-dir"
                ) from None
            self._writer = stack.enter_context(closing(_connect(folder)))
            self._prepare(folder)
            # A second connection lets key look-ups pass a commit that waits for the disk.
            self._reader = stack.enter_context(closing(_connect(folder)))
            self._stack = stack.pop_all()

    def _prepare(self, folder: Path) -> None:
        (version,) = self._writer.execute("PRAGMA user_version").fetchone()
        if version > FORMAT_VERSION:
            raise StorageError(
                f"{str(folder)!r} has data format {version} and this rowfit reads up to "
                f"{FORMAT_VERSION}; upgrade rowfit"
            )
        # In WAL mode only FULL syncs at every commit, which is what survives a power cut.
        self._writer.executescript(
            "PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL; PRAGMA fullfsync = ON;"
            f"PRAGMA journal_size_limit = {8 << 20};"
        )
        if version == 0:
            self._writer.executescript(_SCHEMA)
            sync_folder(folder)
            sync_folder(folder.absolute().parent)

    def close(self) -> None:
        self._stack.close()

    def commit(self, statements: Sequence[Statement]) -> None:
        if statements:
            self._commits.submit(statements)

    def check(self) -> None:
        """After a failed write, try another, so that readiness returns without any traffic."""
        if self.failure is not None:
            with suppress(StorageError):
                self.commit([(f"PRAGMA user_version = {FORMAT_VERSION}", ())])

    def _commit_group(self, group: list[Sequence[Statement]]) -> list[None]:
        now = time.time()
        try:
            self._writer.execute("BEGIN IMMEDIATE")
            if now - self._swept > min(60, self._key_seconds):
                self._writer.execute(
                    "DELETE FROM keys WHERE created < ?", (now - self._key_seconds,)
                )
                self._swept = now
            for statements in group:
                for statement in statements:
                    self._writer.execute(*statement)
            self._writer.execute("COMMIT")
        except (sqlite3.Error, OverflowError, MemoryError) as error:
            self.failure = f"cannot write to the data folder: {error}"
            if self._writer.in_transaction:
                self._writer.rollback()
            raise StorageError(f"{self.failure}; nothing was changed") from None
        self.failure = None
        return [None] * len(group)

    def model_names(self) -> list[str]:
        return [name for (name,) in self._select("the models", "SELECT name FROM models")]

    def read_model(self, name: str) -> tuple[str, int, Record, list[Record]]:
        """A model's id, its snapshot with its position, and the journal records after it."""
        what = f'model "{name}"'
        query = "SELECT id, models.position, heads.position, record FROM models, heads"
        found = self._select(what, f"{query} WHERE name = ? AND model = name", name)
        if not (found and all(isinstance(number, int) for number in found[0][1:3])):
            raise StorageError(f"the head record of {what} is damaged")
        identity, position, head, data = found[0]
        snapshot = from_bytes(data, _snapshot_label(name, position))
        rows = dict(
            self._select(what, "SELECT position, record FROM journal WHERE model = ?", name)
        )
        journal = []
        for number in range(position + 1, max(head, position + len(rows)) + 1):
            if number not in rows:
                raise StorageError(f"the {_journal_label(name, number)} is missing")
            journal.append(from_bytes(rows[number], _journal_label(name, number)))
        return identity, position, snapshot, journal

    def read_key(self, name: str, key: str) -> dict[str, Any] | None:
        rows = self._select(
            "idempotency keys",
            "SELECT record FROM keys WHERE model = ? AND key = ? AND created >= ?",
            *(name, key, time.time() - self._key_seconds),
        )
        return from_bytes(rows[0][0], _key_label(name, key)).document if rows else None

    def read_jobs(self) -> Iterator[tuple[str, dict[str, Any] | StorageError]]:
        """Each job's id and record, or what is wrong with the record; the oldest first."""
        for identity, data in self._select(
            "the jobs", "SELECT id, record FROM jobs ORDER BY rowid"
        ):
            try:
                yield identity, from_bytes(data, _job_label(identity)).document
            except StorageError as damage:
                yield identity, damage

    def _select(self, what: str, query: str, *values: object) -> list[Any]:
        with self._read_lock, _translated(f"cannot read {what} from the data folder"):
            return self._reader.execute(query, values).fetchall()


def _connect(folder: Path) -> sqlite3.Connection:
    return sqlite3.connect(folder / "rowfit.db", isolation_level=None, check_same_thread=False)


@contextmanager
def _translated(context: str) -> Iterator[None]:
    try:
        yield
    except (sqlite3.Error, OSError) as error:
        raise StorageError(f"{context}: {error}") from None
