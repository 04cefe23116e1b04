"""From a reader's piece to a block: pick the columns, check every value, drop and count gaps."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import compress

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Ints, Matrix
from rowfit.core.errors import DataError
from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block, Reduced, Tally
from rowfit.engine.layout import Layout, check_class_count, sorted_levels
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.blas import column_norms
from rowfit.solvers.protocol import OrderFree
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


@dataclass(frozen=True)
class Columns:
    """A piece's columns by role. NaN marks a gap."""

    layout: Layout
    A: Part
    b: Part | None = None
    weights: Part | None = None
    clusters: Part | None = None
    groups: Ints | None = None


def encode(spec: ModelSpec, known: Layout | None, piece: Piece) -> Block:
    """The rows of `piece` that can be learned. `known` is the model's layout, if it has one."""
    absent = Tally(absent_chunks=piece.absent_chunks)
    if not len(piece):
        if not isinstance(piece, Arrays):
            from rowfit.engine import encode_table

            encode_table.check_header(spec, piece)
        return Block(tally=absent)
    found = _columns(spec, known, piece, training=True)
    if found.b is None:
        raise DataError("the rows have no b; give the targets beside A")
    parts = [part for part in (found.A, found.b, found.weights, found.clusters) if part]
    keep, tally = _screen(parts, spec.on_missing)
    _check_domain(found)
    rows = Batch(found.A.values, np.asarray(found.b.values), groups=found.groups)
    if found.weights is not None:
        w = np.asarray(found.weights.values)[:, 0]
        if len(negative := np.flatnonzero(w < 0)):
            row = int(negative[0])
            raise DataError(f"{found.weights.place(row, 0)}: the weight {w[row]:g} is negative")
        keep = w > 0 if keep is None else keep & (w > 0)
        rows = replace(rows, weights=w)
    block = Block(found.layout, rows, tally + absent)
    block = block if keep is None or keep.all() else block.take(keep)
    if block.layout is not None:
        block.layout.check_classes()
    return block


def encode_reduced(spec: ModelSpec, known: Layout | None, piece: Piece, admit: Admit) -> Block:
    """`encode`, then reduce. A plain matrix is not scanned: its factor shows any bad value."""
    plain = spec.on_missing == "reject" and spec.feature_map is None and not spec.categorical
    if (
        plain
        and isinstance(piece, Arrays)
        and len(piece)
        and piece.weights is None
        and not piece.classes
    ):
        found = _columns(spec, known, piece, training=True)
        admit(method := spec.method(found.layout))
        if found.b is not None and isinstance(method, OrderFree):
            with np.errstate(all="ignore"):
                factor = method.update(
                    method.start(), Batch(found.A.values, np.asarray(found.b.values))
                )
                if (np.abs(factor.mean) + column_norms(factor.R)).max() <= LARGEST:
                    tally = Tally(absent_chunks=piece.absent_chunks)
                    return Block(found.layout, Reduced(len(piece), factor), tally)
    block = encode(spec, known, piece)
    admit(spec.method(block.layout))
    return block.reduced(spec)


def encode_features(spec: ModelSpec, known: Layout, piece: Piece) -> tuple[Block, Mask]:
    """The complete rows of `piece`, for prediction, and which rows those are."""
    keep = np.ones(len(piece), np.bool_)
    if not len(piece):
        return Block(), keep
    found = _columns(spec, known, piece, training=False)
    complete, _ = _screen([found.A], spec.on_missing)
    _check_domain(found)
    A, layout = found.A.values, replace(found.layout, targets=known.targets, classes=known.classes)
    if known.ragged and layout.ragged and layout.inputs > known.inputs:
        # These columns were zero in every row learned, so their coefficients are zero too.
        A, layout = A[:, : known.inputs], replace(layout, inputs=known.inputs)
    block = Block(layout, Batch(A, np.empty((len(keep), 0))))
    return (block, keep) if complete is None else (block.take(complete), complete)


def ranked(levels: tuple[str, ...], codes: Ints) -> tuple[tuple[str, ...], Floats]:
    """The levels that occur, sorted, and each row's index among them; NaN for the code −1."""
    occurs = np.bincount(codes + 1, minlength=len(levels) + 1)[1:] > 0
    order = sorted_levels(tuple(compress(levels, occurs)))
    rank = {level: float(i) for i, level in enumerate(order)}
    return order, np.array([*(rank.get(level, np.nan) for level in levels), np.nan])[codes]


def _columns(spec: ModelSpec, known: Layout | None, piece: Piece, training: bool) -> Columns:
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

    def part(name: str, values: Matrix) -> Part:
        return Part(
            values,
            lambda row, column: f"{name}, {where(row)}, column {column:,}",
            lambda column: f"x{column}" if name == "A" else name,
        )

    b, classes = piece.b if training else None, None
    if b is not None and (piece.classes or spec.loss != "squared" or spec.categorical):
        classes, b = _classes(b, piece.classes, spec)
    targets = 1 if b is None else b.shape[1]
    return Columns(
        spec.layout(piece.A.shape[1], targets, (), classes, piece.ragged_width),
        part("A", piece.A),
        None if b is None else part("b", b),
        None if piece.weights is None else part("weights", piece.weights[:, None]),
    )


def _classes(
    b: Floats, labels: tuple[str, ...] | None, spec: ModelSpec
) -> tuple[tuple[str, ...], Floats]:
    """b as indices into its sorted classes. What is not finite stays, to be screened."""
    if b.shape[1] != 1:
        raise DataError(f"b has {b.shape[1]:,} columns, but classes need one column of labels")
    finite = np.isfinite(b[:, 0])
    values, codes = np.unique(b[finite, 0], return_inverse=True)
    check_class_count("b", len(values), spec.max_levels)
    spelled = (str(int(v)) if v.is_integer() else repr(v) for v in values.tolist())
    b = b.copy()
    classes, b[finite, 0] = ranked(
        tuple(spelled if labels is None else (labels[int(v)] for v in values)), codes
    )
    return classes, b


def _check_domain(found: Columns) -> None:
    layout, A = found.layout, found.A.values
    if layout.feature_map is None or not layout.mapped:
        return
    numeric = [j for j, feature in enumerate(layout.features) if feature.levels is None]
    if (domain := layout.feature_map.domain(len(numeric) or layout.inputs)) is None:
        return
    step = max(1, (1 << 20) // layout.inputs)
    for start in range(0, A.shape[0], step):
        values = Batch(A[start : start + step], np.empty((0, 0))).dense()[:, numeric or slice(None)]
        for row, j in np.argwhere((values < domain[0]) | (values > domain[1]))[:1].tolist():
            raise DataError(
                f"{found.A.place(start + row, numeric[j] if numeric else j)}: {values[row, j]:g} "
                f"is outside the feature map's range, {domain[0, j]:g} to {domain[1, j]:g}"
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
    if np.vdot(flat, flat) <= LARGEST**2:  # one fast pass clears nearly every block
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
