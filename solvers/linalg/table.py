"""Reduce coded rows to their factor without building an indicator column.

The numbers X = [A's numeric columns, b] are split as X = S·B + E, where S is the indicators and the
rest E is orthogonal to them. The rows' factor is then that of a few rows which stand for S and S·B,
together with the small dense factor of E. So a row costs O(numbers²), however many terms there are.

- By cells: a cell is a combination of levels, B is the cell means, and each cell gives one weighted
  row. It is as stable as QR.
- By cross-tabulation, where cells are too many: SᵀWS holds only sums of weights, and its pivoted
  Cholesky factor gives the rows. It is kept only if every pivot is clearly zero or clearly not.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import combinations, pairwise
from types import ModuleType

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.dense import (
    add_dense_rows,
    householder,
    scatter_by_loop,
    trusted_cholesky,
)
from rowfit.solvers.linalg.factor import Factor, log_weight, two_sum, typical_row
from rowfit.solvers.linalg.warm_loops import TABLE_LOOPS

# Squared pivots of the table scaled to a unit diagonal. Above the second, about 1e-11 is lost.
_ZERO_PIVOT, _SOUND_PIVOT = 1e-11, 1e-5
_MOST_ROUNDS = 3
_SLICE_BYTES = 1 << 20  # stays in cache


@dataclass(frozen=True)
class Cells:
    """The cells of a batch: its combinations of category levels, numbered. A few may be empty."""

    of_row: Ints
    codes: Ints
    """categories × cells."""
    rows: Ints
    """The number of rows in each cell."""
    first_row: Ints | None = None
    """The index of each cell's first row, where that came at no cost."""


