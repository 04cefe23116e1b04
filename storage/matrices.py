"""A and b as a source, from any arrays that can give a range of rows."""

from __future__ import annotations

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from rowfit.core.batch import Floats, Ints, Matrix
from rowfit.core.errors import DataError
from rowfit.storage.source import Arrays, IndexedSource, Span, rows_of

_VIEW_BYTES = 1 << 30
_MAX_BAND_BYTES = 128 << 20
_MAX_UNITS = 1 << 15


def _is_sparse(array: object) -> bool:
    return sparse.issparse(array)


class RowArray(Protocol):
    name: str
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    inner: tuple[int, ...]
    outer: tuple[int, ...]

    def rows(self, start: int, stop: int) -> tuple[Any, int]:
        """Rows `[start:stop]`, and how many absent chunks begin in them."""


class GivenArray:
    """A numpy, scipy sparse, zarr or dask array that the caller holds."""

    def __init__(self, name: str, array: Any) -> None:
        self.labels = _labels_of(array)
        if hasattr(array, "to_dask_array"):
            array = array.to_dask_array(lengths=True)
        if _is_sparse(array):
            array = sparse.csr_array(array)
        elif np.ma.isMaskedArray(array):
            array = _unmasked(array)
        elif not (hasattr(array, "chunks") and hasattr(array, "dtype")) or hasattr(array, "dims"):
            array = as_numbers(name, array)
        elif any(math.isnan(size) for size in array.shape):
            array = array.copy().compute_chunk_sizes()  # this takes a pass of its own
        self.name, self._array = name, array
        self.shape: tuple[int, ...] = tuple(array.shape)
        self.dtype: np.dtype[Any] = np.dtype(array.dtype)
        chunks = getattr(array, "chunksize", None) or getattr(array, "chunks", None)
        self.inner: tuple[int, ...] = tuple(chunks or (1,))
        self.outer: tuple[int, ...] = getattr(array, "shards", None) or self.inner
        self.gives_views = isinstance(array, np.ndarray) and array.dtype == np.float64
        self.row_bytes = 8 * math.prod(self.shape[1:])
        if _is_sparse(array):
            self.row_bytes = 16 + 12 * array.nnz // max(1, self.shape[0])

    def rows(self, start: int, stop: int) -> tuple[Any, int]:
        part = self._array[start:stop]
        # This already runs inside a dask task, which has a thread to itself.
        part = part.compute(scheduler="synchronous") if hasattr(part, "compute") else part
        return _unmasked(part) if np.ma.isMaskedArray(part) else part, 0

    def gather(self, spans: Sequence[Span]) -> Any | None:
        """Many short spans in one step, where the array is in memory."""
        if len(spans) < 8 or hasattr(self._array, "chunks"):
            return None
        starts, stops = np.array(spans).T
        ends = np.cumsum(stops - starts)
        rows = np.arange(ends[-1]) + np.repeat(stops - ends, stops - starts)
        # `take` is twice as fast, but would first copy all of an array that is in another order.
        in_order = isinstance(self._array, np.ndarray) and self._array.flags.c_contiguous
        return self._array.take(rows, axis=0) if in_order else self._array[rows]


def _unmasked(array: Any) -> Any:
    return np.ma.filled(array.astype(np.float64), np.nan)


def _labels_of(array: Any) -> tuple[str, ...] | None:
    """Return a frame's column names, if they tell its columns apart."""
    names = getattr(array, "column_names", None) or getattr(array, "columns", None)
    labels = None if names is None else tuple(map(str, names))
    return labels if labels and len(set(labels)) == len(labels) else None


def as_numbers(name: str, values: Any) -> Any:
    """`values` as a numeric array; a list's first bad cell or short row is named."""
    try:
        array = np.asarray(values)
        if array.dtype.kind not in "OUS":
            return array
        values = array.tolist() if hasattr(values, "shape") else values
    except ValueError:
        pass
    if not isinstance(values, list | tuple):
        raise DataError(f"{name} must be an array of numbers")
    nested = bool(values) and isinstance(values[0], list | tuple | np.ndarray)
    rows: list[Any] = []
    for i, row in enumerate(values):
        if nested and not isinstance(row, list | tuple | np.ndarray):
            raise DataError(f"{name}, row {i:,}: expected a list of numbers")
        if nested and len(row) != len(values[0]):
            raise DataError(
                f"{name}, row {i:,}: {len(row):,} columns, but row 0 has {len(values[0]):,}; "
                f"column {min(len(row), len(values[0])):,} is "
                + ("missing" if len(row) < len(values[0]) else "extra")
            )
        cells = [_number(name, i, j, cell) for j, cell in enumerate(row if nested else [row])]
        rows.append(cells if nested else cells[0])
    return np.array(rows, dtype=np.float64)


def as_labels(values: Any) -> tuple[Any, tuple[str, ...] | None]:
    """A vector of text as indices and its classes. Anything else comes back as it is."""
    if (
        hasattr(values, "chunks")
        or hasattr(values, "dask")
        or getattr(getattr(values, "dtype", None), "kind", "O") not in "OUT"
    ):
        return values, None
    cells = values.tolist() if hasattr(values, "tolist") else values
    if not (isinstance(cells, list | tuple) and cells and all(isinstance(c, str) for c in cells)):
        return values, None
    classes, codes = np.unique(
        np.array([cell.strip() for cell in cells], object), return_inverse=True
    )
    for label in classes:
        with suppress(ValueError):
            float(label or 0)
            return values, None  # "NaN" or "3" is a number gone wrong, and is refused as one
    return codes, tuple(classes)


