"""Tables already in memory: pandas, polars, Arrow, or a dict of columns.

A frame's library is looked up among the loaded modules, so that none is imported for nothing.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import Cells, from_numpy, from_objects
from rowfit.storage.cells.messages import Places, quoted
from rowfit.storage.cells.names import is_row_label
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.formats.spans import bundles, grid, joined, row_numbers, rows_per_batch
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import IndexedSource, Span
from rowfit.storage.table import Table


def open_frame(frame: object, options: ReadOptions) -> IndexedSource | None:
    """The rows of `frame`, or None if it is not a kind of table."""
    table: Any = frame
    columns: list[tuple[object, Any]]
    if _is(frame, "pandas", "DataFrame"):
        columns = list(table.items())
    elif _is(frame, "polars", "DataFrame"):
        columns = [(series.name, series) for series in table.get_columns()]
    elif isinstance(frame, pa.Table | pa.RecordBatch):
        pairs = zip(table.schema.names, table.columns, strict=True)
        columns = [(name, array) for name, array in pairs if not is_row_label(name)]
    elif isinstance(frame, Mapping):
        columns = [(name, _sliceable(name, values)) for name, values in frame.items()]
    else:
        return None
    return _FrameSource([str(name) for name, _ in columns], [c for _, c in columns], options)


class _FrameSource(IndexedSource):
    def __init__(self, names: list[str], columns: list[Any], options: ReadOptions) -> None:
        self._names, self._columns, self._options = names, columns, options
        self.rows = len(columns[0]) if columns else 0
        self.row_bytes = 8 * max(len(columns), 1)
        for name, column in zip(names, columns, strict=True):
            if len(column) != self.rows:
                raise DataError(
                    f"column {quoted(name)} has {len(column):,} values, but column "
                    f"{quoted(names[0])} has {self.rows:,}"
                )

    def edges(self) -> Ints:
        return grid(self.rows)

    def read(self, spans: Sequence[Span]) -> Iterator[Table]:
        decimal = Marks.of(self._options).decimal
        for bundle in bundles(joined(spans, self.rows), rows_per_batch(self.row_bytes)):
            columns = {i: _Rows(column, bundle, decimal) for i, column in enumerate(self._columns)}
            rows = sum(stop - start for start, stop in bundle)
            where = Places("row", row_numbers(bundle))
            yield Table(self._names, columns, rows, self._options, where)


@dataclass(frozen=True)
class _Rows:
    """Some rows of one column."""

    column: Any
    spans: list[Span]
    decimal: str

    def load(self) -> Cells:
        values = self._taken()
        if isinstance(values, pa.Array | pa.ChunkedArray):
            return Cells.of(values)
        if isinstance(values, np.ndarray):
            return from_numpy(values, self.decimal)
        if isinstance(values, list):
            return from_objects(values, self.decimal)
        dtype = str(values.dtype).lower()
        if dtype != "object":
            try:
                is_pandas = _is(values, "pandas", "Series")
                array = pa.array(values) if is_pandas else values.to_arrow()
                if not isinstance(array.type, pa.BaseExtensionType):
                    return Cells.of(array)
            except (pa.ArrowException, TypeError, ValueError, OverflowError):
                pass  # Such as categories of mixed types, which Arrow cannot hold.
        cells = from_objects(values.to_list(), self.decimal)
        return cells if cells.refusal else Cells(cells.array, dtype == "category")

    def _taken(self) -> Any:
        if isinstance(self.column, list):
            return [value for start, stop in self.spans for value in self.column[start:stop]]
        indexed = self.column.iloc if _is(self.column, "pandas", "Series") else self.column
        rows = row_numbers(self.spans)
        if isinstance(rows, int):
            return indexed[slice(*self.spans[0])]
        if isinstance(indexed, pa.Array | pa.ChunkedArray):
            slices = [indexed[start:stop] for start, stop in self.spans]
            chunks = [chunk for part in slices for chunk in getattr(part, "chunks", [part])]
            return pa.chunked_array(chunks, indexed.type)
        return indexed[rows]


def _is(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _sliceable(name: object, values: Any) -> Any:
    if isinstance(values, pa.Array | pa.ChunkedArray | list):
        return values
    if _is(values, "pandas", "Series") or _is(values, "polars", "Series"):
        return values
    if _is(values, "pandas", "Categorical"):
        return sys.modules["pandas"].Series(values)
    if isinstance(values, tuple | range):
        return list(values)
    if hasattr(values, "__array__") and (array := np.asanyarray(values)).ndim:
        return array
    kind = type(values).__name__
    raise DataError(f"column {quoted(str(name))} must be a list or an array, not {kind}")