def find_cells(columns: Sequence[Ints], levels: Sequence[int], most: int) -> Cells | None:
    """Return the cells of these columns of codes, or None if more than `most` have rows."""
    cell, codes = columns[0], np.arange(levels[0])[None]
    for column, size in zip(columns[1:], levels[1:], strict=True):
        cell = np.multiply(cell, size, out=None if cell is columns[0] else cell)
        cell += column
        if (count := codes.shape[1] * size) <= max(len(cell) // 8, 1 << 10):
            numbers = np.arange(count)
        elif count <= 16 * len(cell):
            used = np.bincount(cell, minlength=count) > 0
            numbers, cell = np.flatnonzero(used), (used.cumsum() - 1).take(cell, mode="clip")
        else:
            numbers, cell = np.unique(cell, return_inverse=True)
        if len(numbers) > most and len(numbers) < count:
            return None
        codes = np.vstack([codes[:, numbers // size], numbers % size])
    rows = np.bincount(cell, minlength=codes.shape[1])
    return Cells(cell, codes, rows) if np.count_nonzero(rows) <= most else None


def _cells_by_loop(loops: ModuleType, codes: Ints, levels: list[int], most: int) -> Cells | None:
    """As `find_cells`, by a compiled loop."""
    cell = np.empty(codes.shape[1], np.int64)
    first_row, rows = np.empty((2, min(most, len(cell))), np.int64)
    if (count := loops.number_cells(codes, np.array(levels, np.int64), cell, first_row, rows)) < 0:
        return None
    return Cells(cell, codes[:, first_row[:count]], rows[:count], first_row[:count])


def reduce_coded(batch: Batch) -> Factor:
    """Return the factor of `batch`, whose A is coded."""
    A = batch.A
    assert isinstance(A, CodedMatrix)
    (m, n), c, q = A.shape, len(A.categories), len(A.places) + batch.b.shape[1]
    places, X = [*A.places, *range(n, n + batch.b.shape[1])], [*A.numbers.T, *batch.b.T]
    origin = typical_row(np.column_stack([column[:: max(1, m // 31)] for column in X]))

    # Up to this many cells, their QR is quicker than a table of all pairs of levels.
    columns, levels = list(A.codes), [category.levels for category in A.categories]
    most, loops = 3 * n + 5 * m * c * (c + q) // (n + q) ** 2, TABLE_LOOPS.for_rows(m)
    if loops is not None and math.prod(levels) <= 16 * m:
        cells = _cells_by_loop(loops, A.codes, levels, most)
    else:
        cells = find_cells(columns, levels, most)
    with np.errstate(over="ignore", invalid="ignore", under="ignore"):
        parts = None if cells else _by_cross_tabulation(A, X, origin, batch.weights, places)
        if parts is None:
            cells = cells or find_cells(columns, levels, m)
            assert cells is not None
            parts = _by_cells(A, X, origin, batch, cells, loops)
    between, within = parts

    shift, rest = np.zeros(len(between.R)), np.zeros((q, len(between.R)))
    shift[places], rest[:, places] = origin, within
    origin, lost = two_sum(shift, between.origin)
    R = blas.qr_append(between.R, rest)
    return Factor(m, batch.weight, origin, between.offset + lost, R, log_weight(batch))


def _triangle(E: Floats, w: Floats | None) -> Floats:
    return add_dense_rows(Factor.empty(E.shape[1]), Batch(E[:, :-1], E[:, -1:], w)).R


def one_row_of_each(cell: Ints, count: int) -> Ints:
    """Return the index of one row in each of `count` cells, or −1 for an empty cell.

    A sample covers most cells first, since reading is quicker than scattered writing.
    """
    one_row = np.full(count, -1)
    one_row[cell[::32]] = np.arange(0, len(cell), 32)
    others = np.flatnonzero((one_row < 0).take(cell, mode="clip"))
    one_row[cell[others]] = others
    return one_row


def _scatter(
    X: list[Floats], w: Floats | None, cell: Ints, centres: Floats
) -> tuple[Floats, Floats]:
    """Return EᵀWE and each cell's sums of WE, where E is the rows less their cell's centre."""
    q, count = centres.shape
    step = min(len(cell), max(_SLICE_BYTES // (8 * q), 8 * count))
    G, sums, buffer = np.zeros((q, q)), np.zeros((q, count)), np.empty((q, step))
    for start in range(0, len(cell), step):
        slice_cells = cell[rows := slice(start, start + step)]
        E = buffer[:, : len(slice_cells)]
        for j, column in enumerate(E):
            np.subtract(
                X[j][rows], centres[j].take(slice_cells, out=column, mode="clip"), out=column
            )
        weighted = E if w is None else E * w[rows]
        for j, column in enumerate(weighted):
            sums[j] += np.bincount(slice_cells, column, count)
            G[j, j:] += E[j:] @ column
    return G, sums


def _by_cells(
    A: CodedMatrix,
    X: list[Floats],
    origin: Floats,
    batch: Batch,
    cells: Cells,
    loops: ModuleType | None,
) -> tuple[Factor, Floats]:
    """Return the factor of the cell means less `origin`, and the triangle of the scatter about
    them."""
    count, p, used = len(cells.rows), len(A.places), np.flatnonzero(cells.rows)
    weights, cell, w = np.ones(count), cells.of_row, batch.weights
    weights[used] = (cells.rows if w is None else np.bincount(cell, w, count))[used]
    # Any row of a cell is near its mean, and leaves exact zeros where a column is constant in it.
    one_row = one_row_of_each(cell, count) if cells.first_row is None else cells.first_row
    centres, left = np.array([column[one_row] for column in X]), np.zeros((len(X), count))
    for _ in range(_MOST_ROUNDS):
        centres = centres + left
        if loops is None:
            G, sums = _scatter(X, w, cell, centres)
        else:
            G, sums = scatter_by_loop(loops, replace(batch, A=A.numbers), cell, centres)
        squares, left = np.diag(G).copy(), sums / weights
        # Means that are a modest part of a column can be taken out of the Gram matrix instead.
        if (left**2 @ weights <= 0.9 * squares).all():
            break
    G -= np.triu(left * weights @ left.T)
    # Only tiny weights, or differences among tiny values, can underflow when they are squared.
    safe = (squares > 1e-200) | ((np.abs(centres[:, used]).min(axis=1) > 1e-50) & (w is None))
    sound = all((X[j] == centres[j].take(cell, mode="clip")).all() for j in np.flatnonzero(~safe))
    if not sound or (within := trusted_cholesky(G, squares, len(X) - 1)) is None:
        E = np.array([(X[j] - centres[j, cell]) - left[j, cell] for j in range(len(X))])
        within = _triangle(E.T, w)
    means = ((centres.T - origin) + left.T)[used]
    rows = replace(A, numbers=means[:, :p], codes=cells.codes[:, used])
    between = householder(
        Factor.empty(A.width + len(X) - p), Batch(rows, means[:, p:], weights[used])
    )
    return between, within


def _by_cross_tabulation(
    A: CodedMatrix, X: list[Floats], origin: Floats, w: Floats | None, places: list[int]
) -> tuple[Factor, Floats] | None:
    """Regress the numeric columns X on the categories' indicators, by their cross-tabulation.

    Return the factor of the fitted rows less `origin`, and the triangular factor of the residuals.
    Return None if the table cannot be factored reliably.
    """
    m, c = A.shape[0], len(A.categories)
    starts = np.cumsum([0, *(category.levels for category in A.categories)])
    table = _table(A, starts, w)
    if (factored := _root(table)) is None:
        return None
    T, solve = factored
    if w is not None and len(T) <= np.count_nonzero(np.diag(table)) - c:
        # More columns are dependent than always are. Tiny weights could only make it seem so.
        unweighted = _root(_table(A, starts, None))
        if unweighted is None or len(unweighted[0]) != len(T):
            return None

    indices = (A.codes + starts[:-1, None]).T.ravel()
    S = sparse.csr_array((np.ones(m * c), indices, np.arange(m + 1) * c), (m, len(table)))
    E, B = np.subtract(np.array(X).T, origin, order="C"), np.zeros((len(table), len(X)))
    for _ in range(_MOST_ROUNDS):
        step = solve(S.T @ (E if w is None else E * w[:, None]))
        E -= S @ step
        B += step
        # The rounding error of a large step would show in a small rest.
        rest = np.einsum("ij,ij->j", E, E if w is None else E * w[:, None])
        if (np.diag(table) @ step**2 <= 100 * rest).all():
            break

    # The constant comes first, so that the triangle's first row is the mean.
    rows, constants = np.zeros((len(T), places[-1] + 2)), np.zeros(places[-1] + 1)
    rows[:, 0], columns = T[:, : starts[1]].sum(axis=1), rows[:, 1:]
    columns[:, places] = T @ B
    for category, start, stop in zip(A.categories, starts, starts[1:], strict=False):
        level_columns = slice(start + category.has_reference, stop)
        if np.count_nonzero(np.diag(table)[start:stop]) > 1:
            columns[:, category.columns] = T[:, level_columns]
        else:  # a constant column must leave exact zeros
            constants[category.columns] = np.diag(table)[level_columns] > 0
    R = blas.triangle(rows)
    between = Factor(m, 0.0, constants, R[0, 1:] / R[0, 0], np.asfortranarray(R[1:, 1:]))
    return between, _triangle(E, w)


def _table(A: CodedMatrix, starts: Ints, w: Floats | None) -> Floats:
    """Return SᵀWS over all levels, the references included."""
    table = np.zeros((starts[-1], starts[-1]))
    blocks = [slice(*ends) for ends in pairwise(starts)]
    for i, j in combinations(range(len(blocks)), 2):
        high, wide = A.categories[i].levels, A.categories[j].levels
        counts = np.bincount(A.codes[i] * wide + A.codes[j], w, high * wide).reshape(high, wide)
        table[blocks[i], blocks[j]], table[blocks[j], blocks[i]] = counts, counts.T
    beside = (table[block, blocks[i == 0]].sum(axis=1) for i, block in enumerate(blocks))
    np.fill_diagonal(table, np.concatenate(list(beside)))
    return table


def _root(table: Floats) -> tuple[Floats, Callable[[Floats], Floats]] | None:
    """Return a T of full row rank with TᵀT = `table`, and a solver for table·B = right."""
    used = np.flatnonzero(np.diag(table))
    scale = np.sqrt(np.diag(table)[used])
    R, order, rank, _ = lapack.dpstrf(
        table[np.ix_(used, used)] / scale / scale[:, None], tol=_ZERO_PIVOT
    )
    R, order = np.triu(R[:rank]), order - 1
    if not np.diag(R).min() ** 2 >= _SOUND_PIVOT:
        return None
    T = np.zeros((rank, len(table)))
    T[:, used[order]] = R * scale[order]
    kept = used[order[:rank]]
    square = np.asfortranarray(T[:, kept])

    def solve(right: Floats) -> Floats:
        B, half = np.zeros_like(right), np.array(right[kept].T, order="C")
        blas.whiten(half, square)
        B[kept] = blas.solve_upper(square, half.T)
        return B

    return T, solve
