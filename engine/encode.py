"""From a reader's piece to a block: pick the columns, check every value, drop and count gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Matrix
from rowfit.core.errors import DataError
from rowfit.engine.blocks import Block, Tally
from rowfit.engine.layout import Layout
from rowfit.engine.spec import ModelSpec
from rowfit.storage.source import Arrays, Piece

LARGEST = 1e150
"""Above this, a sum of squares could overflow."""

Mask = NDArray[np.bool_]


@dataclass(frozen=True)
class Part:
    """Some columns of a piece. `place` names a cell for an error, `name` a column for the tally."""

    values: Matrix
    place: Callable[[int, int], str]
    name: Callable[[int], str]


def encode(spec: ModelSpec, known: Layout | None, piece: Piece) -> Block:
    """The rows of `piece` that can be learned. `known` is the model's layout, if it has one."""
    absent = Tally(absent_chunks=piece.absent_chunks)
    if not len(piece):
        return Block(tally=absent)
    layout, A, b, weights = _columns(spec, known, piece, training=True)
    if b is None:
        raise DataError("the rows have no b; give the targets beside A")
    parts = [A, b] if weights is None else [A, b, weights]
    keep, tally = _screen(parts, spec.on_missing)
    rows = Batch(A.values, np.asarray(b.values))
    if weights is not None:
        w = np.asarray(weights.values)[:, 0]
        if len(negative := np.flatnonzero(w < 0)):
            row = int(negative[0])
            raise DataError(f"{weights.place(row, 0)}: the weight {w[row]:g} is negative")
        keep = w > 0 if keep is None else keep & (w > 0)
        rows = replace(rows, weights=w)
    block = Block(layout, rows, tally + absent)
    return block if keep is None or keep.all() else block.take(keep)


def encode_features(spec: ModelSpec, known: Layout, piece: Piece) -> tuple[Block, Mask]:
    """The complete rows of `piece`, for prediction, and which rows those are."""
    keep = np.ones(len(piece), np.bool_)
    if not len(piece):
        return Block(), keep
    layout, A, _, _ = _columns(spec, known, piece, training=False)
    block = Block(replace(layout, targets=known.targets), Batch(A.values, np.empty((len(keep), 0))))
    complete, _ = _screen([A], spec.on_missing)
    return (block, keep) if complete is None else (block.take(complete), complete)


def _columns(
    spec: ModelSpec, known: Layout | None, piece: Piece, training: bool
) -> tuple[Layout, Part, Part | None, Part | None]:
    if not isinstance(piece, Arrays):
        from rowfit.engine import encode_table  # keeps pyarrow out of matrix fits

        if spec.target is not None:
            return encode_table.columns(spec, known, piece, training)
        piece = encode_table.as_arrays(spec, known, piece, training)
    elif spec.target is not None:
        raise DataError(
            "this is a table model, but the rows are a matrix with no column names; "
            "give records or a table, or use a spec without target"
        )
    where = piece.where

    def part(name: str, values: Matrix, label: Callable[[int], str]) -> Part:
        return Part(values, lambda row, column: f"{name}, {where(row)}, column {column:,}", label)

    targets = 1 if piece.b is None else piece.b.shape[1]
    return (
        Layout(piece.A.shape[1], targets, spec.intercept, ragged=piece.ragged_width),
        part("A", piece.A, lambda column: f"x{column}"),
        None if piece.b is None else part("b", piece.b, lambda _: "b"),
        None
        if piece.weights is None
        else part("weights", piece.weights[:, None], lambda _: "weights"),
    )


def _screen(parts: list[Part], on_missing: str) -> tuple[Mask | None, Tally]:
    """Refuse what cannot be learned. Give which rows are complete, or None if all are."""
    keep: Mask | None = None
    by_column: dict[str, int] = {}
    for part in parts:
        rows, columns, values = _suspects(part.values)
        if not len(rows):
            continue
        fatal = np.flatnonzero(~np.isnan(values)) if on_missing == "drop" else np.arange(1)
        if len(fatal):
            first = fatal[0]
            place = part.place(int(rows[first]), int(columns[first]))
            raise DataError(f"{place}: {_fault(float(values[first]))}")
        if keep is None:
            keep = np.ones(part.values.shape[0], np.bool_)
        keep[rows] = False
        for column, count in zip(*np.unique(columns, return_counts=True), strict=True):
            name = part.name(int(column))
            by_column[name] = by_column.get(name, 0) + int(count)
    return keep, Tally(0 if keep is None else int((~keep).sum()), by_column)


def _suspects(values: Matrix) -> tuple[NDArray[np.intp], NDArray[np.intp], Floats]:
    """The row, column and value of each cell that is NaN or too large, in row order."""
    flat = values.ravel("K") if isinstance(values, np.ndarray) else values.data
    with np.errstate(over="ignore", invalid="ignore"):
        if flat @ flat <= LARGEST**2:  # one fast pass clears nearly every block
            return np.empty(0, np.intp), np.empty(0, np.intp), np.empty(0)
    if isinstance(values, np.ndarray):
        rows, columns = np.nonzero(~(np.abs(values) <= LARGEST))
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
