"""Open what a user names as a source: a path, a URL, a data frame or arrays."""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rowfit.core.errors import DataError, SourceError
from rowfit.engine.design.schema import Schema
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells.names import AllBut, fold
from rowfit.storage.formats.registry import open_files
from rowfit.storage.locations.access import Access, is_absolute, without_secrets
from rowfit.storage.locations.data_files import data_files
from rowfit.storage.locations.ledger import Ledger
from rowfit.storage.locations.location import Location, RefusedError
from rowfit.storage.matrices import GivenArray, MatrixSource, RowArray, as_labels
from rowfit.storage.source import (
    IndexedSource,
    Kinds,
    RawBatch,
    SequentialSource,
    Source,
    SplittableSource,
)
from rowfit.storage.zarr.metadata import Document, Node, find_store, read_node

if TYPE_CHECKING:
    from rowfit.storage.zarr.opener import Opener


@dataclass(frozen=True)
class Opened:
    source: Source
    fingerprint: str = ""
    """Changes when the source's shape or metadata does. Empty for rows in this process."""
    notes: tuple[str, ...] = ()
    portable: bool = True
    """Whether a worker can read the rows by itself."""
    contents: str = ""
    """Changes with what `fingerprint` misses: a store written anew, a file with no ETag or time."""
    ledger: Ledger | None = None
    documents: tuple[Document, ...] = ()
    """The metadata of each Zarr array."""

    @property
    def full_fingerprint(self) -> str:
        """What a job stores."""
        return f"{self.fingerprint}+{self.contents}" if self.contents else self.fingerprint

    def matches(self, stored: str) -> bool:
        """Whether this is the source that a job began with. Older jobs hold `fingerprint` alone."""
        return stored in (self.fingerprint, self.full_fingerprint)

    def check_arrays(self, most: int | None = None) -> None:
        """Raise if one of the first `most` Zarr arrays was replaced since it was opened."""
        for document in self.documents[:most]:
            document.check()

    @property
    def rows(self) -> int | None:
        return self.source.rows if isinstance(self.source, IndexedSource) else None

    @property
    def split_bytes(self) -> int:
        """About how much text there is for tasks to share, or 0 if the rows are not split so."""
        return self.source.split_bytes if isinstance(self.source, SplittableSource) else 0

    @property
    def suits_workers(self) -> bool:
        """Rows that this process reads would gain nothing from a trip to the workers."""
        return self.portable and (self.rows is not None or self.split_bytes > 0)

    def batches(self) -> Iterator[RawBatch]:
        """Every row, in order."""
        if isinstance(self.source, IndexedSource):
            yield from self.source.read([(0, self.source.rows)] if self.source.rows else [])
        else:
            yield from self.source.batches()
        self.check_arrays()


@dataclass(frozen=True)
class Reading:
    """What is wanted of a source: a spec's columns, with or without its targets."""

    spec: ModelSpec
    schema: Schema | None = None
    training: bool = True
    only: Sequence[str] | None = None
    """The columns to read, whatever the spec says."""

    @property
    def columns(self) -> Sequence[str] | None:
        if self.only is not None:
            return self.only
        if not self.training and self.schema is not None and self.schema.features:
            return [feature.name for feature in self.schema.features]
        if self.spec.features is None:
            unused = {*map(fold, self.spec.exclude)} - {*map(fold, self.spec.reserved)}
            return AllBut.of(unused) if unused else None
        return list(dict.fromkeys((*self.spec.reserved, *self.spec.features)))

    @property
    def kinds(self) -> Kinds:
        """How a table's columns will be asked for, where the schema leaves only one way."""
        spec, schema = self.spec, self.schema
        if schema is None or spec.target is None:
            return {}
        uses = [(feature.name, feature.levels is None) for feature in schema.features]
        uses += [(name, schema.classes is None) for name in spec.targets]
        uses += [(name, role.kind == "number") for role, name in spec.side_columns.items()]
        uses += [(name, False) for name in spec.categorical]
        numbers = {fold(name) for name, is_number in uses if is_number}
        labels = {fold(name) for name, is_number in uses if not is_number}
        return {name: "number" if name in numbers else "category" for name in numbers ^ labels}

    @property
    def targets(self) -> int:
        """How many trailing columns of an unnamed matrix are b."""
        return (self.schema.targets if self.schema else 1) if self.training else 0


@dataclass(frozen=True)
class _OneBatch(SequentialSource):
    raw: RawBatch

    def batches(self) -> Iterator[RawBatch]:
        yield self.raw


def open_any(given: Any, reading: Reading, access: Access, a: str | None, b: str | None) -> Opened:
    if isinstance(given, str | os.PathLike):
        return open_stored(os.fsdecode(given), reading, access, a, b)
    if reading.spec.target is not None and _is_record(given):
        given = [dict(given)]
    if not isinstance(given, tuple | list) and not hasattr(given, "dtype"):
        from rowfit.storage.formats.columnar.frames import open_frame

        by_name = reading.training or reading.spec.target is not None
        if by_name and (frame := open_frame(given, reading.spec.read)) is not None:
            return Opened(frame, portable=False)
    if isinstance(given, list) and given and isinstance(given[0], dict):
        from rowfit.storage.formats.json.records import records_table

        return Opened(_OneBatch(records_table(given, reading.spec.read)), portable=False)
    parts = given if reading.training else (given, None)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise DataError(
            f"cannot read rows from a {type(given).__name__}; give a path, a URL, a data frame, "
            "or arrays as (A, b) or (A, b, weights)"
        )
    (targets, classes), weights = as_labels(parts[1]), (*parts, None)[2]
    zarr_arrays = _ZarrInHand(reading.spec, access)
    A, *others = (
        None if array is None else zarr_arrays.open(array) or GivenArray(name, array)
        for name, array in (("A", parts[0]), ("b", targets), ("weights", weights))
    )
    if A is None:
        raise DataError("A must be an array of numbers")
    source = MatrixSource(A, others[0], others[1], classes)
    portable, opener = hasattr(parts[0], "chunks"), zarr_arrays.opener
    if opener is None:
        return Opened(source, portable=portable)
    return Opened(source, portable=portable, ledger=opener.ledger, documents=opener.documents())


def _is_record(given: Any) -> bool:
    """A dict of single values, or one row of a pandas frame."""
    if not hasattr(given, "keys") or getattr(given, "ndim", 1) != 1 or not len(given):
        return False
    cells = (given[name] for name in given.keys())  # noqa: SIM118 (a row iterates over its values)
    return all(isinstance(cell, str) or not hasattr(cell, "__len__") for cell in cells)


@dataclass
class _ZarrInHand:
    """A zarr array in a folder is read as its path would be, so that absent chunks are seen."""

    spec: ModelSpec
    access: Access
    opener: Opener | None = None

    def open(self, array: Any) -> RowArray | None:
        root = getattr(getattr(array, "store", None), "root", None)
        if root is None or (node := read_node(self.access.locate(f"{root}/{array.path}"))) is None:
            return None
        from rowfit.storage.zarr.opener import Opener

        self.opener = self.opener or Opener(self.access.max_chunk_bytes, self.spec.strict_chunks)
        return self.opener.array(node)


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
    if not (found := data_files(location)).files:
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
    if (spec.target is not None or reading.only is not None) and not store.is_array:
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
