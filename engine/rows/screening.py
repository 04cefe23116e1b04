"""Check the values of raw rows: refuse what cannot be learned, and find the rows with gaps."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rowfit.core.batch import LARGEST, Batch, Floats, Ints, Matrix
from rowfit.core.skipping import of_rows
from rowfit.core.spellings import Spellings
from rowfit.engine.design.design import Design
from rowfit.engine.design.roles import Role
from rowfit.engine.design.schema import Schema, sorted_levels
from rowfit.engine.rows.report import ReadReport

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class ColumnGroup:
    """Some columns of a raw batch, as floats in which NaN marks a gap."""

    values: Matrix
    place: Callable[[int, int], str]
    """Names a cell, for an error."""
    name: Callable[[int], str]
    """Names a column, for the count of gaps."""
    keys: Ints | None = None
    """The integer keys of label columns. `values` then only marks their gaps."""
    spellings: Spellings | None = None


@dataclass(frozen=True)
class Columns:
    """A raw batch's columns, by their use."""

    schema: Schema
    A: ColumnGroup
    b: ColumnGroup | None = None
    sides: Mapping[Role, ColumnGroup] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    categories: ColumnGroup | None = None
    """Its `keys` are the codes, rows × categories. A has only the numeric features."""

    @property
    def codes(self) -> Ints:
        if self.categories is None or self.categories.keys is None:
            return np.empty((self.A.values.shape[0], 0), np.int64)
        return self.categories.keys

    @property
    def groups(self) -> list[ColumnGroup]:
        return [self.A, *filter(None, [self.categories, self.b]), *self.sides.values()]


def ranked(levels: tuple[str, ...], codes: Ints, ranks: Floats | Ints) -> tuple[str, ...]:
    """Return `levels` sorted, and fill `ranks` with each row's index among the sorted levels.

    Every level must occur. The gap code −1 stays −1 in integer `ranks` and becomes NaN in floats.
    """
    order = sorted_levels(levels)
    rank = {level: i for i, level in enumerate(order)}
    gap = np.nan if ranks.dtype.kind == "f" else -1
    np.array([*map(rank.__getitem__, levels), gap], ranks.dtype).take(codes, out=ranks, mode="wrap")
    return order


def check_domain(columns: Columns, design: Design) -> None:
    """Refuse a value that is outside the feature map's range."""
    schema, A = columns.schema, columns.A.values
    if design.feature_map is None or not design.mapped:
        return
    if (domain := design.feature_map.domain(A.shape[1])) is None:
        return
    step = max(1, (1 << 20) // schema.inputs)
    for start in range(0, A.shape[0], step):
        values = Batch(A[start : start + step], np.empty((0, 0))).dense()
        outside = np.argwhere((values < domain[0]) | (values > domain[1]))
        for row, j in outside[:1].tolist():
            raise of_rows(
                f"{columns.A.place(start + row, j)}: {values[row, j]:g} "
                f"is outside the feature map's range, {domain[0, j]:g} to {domain[1, j]:g}",
                start + outside[:, 0],
            )


def check_products(columns: Columns, design: Design) -> None:
    """Refuse a row in which an interaction of numbers is too large, although each number is not."""
    if not design.has_interactions:
        return
    places = {name: j for j, name in enumerate(columns.schema.numeric_names())}
    for product in design.products:
        if len(factors := [places[name] for name in product.columns if name in places]) < 2:
            continue
        numbers = [np.asarray(columns.A.values)[:, j] for j in factors]
        with np.errstate(over="ignore", invalid="ignore"):
            rows = np.flatnonzero(~(np.abs(reduce(np.multiply, numbers)) <= LARGEST))
        rows = rows[~np.isnan([column[rows] for column in numbers]).any(axis=0)]  # not the gaps
        for row in rows[:1].tolist():
            raise of_rows(
                f"{columns.A.place(row, factors[0])}: the term {':'.join(product.columns)} is "
                f"beyond ±{LARGEST:g}, where squares overflow; rescale its columns",
                rows,
            )


def screen(groups: Iterable[ColumnGroup], on_missing: str) -> tuple[Mask | None, ReadReport]:
    """Refuse what cannot be learned. Return which rows are complete, or None if all are."""
    keep: Mask | None = None
    by_column: dict[str, int] = {}
    for group in groups:
        rows, columns, values = _suspects(group.values)
        if not len(rows):
            continue
        fatal = np.flatnonzero(~np.isnan(values)) if on_missing == "drop" else np.arange(len(rows))
        if len(fatal):
            first = fatal[0]
            place = group.place(int(rows[first]), int(columns[first]))
            raise of_rows(f"{place}: {_fault(float(values[first]))}", rows[fatal])
        if keep is None:
            keep = np.ones(group.values.shape[0], np.bool_)
        keep[rows] = False
        for column, count in zip(*np.unique(columns, return_counts=True), strict=True):
            by_column[group.name(int(column))] = int(count)  # a column may have several uses
    return keep, ReadReport(0 if keep is None else int((~keep).sum()), by_column)


def _suspects(values: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """The row, column and value of each cell that is NaN or too large, in row order."""
    flat = values.ravel("K") if isinstance(values, np.ndarray) else values.data
    if np.vdot(flat, flat) <= LARGEST**2:  # one fast pass clears nearly every batch
        return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    if isinstance(values, np.ndarray):
        with np.errstate(over="ignore", invalid="ignore"):
            suspects = np.flatnonzero(~(np.einsum("ij,ij->i", values, values) <= LARGEST**2))
        among_suspects, columns = np.nonzero(~(np.abs(values[suspects]) <= LARGEST))
        rows = suspects[among_suspects]
        return rows, columns, values[rows, columns]
    cells = sparse.coo_array(values)
    bad = ~(np.abs(cells.data) <= LARGEST)
    return cells.row[bad].astype(np.intp), cells.col[bad].astype(np.intp), cells.data[bad]


def _fault(value: float) -> str:
    if np.isnan(value):
        return 'the value is missing (null or NaN); fill it in, or set on_missing to "drop"'
    if np.isinf(value):
        return "the value is infinite, or too large for a 64-bit float"
    return f"{value:g} is beyond ±{LARGEST:g}, where squares overflow; rescale the column"
