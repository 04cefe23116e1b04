"""NumPy's .npy files. The header is matched as text, so nothing is evaluated or unpickled."""

from __future__ import annotations

import io
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from typing import IO, Any

import numpy as np

from rowfit.core.batch import Floats, Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.messages import Places, check_expansion, quoted
from rowfit.storage.cells.numerals import without_markers
from rowfit.storage.formats.matrix.targets import Targets, dense, mismatch
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.spans import across, bundles, grid, joined, row_numbers, rows_per_batch
from rowfit.storage.formats.streams import Content, read_fully
from rowfit.storage.source import Arrays, IndexedSource, Source, Span


@dataclass(frozen=True)
class _Array:
    """One file, as its header describes it."""

    content: Content
    rows: int
    width: int
    dtype: np.dtype[Any]
    by_column: bool
    offset: int

    def read(self, stream: IO[bytes], start: int, stop: int) -> Floats:
        count = stop - start
        if self.by_column:
            columns = [self._run(stream, j * self.rows + start, count) for j in range(self.width)]
            return np.column_stack(columns)
        return self._run(stream, start * self.width, count * self.width).reshape(count, self.width)

    def _run(self, stream: IO[bytes], first: int, count: int) -> Floats:
        stream.seek(self.offset + first * self.dtype.itemsize)
        data = read_fully(stream, count * self.dtype.itemsize)
        if len(data) < count * self.dtype.itemsize:
            raise DataError(f"{self.content.name} is truncated")
        with np.errstate(all="ignore"):
            return np.frombuffer(data, self.dtype).astype(np.float64)


class NpySource(IndexedSource):
    """The rows of one or more 2-D arrays of one width."""

    def __init__(self, contents: Sequence[Content], request: Request) -> None:
        self._targets = request.targets if request.b is None else 0
        self._missing = request.options.missing
        self._arrays = [_describe(content, vector=request.targets == 0) for content in contents]
        first = self._arrays[0]
        for array in self._arrays:
            if array.width != first.width:
                raise DataError(
                    f"{array.content.name} has {array.width:,} columns, but "
                    f"{first.content.name} has {first.width:,}"
                )
        if first.width <= self._targets:
            raise DataError(
                f"{first.content.name} has {first.width:,} columns, which leaves none for A once "
                f"the last {self._targets:,} are taken as b"
            )
        self._starts = np.cumsum([0, *(array.rows for array in self._arrays)], dtype=np.int64)
        self.rows = int(self._starts[-1])
        self.row_bytes = 8 * first.width
        self._b: IndexedSource | Floats | None = None
        if isinstance(request.b, IndexedSource):
            if request.b.rows != self.rows:
                raise mismatch(self.rows, f"{request.b.rows:,}")
            self._b = request.b
        elif request.b is not None and self.rows:
            # Text cannot be read in any order, so it is held in memory.
            self._b = Targets(request.b, self.rows).take(self.rows)

    def edges(self) -> Ints:
        if any(array.content.layers for array in self._arrays):
            return np.unique(self._starts)
        return grid(self.rows)

    def read(self, spans: Sequence[Span]) -> Iterator[Arrays]:
        reads = [read for span in joined(spans, self.rows) for read in across(span, self._starts)]
        for index, run in groupby(reads, key=lambda read: read[0]):
            array, base = self._arrays[index], int(self._starts[index])
            with array.content.open(seekable=True) as stream:
                for bundle in bundles([read[1:] for read in run], rows_per_batch(self.row_bytes)):
                    parts = [
                        array.read(stream, start - base, stop - base) for start, stop in bundle
                    ]
                    values = parts[0] if len(parts) == 1 else np.concatenate(parts)
                    yield self._piece(array, values, bundle)

    def _piece(self, array: _Array, values: Floats, spans: list[Span]) -> Arrays:
        single = array.dtype.kind == "f" and array.dtype.itemsize == 4
        values = without_markers(values, self._missing, single=single)
        width = array.width - self._targets
        b = values[:, width:] if self._targets else None
        if isinstance(self._b, IndexedSource):
            b = np.concatenate([dense(raw) for raw in self._b.read(spans)])
        elif self._b is not None:
            b = np.concatenate([self._b[start:stop] for start, stop in spans])
        where = Places("row", row_numbers(spans), array.content.label)
        return Arrays(values[:, :width], b, where=where)


def open_source(contents: Sequence[Content], request: Request) -> Source:
    """Read the headers."""
    return NpySource(contents, request)


def _header(content: Content) -> tuple[np.dtype[Any], bool, tuple[int, ...], int]:
    """The dtype, whether the order is Fortran's, the shape, and where the values start."""
    head = content.head()
    start = 10 if head[6:7] == b"\x01" else 12
    offset = start + int.from_bytes(head[8:start], "little")
    fields = head[start:offset].decode("latin-1").replace('"', "'")
    descr = re.search(r"'descr': *(?:'([^']*)'|\[)", fields)
    order = re.search(r"'fortran_order': *(True|False)", fields)
    shape = re.search(r"'shape': *\(((?: *\d{1,19}L? *,)*(?: *\d{1,19}L?)?) *\)", fields)
    if not (head.startswith(b"\x93NUMPY") and offset <= len(head) and descr and order and shape):
        raise DataError(f"{content.name} is truncated, damaged or not an npy file")
    if not re.fullmatch("[<>|=]?(?:b1|[iu][1248]|f[248])", descr[1] or ""):
        held = {None: "records", "|O": "Python objects"}.get(descr[1]) or quoted(descr[1])
        raise DataError(f"{content.name} holds {held}, not real numbers; save it as float64")
    sides = tuple(map(int, re.findall(r"\d+", shape[1])))
    return np.dtype(descr[1]), order[1] == "True", sides, offset


def _describe(content: Content, *, vector: bool) -> _Array:
    dtype, by_column, shape, offset = _header(content)
    if vector and len(shape) == 1:
        shape = (*shape, 1)
    if len(shape) != 2 or shape[1] < 1:
        raise DataError(f"{content.name} has shape {shape}; it must be rows by columns")
    rows, width = shape
    check_expansion(content.name, 8 * max(rows, 1) * width, content.limit)
    end = offset + rows * width * dtype.itemsize
    size = end
    if not content.layers:
        with content.open() as stream:
            size = stream.seek(0, io.SEEK_END)
    if size < end or end >= 1 << 62:
        raise DataError(f"{content.name} is truncated: it is too short for its shape {shape}")
    if size > end:
        raise DataError(f"{content.name} goes on after its array; save one array in each file")
    return _Array(content, rows, width, dtype, by_column and width > 1, offset)
