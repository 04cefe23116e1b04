"""Open what a user names as a source: a path, a URL, a data frame or arrays."""

from __future__ import annotations

import hashlib
import json
import os
from pathlib import Path
from typing import Any

from rowfit.core.errors import SourceError
from rowfit.engine.rows.in_hand import open_given
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.storage.formats.registry import open_files
from rowfit.storage.locations.access import Access, is_absolute, without_secrets
from rowfit.storage.locations.data_files import data_files
from rowfit.storage.locations.location import Location, RefusedError
from rowfit.storage.matrices import MatrixSource, RowArray
from rowfit.storage.source import (
    Source,
)
from rowfit.storage.zarr.metadata import Node, find_store


def open_any(given: Any, reading: Reading, access: Access, a: str | None, b: str | None) -> Opened:
    if isinstance(given, str | os.PathLike):
        return open_stored(os.fsdecode(given), reading, access, a, b)
    return open_given(given, reading, access)


def open_stored(
    text: str, reading: Reading, access: Access, a: str | None = None, b: str | None = None
) -> Opened:
    """`a` and `b` name arrays in a Zarr group. `b` may also be a store or a file of its own."""
    try:
        return _open_location(access.locate(text), reading, access, a, b)
    except RefusedError as error:
        raise SourceError(str(error)) from None


def _open_location(
    location: Location, reading: Reading, access: Access, a: str | None, b: str | None
) -> Opened:
    if location.name.lower().endswith(".zip"):  # once, whether it holds a store or a table
        location = location.pinned() or location
    refusal = None
    try:
        store = find_store(location, access.max_chunk_bytes) if _may_be_zarr(location) else None
    except RefusedError as error:
        # A signature is good for one URL only, so the probe's refusal says nothing of a file.
        if location.name.lower().endswith((".zarr", "/")):
            raise
        store, refusal = None, error
    if store is not None:
        return _open_zarr(store, reading, access, a, b)
    if not (found := data_files(location, access.locate)).files:
        name = without_secrets(location.name)
        raise refusal or SourceError(f"{name} does not exist, or holds no data")
    stamped, b_file = found.stamped, None
    if b not in (None, "b"):
        beside = _locate_beside(location, str(b), access)
        if (b_file := beside.pinned()) is None:
            raise SourceError(f"{without_secrets(beside.name)}, given as b, is not a file")
        stamped = [*stamped, b_file]
    source = open_files(
        found.files,
        reading.spec.read,
        columns=reading.columns,
        b_file=b_file,
        targets=reading.targets,
        root=location.name,
        partitions=found.partitions,
    )
    marks = [file.pin.mark for file in stamped if file.pin.mark != file.pin.stamp]
    fingerprint = _digest([(file.name, file.pin.stamp) for file in stamped])
    return Opened(source, fingerprint, contents=_digest(marks) if marks else "")


def _open_zarr(
    store: Node, reading: Reading, access: Access, a: str | None, b: str | None
) -> Opened:
    from rowfit.storage.zarr.opener import Opener, member  # zarr takes a while to import

    spec = reading.spec
    opener = Opener(access.max_chunk_bytes, spec.strict_chunks)

    def find(name: str, hint: str) -> Node:
        if not (store.is_array or is_absolute(name) or name.lower().endswith((".zarr", ".zip"))):
            return member(store, name, hint)
        location = _locate_beside(store.location, name, access)
        if (node := find_store(location, access.max_chunk_bytes)) is None:
            raise SourceError(f"{location.name} is not a Zarr array{hint}")
        return node

    source: Source
    if (spec.is_table or reading.only is not None) and not store.is_array:
        from rowfit.storage.zarr.table import ZarrTable

        source = ZarrTable(store, reading.columns, spec.read, opener)
    else:
        hint = "; name the matrix as a, or give a target if the arrays are a table's columns"
        A: RowArray = opener.matrix(store if store.is_array else find(a or "A", hint))
        MatrixSource(A)  # a bad A is the first thing to report
        wanted = [(b or "b", "b"), (spec.weight, "weight")] if reading.training else []
        vectors = [opener.array(find(n, f"; name it as {what}")) for n, what in wanted if n]
        targets, weights = (*vectors, None, None)[:2]
        source = MatrixSource(A, targets, weights)
    description = [(array.node.metadata, array.node.attributes) for array in opener.opened]
    notes = tuple(note for array in opener.opened for note in array.notes)
    documents = opener.documents()
    # A member of a zip has the version of the whole archive.
    contents = _digest([(each.version.mark, each.version.modified) for each in documents])
    return Opened(source, _digest(description), notes, True, contents, opener.ledger, documents)


def _may_be_zarr(location: Location) -> bool:
    suffix = location.name.lower().rpartition(".")[2]
    return suffix not in ("csv", "tsv", "gz", "npy", "json", "ndjson", "mtx", "xlsx", "parquet")


def _locate_beside(source: Location, text: str, access: Access) -> Location:
    """A second location. A relative one is looked for beside `source` first."""
    if is_absolute(text):
        return access.locate(text)
    if "://" in source.name:
        return access.locate(f"{source.name.rstrip('/').rpartition('/')[0]}/{text}")
    beside = access.locate(str(Path(source.name).parent / text))
    return beside if beside.pinned() is not None or beside.entries() else access.locate(text)


def _digest(description: object) -> str:
    return hashlib.sha256(json.dumps(description, sort_keys=True).encode()).hexdigest()
