"""Reduce coded rows that have slopes by level to their factor, without building their columns.

Within one combination of levels, every column is a constant or one of a few numbers. So the rows'
factor is that of one weighted row of means for each combination, together with the scatter about
those means. The scatter takes a small triangle for each combination of the levels that have slopes.
"""

from __future__ import annotations

from dataclasses import replace
from itertools import pairwise

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix, Slopes
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.dense import add_dense_rows
from rowfit.solvers.linalg.factor import Factor, log_weight, two_sum, typical_row
from rowfit.solvers.linalg.table import find_cells, one_row_of_each


def reduce_with_slopes(batch: Batch) -> Factor | None:
    """Return the factor of `batch`, or None if its combinations of levels are too many to gain."""
    A, m, w = batch.A, len(batch), batch.weights
    assert isinstance(A, CodedMatrix)
    blocks = [
        *((each.category, each.codes) for each in A.slopes),
        *zip(A.categories, A.codes, strict=True),
    ]
    codes, levels = [column for _, column in blocks], [category.levels for category, _ in blocks]
    X = [*A.numbers.T, *batch.b.T, *(each.values for each in A.slopes)]
    groups = find_cells(codes[: len(A.slopes)], levels[: len(A.slopes)], m // (2 * len(X)))
    if groups is None:
        return None
    cells = find_cells(
        [groups.of_row, *A.codes], [len(groups.rows), *levels[len(A.slopes) :]], m // 2
    )
    if cells is None:
        return None

    # Any row of a cell is near its mean, and leaves exact zeros where a column is constant in it.
    cell, count, used = cells.of_row, len(cells.rows), np.flatnonzero(cells.rows)
    one_row, weights = one_row_of_each(cell, count), np.ones(count)
    weights[used] = (cells.rows if w is None else np.bincount(cell, w, count))[used]
    centres, E = np.array([column[one_row] for column in X]), np.empty((len(X), m))
    shifts = np.empty_like(centres)
    for j, column in enumerate(E):
        np.subtract(X[j], centres[j].take(cell), out=column)
        shifts[j] = np.bincount(cell, column if w is None else column * w, count) / weights
        column -= shifts[j].take(cell)
    E *= 1.0 if w is None else np.sqrt(w)

    plain = len(X) - len(A.slopes)
    origin = np.append(typical_row(centres[:plain, used].T), np.zeros(len(A.slopes)))
    means = ((centres.T - origin) + shifts.T)[used]
    between = _as_rows(A[one_row[used]], means, plain - len(A.places))
    factor = add_dense_rows(
        Factor.empty(A.width + batch.b.shape[1]), replace(between, weights=weights[used])
    )

    triangles, rows = _triangles(E, groups.of_row, groups.rows)
    places = [*A.places, *range(A.width, len(factor.R))]
    within = _as_rows(
        replace(A[rows], codes=A.codes[:0], categories=()), triangles, batch.b.shape[1]
    )
    R = blas.qr_append(factor.R, np.hstack([within.dense(), within.b]))
    shift = np.zeros(len(R))
    shift[places] = origin[:plain]
    whole, lost = two_sum(shift, factor.origin)
    return Factor(m, batch.weight, whole, factor.offset + lost, R, log_weight(batch))


def _as_rows(like: CodedMatrix, values: Floats, targets: int) -> Batch:
    """Return rows with the levels of `like`, and these numbers, targets and slopes' values."""
    numbers, b, rest = np.hsplit(values, [len(like.places), len(like.places) + targets])
    slopes = (Slopes(s.category, s.codes, v) for s, v in zip(like.slopes, rest.T, strict=True))
    return Batch(replace(like, numbers=numbers, slopes=tuple(slopes)), b)


def _triangles(E: Floats, group: Ints, sizes: Ints) -> tuple[Floats, Ints]:
    """Return each group's triangular factor of its rows of Eᵀ, stacked, and for each stacked row
    the index of one row in that group."""
    order = np.argsort(group.astype(np.min_scalar_type(len(sizes))), kind="stable")
    ends, rows = np.append(0, sizes[sizes > 0].cumsum()), E.take(order, axis=1).T
    triangles = [blas.triangle(rows[start:stop]) for start, stop in pairwise(ends)]
    return np.vstack(triangles), np.repeat(order[ends[:-1]], len(E))
