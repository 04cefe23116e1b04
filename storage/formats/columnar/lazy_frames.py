"""Tables that are made as they are read: Arrow streams, polars' lazy frames and dask's frames."""

from __future__ import annotations

import os
import tempfile
import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa

from rowfit.core.errors import RowfitError, SourceError
from rowfit.storage.cells.messages import Places
from rowfit.storage.cells.names import wanted
from rowfit.storage.formats.columnar.fields import tables
from rowfit.storage.formats.columnar.frames import FrameSource, is_a
from rowfit.storage.formats.columnar.structs import wanted_columns
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import (
    Extent,
    Kinds,
    Partition,
    Position,
    SequentialSource,
    Speculation,
    SplittableSource,
    failing,
)
from rowfit.storage.table import Table


def open_lazy(
    given: Any, options: ReadOptions, hint: Sequence[str] | None, rereads: bool
) -> SequentialSource | None:
    """The rows of `given`, or None if it is no such table. With `rereads`, passes may follow."""
    if is_a(given, "dask.dataframe", "DataFrame"):
        names = list(given.columns)
        used = [names[i] for i in wanted(list(map(str, names)), hint)]
        return _DaskFrame(given[used] if hint and len(used) == len(hint) else given, options)
    if is_a(given, "polars", "LazyFrame"):
        return _Stream(partial(_collected, given, hint), options, hint, rereads)
    if hasattr(given, "__arrow_c_stream__"):
        return _Stream(partial(_exported, given), options, hint, rereads)
    if is_a(given, "pyarrow.dataset", "Dataset"):
        return _Stream(given.to_batches, options, hint, rereads)
    return None


def _exported(given: Any) -> Iterator[Any]:
    with pa.RecordBatchReader.from_stream(given) as reader:
        yield from reader


def _collected(frame: Any, hint: Sequence[str] | None) -> Iterator[Any]:
    names = frame.collect_schema().names()
    if hint and len(used := wanted_columns(names, hint)) >= len(hint):
        frame = frame.select(names[i] for i in used)
    for part in frame.collect_batches():
        yield from part.to_arrow().to_batches()


@contextmanager
def _computing() -> Iterator[None]:
    try:
        yield
    except RowfitError:
        raise
    except Exception as error:  # it may be anybody's
        raise SourceError(f"the table could not be computed: {error}") from error


class _Stream(SequentialSource):
    """A stream can be read only once, and a query may give other rows when it is run again. So
    further passes read a temporary copy."""

    def __init__(
        self,
        start: Callable[[], Iterator[Any]],
        options: ReadOptions,
        hint: Sequence[str] | None,
        rereads: bool,
    ) -> None:
        self._options, self._hint, self._rereads = options, hint, rereads
        self._start = start

    def batches(self) -> Iterator[Table]:
        with _computing():
            found = self._start()
            if self._rereads:
                found, self._rereads = self._copied(found), False
            if (first := next(found, None)) is not None:
                batches = (batch for part in ([first], found) for batch in part)
                yield from tables(
                    first.schema, batches, self._options, self._hint, Places("row", 0)
                )

    def _copied(self, batches: Iterator[Any]) -> Iterator[Any]:
        """A pass that a stop rule ends leaves the copy of the rows that it read."""
        descriptor, name = tempfile.mkstemp(prefix="rowfit-")
        weakref.finalize(self, Path(name).unlink)
        self._start, writer = partial(_saved, name), None
        with os.fdopen(descriptor, "wb", buffering=0) as file:
            for batch in batches:
                writer = writer or pa.ipc.new_stream(file, batch.schema)
                writer.write(batch)
                yield batch


def _saved(name: str) -> Iterator[Any]:
    with pa.OSFile(name) as file:
        yield from pa.ipc.open_stream(file) if file.size() else ()


@dataclass(frozen=True)
class _DaskFrame(SplittableSource):
    """Each task computes a partition of its own. A position counts those."""

    frame: Any
    options: ReadOptions

    @property
    def split_bytes(self) -> int:
        return int(self.frame.npartitions > 1)

    @property
    def least_batches(self) -> int:
        return int(self.frame.npartitions)

    def tables(self, number: int) -> Iterator[Table]:
        import dask

        with _computing():
            # This may already be a task with a thread to itself, but a client may hold the rows.
            scheduler = dask.config.get("scheduler", None) or "synchronous"
            part = self.frame.partitions[number].compute(scheduler=scheduler)
        source = FrameSource.of_pandas(part, self.options, f"partition {number:,}")
        return source.read([(0, source.rows)])

    def batches(self) -> Iterator[Table]:
        for number in range(self.frame.npartitions):
            yield from self.tables(number)

    def partitions(self, after: Position, rows_read: int) -> Iterator[Partition]:
        try:
            for number in range(after, self.frame.npartitions):
                rows = sum(map(len, found := list(self.tables(number))))
                yield Partition(
                    partial(list, found), rows, number + 1, rows_read := rows_read + rows
                )
        except RowfitError as error:
            yield failing(error, rows_read)

    def split(self, after: Position, rows_read: int, size: int) -> Iterator[Partition]:
        for number in range(after, self.frame.npartitions):
            yield Partition(partial(_Computed, self, number), 0, None, 0, speculative=True)


@dataclass(frozen=True)
class _Counted(Extent):
    rows: int = 0

    def follows(self, position: Position) -> bool:
        return True

    def end(self, start: Position) -> Position:
        return start + 1


class _Computed(Speculation):
    def __init__(self, frame: _DaskFrame, number: int) -> None:
        self._frame, self._number = frame, number

    def batches(self, kinds: Kinds) -> Iterator[Table]:
        rows = 0
        for table in self._frame.tables(self._number):
            rows += len(table)
            yield table
        self.extent = _Counted(rows)
