"""A Zarr group whose 1-D arrays are the columns of a table, as xarray and `convert` write it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from rowfit.core.errors import DataError, RowfitError, SourceError
from rowfit.storage.cells.columns import Cells, to_arrow
from rowfit.storage.cells.messages import listed
from rowfit.storage.cells.names import expected, fold, parts_of
from rowfit.storage.matrices import ChunkedSource, read_spans, unit_rows
from rowfit.storage.options import ReadOptions
from rowfit.storage.source import Span, rows_of
from rowfit.storage.table import Labels, Table
from rowfit.storage.zarr.array import ZarrArray
from rowfit.storage.zarr.metadata import Node
from rowfit.storage.zarr.opener import Opener, holding, member, own_attributes
from rowfit.storage.zarr.times import time_coding

_MOST_PEEKED_BYTES = 64 << 20


class ZarrTable(ChunkedSource):
    def __init__(
        self, group: Node, wanted: Sequence[str] | None, options: ReadOptions, opener: Opener
    ) -> None:
        self._options = options
        nodes, self._notes = (
            (_named_columns(group, wanted), ()) if wanted else _all_columns(group, wanted)
        )
        self._columns = {name: opener.array(node) for name, node in nodes.items()}
        if not self._columns:
            raise SourceError(
                f"{group.location.name} has no 1-D arrays to use as columns{holding(group)}; "
                "for a matrix give a and b, not target; for a store that cannot be listed, "
                "name the features"
            )
        opener.line_up(*self._columns.values())
        first = next(iter(self._columns.values()))
        for array in self._columns.values():
            if len(array.shape) != 1 or array.dtype.kind not in "biufUSTOMm":
                raise DataError(
                    f"{array.name} is {array.dtype} of shape {array.shape}, "
                    "but a column must be a vector of real numbers or text"
                )
            if array.shape != first.shape:
                raise DataError(
                    f"{first.name} has {first.shape[0]:,} rows but {array.name} has "
                    f"{array.shape[0]:,}; name the columns to use under features"
                )
        self.rows, self.row_bytes = first.shape[0], 16 * len(self._columns)
        self.unit = min(unit_rows(array, self.row_bytes) for array in self._columns.values())

    def read(self, spans: Sequence[Span]) -> Iterator[Table]:
        for group in self.pieces_of(spans):
            columns, absent = {}, 0
            for name, array in self._columns.items():
                values, missing = read_spans(array, group)
                columns[name] = _decoded(array, values)
                absent += missing
            table = Table.from_arrays(columns, self._options, rows_of(group))
            table.absent_chunks, table.notes = absent, self._notes
            yield table


def _keys(group: Node) -> dict[str, str]:
    """Each column's name and the key that it is stored under."""
    return dict(own_attributes(group).get("columns") or ((n, n) for n in group.member_names()))


def _all_columns(
    group: Node, hint: Sequence[str] | None
) -> tuple[dict[str, Node], tuple[str, ...]]:
    """Return the columns, and a note of the arrays that are none."""
    columns, others, promised = {}, [], "columns" in own_attributes(group)
    asked = set(map(fold, expected(hint)))
    for name, key in _keys(group).items():
        node = member(group, key) if promised else group.member(key)
        if node is None or not (rank := len(node.metadata.get("shape", ()))):
            continue
        dimensions = node.metadata.get("dimension_names") or node.attributes.get(
            "_ARRAY_DIMENSIONS"
        )
        # An array named after its own dimension is xarray's index, not a variable.
        if rank == 1 and (dimensions != [key] or fold(name) in asked):
            columns[name] = node
        elif rank > 1 or not _counts_rows(node):
            others.append(name)
    note = (
        f"Left out, as a dimension's own coordinate or as no vector: {listed(others)}. List a "
        "coordinate under features to use it, or under exclude."
    )
    return columns, (note,) if others else ()


def _counts_rows(coordinate: Node) -> bool:
    """Whether it starts as a frame's default index does, and so says nothing."""
    with suppress(RowfitError):
        array = Opener(_MOST_PEEKED_BYTES, strict=False).array(coordinate)
        if array.dtype.kind in "iu" and "units" not in coordinate.attributes:
            first = array.rows(0, min(3, array.shape[0]))[0]
            return np.array_equal(first, np.arange(len(first)))
    return False


def _named_columns(group: Node, wanted: Sequence[str]) -> dict[str, Node]:
    keys, columns = _keys(group), {}
    present = set(map(fold, keys))
    for name in (part for n in wanted for part in ([n] if fold(n) in present else parts_of(n))):
        near = [other for other in keys if fold(other) == fold(name)]
        if (
            node := group.member(keys[near[0]] if len(near) == 1 else keys.get(name, name))
        ) is None:
            raise DataError(f'{group.location.name} has no column "{name}"{holding(group)}')
        columns[name] = node
    return columns


def _decoded(array: ZarrArray, values: Any) -> Any:
    attributes = array.node.attributes
    if attributes.get("dtype") == "bool" and values.dtype.kind in "iu":
        return values != 0
    try:
        coding = time_coding(attributes) if array.dtype.kind in "iuf" else None
    except ValueError:  # as stored, and only ever beside values in the same unit
        stored = Cells(to_arrow(values))
        return replace(stored, unit=f"({attributes.get('units')})"[:100], underlying=stored)
    return _labelled(array, values) if coding is None else coding.cells(values)


def _labelled(array: ZarrArray, values: Any) -> Any:
    levels = array.node.attributes.get("levels")
    if not isinstance(levels, list) or array.dtype.kind != "i":
        if values.dtype.kind == "S":
            return np.strings.decode(values, "utf-8", "backslashreplace")
        return values.astype(object) if values.dtype.kind == "T" else values
    used, codes = np.unique(np.append(np.nan_to_num(values, nan=-1), -1), return_inverse=True)
    if used[0] < -1 or used[-1] >= len(levels):
        raise SourceError(f"{array.name} holds a code that is not among its {len(levels):,} levels")
    said: Any = array.node.attributes.get("label_type")
    found = tuple(str(levels[int(code)]) for code in used[1:])
    return Labels(codes[:-1] - 1, found, said if said in ("boolean", "text") else "any")
