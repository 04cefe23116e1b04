"""The data folder's tables, and the statements that change them."""

from __future__ import annotations

import time
from typing import Any, TypeAlias

from rowfit.storage.state.record import Record, to_bytes

Statement: TypeAlias = tuple[str, tuple[object, ...]]

SCHEMA = (
    """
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
    """,
    """
    CREATE TABLE parts (
        model TEXT NOT NULL, position INTEGER NOT NULL, start INTEGER NOT NULL, data BLOB NOT NULL,
        PRIMARY KEY (model, position, start));
    """,
)
"""Script n takes a data folder from format version n to n + 1."""
FORMAT_VERSION = len(SCHEMA)

PART_BYTES = 64 << 20
"""SQLite holds at most 1e9 bytes in a row, so a longer record continues in the table `parts`."""


def put_snapshot(name: str, identity: str, position: int, record: Record) -> list[Statement]:
    """A model as of change number `position`. It replaces the model's journal."""
    data, rest = _split(name, position, to_bytes(record, snapshot_label(name, position)))
    return [
        ("DELETE FROM journal WHERE model = ?", (name,)),
        ("DELETE FROM parts WHERE model = ?", (name,)),
        ("INSERT OR REPLACE INTO models VALUES (?, ?, ?, ?)", (name, identity, position, data)),
        *rest,
        _put_head(name, position),
    ]


def put_journal(name: str, position: int, record: Record) -> list[Statement]:
    data, rest = _split(name, position, to_bytes(record, journal_label(name, position)))
    return [
        ("INSERT INTO journal VALUES (?, ?, ?)", (name, position, data)),
        *rest,
        _put_head(name, position),
    ]


def _split(name: str, position: int, data: bytes) -> tuple[memoryview, list[Statement]]:
    """A record's first part, and the statements that store its other parts."""
    view, insert = memoryview(data), "INSERT INTO parts VALUES (?, ?, ?, ?)"
    return view[:PART_BYTES], [
        (insert, (name, position, start, view[start : start + PART_BYTES]))
        for start in range(PART_BYTES, len(data), PART_BYTES)
    ]


def _put_head(name: str, position: int) -> Statement:
    """Where the journal ends, so that the loss of its last records shows."""
    return "INSERT OR REPLACE INTO heads VALUES (?, ?)", (name, position)


def delete_model(name: str) -> list[Statement]:
    """All but its keys, which may be too many to delete at once on a full disk."""
    return [
        ("DELETE FROM models WHERE name = ?", (name,)),
        *(
            (f"DELETE FROM {table} WHERE model = ?", (name,))
            for table in ("heads", "journal", "parts")
        ),
    ]


def delete_keys(name: str, most: int = -1) -> Statement:
    chosen = "SELECT rowid FROM keys WHERE model = ? LIMIT ?"
    return f"DELETE FROM keys WHERE rowid IN ({chosen})", (name, most)


def put_key(name: str, key: str, answer: dict[str, Any]) -> Statement:
    data = to_bytes(Record(answer), key_label(name, key))
    return "INSERT OR REPLACE INTO keys VALUES (?, ?, ?, ?)", (name, key, time.time(), data)


def put_job(identity: str, job: dict[str, Any]) -> Statement:
    data = to_bytes(Record(job), job_label(identity))
    return (
        "INSERT INTO jobs VALUES (?, ?) ON CONFLICT (id) DO UPDATE SET record = excluded.record",
        (identity, data),
    )


def delete_job(identity: str) -> Statement:
    return "DELETE FROM jobs WHERE id = ?", (identity,)


def snapshot_label(name: str, position: int) -> str:
    return f'snapshot {position} of model "{name}"'


def journal_label(name: str, position: int) -> str:
    return f'journal record {position} of model "{name}"'


def key_label(name: str, key: str) -> str:
    return f'idempotency key "{key}" of model "{name}"'


def job_label(identity: str) -> str:
    return f"record of job {identity}"