def _number(name: str, row: int, column: int, cell: object) -> float:
    if cell is None or type(cell).__name__ == "NAType":
        return math.nan
    if not isinstance(cell, int | float | np.integer | np.floating | np.bool_):
        shown = f'"{cell[:40]}"' if isinstance(cell, str) else f"a {type(cell).__name__}"
        raise DataError(f"{name}, row {row:,}, column {column:,}: {shown} is not a number")
    try:
        return float(cell)
    except OverflowError:
        return math.inf


def unit_rows(array: RowArray, row_bytes: int) -> int:
    """The fewest rows worth reading: a shard, or a chunk, or what memory allows of one."""
    most = max(1, _MAX_BAND_BYTES // row_bytes)
    if array.outer[0] <= most:
        return max(1, array.outer[0])
    return (
        array.inner[0]
        if array.inner[0] <= most
        else -(-array.inner[0] // -(-array.inner[0] // most))
    )


class ChunkedSource(IndexedSource):
    """Rows on a regular grid, read in batches of whole units."""

    unit: int

    def edges(self) -> Ints:
        step = self.unit
        if step * self.row_bytes < self.batch_bytes:
            step *= min(-(-self.rows // (step * _MAX_UNITS)) or 1, self._piece_rows() // step)
        return np.append(np.arange(0, self.rows, step, dtype=np.int64), self.rows)

    def _piece_rows(self) -> int:
        return self.unit * max(1, self.batch_bytes // (self.unit * self.row_bytes))

    def pieces_of(self, spans: Sequence[Span]) -> Iterator[list[Span]]:
        """Regroup `spans` so that each group is at most one batch."""
        size = self._piece_rows()
        group: list[Span] = []
        count = 0
        for first, last in spans:
            for start in range(first, last, size):
                stop = min(last, start + size)
                if count + stop - start > size:
                    yield group
                    group, count = [], 0
                group.append((start, stop))
                count += stop - start
        if group:
            yield group


def read_spans(array: RowArray, spans: Sequence[Span]) -> tuple[Any, int]:
    if isinstance(array, GivenArray) and (gathered := array.gather(spans)) is not None:
        return gathered, 0
    parts, absent = zip(*(array.rows(start, stop) for start, stop in spans), strict=True)
    if len(parts) == 1:
        return parts[0], absent[0]
    join: Any = sparse.vstack if _is_sparse(parts[0]) else np.concatenate
    return join(parts), sum(absent)


class MatrixSource(ChunkedSource):
    def __init__(
        self,
        A: RowArray,
        b: RowArray | None = None,
        weights: RowArray | None = None,
        classes: tuple[str, ...] | None = None,
    ) -> None:
        self._A, self._b, self._weights, self._classes = A, b, weights, classes
        for array, ranks, kind in (
            (A, (2,), "a matrix of rows × columns"),
            (b, (1, 2), "a vector, or a matrix with a column per target"),
            (weights, (1,), "a vector"),
        ):
            if array is None:
                continue
            if len(array.shape) not in ranks or 0 in array.shape[1:]:
                raise DataError(f"{array.name} has shape {array.shape}, but must be {kind}")
            if array.dtype.kind not in "biuf":
                raise DataError(f"{array.name} holds {array.dtype}, but must hold real numbers")
            if array.shape[0] != A.shape[0]:
                raise DataError(
                    f"{A.name} has {A.shape[0]:,} rows but {array.name} has {array.shape[0]:,}"
                )
        self.rows, self.columns = A.shape
        self.row_bytes = getattr(A, "row_bytes", 8 * self.columns)
        self.row_bytes += 0 if b is None else 8 * math.prod(b.shape[1:])
        self.unit = unit_rows(A, self.row_bytes)
        # Each batch costs n³ to factor and merge, so wide rows come in larger ones.
        self.batch_bytes = min(max(self.batch_bytes, 2 * self.row_bytes**2), _MAX_BAND_BYTES)
        if isinstance(A, GivenArray) and A.gives_views:
            share = -(-self.rows // (os.cpu_count() or 1)) * self.row_bytes
            self.batch_bytes = max(self.batch_bytes, min(share, _VIEW_BYTES))

    def read(self, spans: Sequence[Span]) -> Iterator[Arrays]:
        return map(self._piece, self.pieces_of(spans))

    def _piece(self, spans: list[Span]) -> Arrays:
        A, absent = read_spans(self._A, spans)
        vectors: list[Floats | None] = []
        for array in (self._b, self._weights):
            values, missing = (None, 0) if array is None else read_spans(array, spans)
            vectors.append(None if values is None else _dense(values))
            absent += missing
        b, weights = vectors
        matrix: Matrix = sparse.csr_array(A, dtype=float) if _is_sparse(A) else _dense(A)
        b = None if b is None else b.reshape(len(b), -1)
        return Arrays(
            matrix,
            b,
            weights,
            rows_of(spans),
            absent_chunks=absent,
            classes=self._classes,
            label_type="boolean" if self._b and self._b.dtype.kind == "b" else "any",
            labels=getattr(self._A, "labels", None),
        )


def _dense(values: Any) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(values.toarray() if _is_sparse(values) else values, np.float64)
