"""Tables already in memory: pandas, polars, Arrow, or a dict of columns.

A frame's library is looked up among the loaded modules, so that none is imported for nothing.
"""

from __future__ import annotations

import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyarrow as pa

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import Cells, from_numpy, from_objects
from rowfit.storage.cells.messages import Places, quoted
from rowfit.storage.cells.names import fold
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.formats.columnar.fields import cells_of
from rowfit.storage.formats.columnar.structs import is_span, leaves
from rowfit.storage.formats.spans import bundles, grid, joined, row_numbers, rows_per_batch
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import IndexedSource, Span
from rowfit.storage.table import Table


def open_frame(
    frame: object, options: ReadOptions, hint: Sequence[str] | None = None
) -> IndexedSource | None:
    """The rows of `frame`, or None if it is not a kind of table."""
    table: Any = frame
    columns: list[tuple[object, Any]]
    if is_a(frame, "pandas", "DataFrame"):
        return FrameSource.of_pandas(frame, options)
    if is_a(frame, "polars", "DataFrame"):
        columns = []
        for series in table.get_columns():
            if is_a(series.dtype, "polars", "Struct"):
                columns += _of_arrow(series.to_frame().to_arrow(), hint)
            else:
                columns.append((series.name, series))
    elif isinstance(frame, pa.Table | pa.RecordBatch):
        columns = _of_arrow(table, hint)
    elif isinstance(frame, Mapping):
        columns = [(name, _sliceable(name, values)) for name, values in frame.items()]
    else:
        return None
    return FrameSource(columns, options)


def _of_arrow(table: Any, hint: Sequence[str] | None) -> list[tuple[object, Any]]:
    by_pandas = b"pandas" in (table.schema.metadata or {})
    return [
        (leaf.field.name, _Field(leaf.of(table.column(leaf.column)), leaf.field, by_pandas))
        for leaf in leaves(table.schema, hint)
    ]


@dataclass(frozen=True)
class _Field:
    array: Any
    field: Any
    by_pandas: bool

    def __len__(self) -> int:
        return len(self.array)


class FrameSource(IndexedSource):
    """The first `index` columns are a row index. `part` names the frame among several."""

    def __init__(
        self,
        named: list[tuple[object, Any]],
        options: ReadOptions,
        index: int = 0,
        part: str | None = None,
    ) -> None:
        names, columns = [str(name) for name, _ in named], [column for _, column in named]
        self._names, self._columns, self._options = names, columns, options
        self._index, self._part = index, part
        self.rows = len(columns[0]) if columns else 0
        self.row_bytes = 8 * max(len(columns), 1)
        for name, column in zip(names, columns, strict=True):
            if len(column) != self.rows:
                raise DataError(
                    f"column {quoted(name)} has {len(column):,} values, but column "
                    f"{quoted(names[0])} has {self.rows:,}"
                )

    @classmethod
    def of_pandas(cls, frame: Any, options: ReadOptions, part: str | None = None) -> FrameSource:
        """An index with a name is there for whoever asks for it."""
        taken = {fold(str(name)) for name in frame.columns}
        given = list(frame.index.names)
        names = [n for n in given if n is not None and given.count(n) == 1]
        names = [n for n in names if fold(str(n)) not in taken]
        levels = [(n, frame.index.get_level_values(n).to_series()) for n in names]
        return cls([*levels, *frame.items()], options, len(levels), part)

    def edges(self) -> Ints:
        return grid(self.rows)

    def read(self, spans: Sequence[Span]) -> Iterator[Table]:
        decimal = Marks.of(self._options).decimal
        for bundle in bundles(joined(spans, self.rows), rows_per_batch(self.row_bytes)):
            columns = {i: _Rows(column, bundle, decimal) for i, column in enumerate(self._columns)}
            rows = sum(stop - start for start, stop in bundle)
            where = Places("row", row_numbers(bundle), self._part)
            yield Table(self._names, columns, rows, self._options, where, index=self._index)


@dataclass(frozen=True)
class _Rows:
    """Some rows of one column."""

    column: Any
    spans: list[Span]
    decimal: str

    def load(self) -> Cells:
        if isinstance(own := self.column, _Field):
            return cells_of(replace(self, column=own.array)._taken(), own.field, own.by_pandas)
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
                is_pandas = is_a(values, "pandas", "Series")
                array = pa.array(values) if is_pandas else values.to_arrow()
                field = pa.field("", array.type)
                if is_span(field) or not isinstance(array.type, pa.BaseExtensionType):
                    return cells_of(array, field, is_pandas)
            except (pa.ArrowException, TypeError, ValueError, OverflowError):
                pass  # Such as categories of mixed types, which Arrow cannot hold.
        cells = from_objects(values.to_list(), self.decimal)
        return replace(cells, categorical=True) if dtype == "category" else cells

    def _taken(self) -> Any:
        if isinstance(self.column, list):
            return [value for start, stop in self.spans for value in self.column[start:stop]]
        indexed = self.column.iloc if is_a(self.column, "pandas", "Series") else self.column
        rows = row_numbers(self.spans)
        if isinstance(rows, int):
            return indexed[slice(*self.spans[0])]
        if isinstance(indexed, pa.Array | pa.ChunkedArray):
            slices = [indexed[start:stop] for start, stop in self.spans]
            chunks = [chunk for part in slices for chunk in getattr(part, "chunks", [part])]
            return pa.chunked_array(chunks, indexed.type)
        return indexed[rows]


def is_a(value: object, module: str, name: str) -> bool:
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _sliceable(name: object, values: Any) -> Any:
    if isinstance(values, pa.Array | pa.ChunkedArray | list):
        return values
    if is_a(values, "pandas", "Series") or is_a(values, "polars", "Series"):
        return values
    if is_a(values, "pandas", "Categorical"):
        return sys.modules["pandas"].Series(values)
    if isinstance(values, tuple | range):
        return list(values)
    if hasattr(values, "__array__") and (array := np.asanyarray(values)).ndim:
        return array
    kind = type(values).__name__
    raise DataError(f"column {quoted(str(name))} must be a list or an array, not {kind}")
