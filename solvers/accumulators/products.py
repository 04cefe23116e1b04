"""Products w·zzᵀ of z = [1, a − origin, b − origin], packed as upper triangles.

A least-squares score is linear in them. So their triangular factor, or their sum per cluster, gives
the scores at any estimate, exactly and in one pass, in O(n⁴) or O(clusters·n²) memory.
"""

from __future__ import annotations

import math
from functools import lru_cache
from itertools import combinations_with_replacement, pairwise

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.solvers.accumulators.scores import Groups, ScoreSums
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.centring import centred
from rowfit.solvers.linalg.table import Cells, find_cells

_SLICE_BYTES = 4 << 20
_PRODUCTS_A_CALL = 20_000
_SMALL_PRODUCT = 2_000_000
"""Up to this many multiplications, a dense product is quicker than building a sparse matrix."""


def pair_count(size: int) -> int:
    return size * (size + 1) // 2


def product_sums(batch: Batch, origin: Floats, groups: Groups | None) -> ScoreSums:
    size, start = len(origin) + 1, 0
    total = ScoreSums.empty(pair_count(size))
    for rows, left in centred(batch, origin):
        here = slice(start, start := start + len(rows))
        part_groups = groups and Groups(groups.names, groups.of_row[here])
        part = (
            _by_cells(rows, part_groups)
            or (part_groups and _by_clusters(rows, part_groups))
            or _by_rows(rows, part_groups)
        )
        total = total.merge(shifted(part, -left))
    return total


def shifted(products: ScoreSums, change: Floats) -> ScoreSums:
    """Return the products after `change` is added to every row [a, b]."""
    if not change.any():
        return products
    moves = np.eye(len(change) + 1)
    moves[0, 1:] = change
    return mapped(products, moves)


def mapped(products: ScoreSums, moves: Floats) -> ScoreSums:
    """Return the packed products w·zzᵀ after each row z is replaced by z·moves."""
    (size, wider), few = moves.shape, sparse.csr_array(moves)
    left, right = np.triu_indices(wider)
    packing = sparse.csr_array((np.ones(size**2), (_places(size).ravel(), np.arange(size**2))))
    return products.times(packing @ sparse.kron(few, few, "csc")[:, left * wider + right])


def as_scores(products: ScoreSums, residuals: Floats, terms: int) -> ScoreSums:
    """Return the score sums that the packed products w·zzᵀ imply.

    Each column of `residuals` gives a residual as a linear function of z. Its scores are that
    residual times the first `terms` entries of z.
    """
    size, count = residuals.shape
    t, i, j = np.indices((count, terms, size)).reshape(3, -1)
    places, shape = (_places(size)[i, j], t * terms + i), (pair_count(size), count * terms)
    if (len(products.rows) + 20) * math.prod(shape) > _SMALL_PRODUCT:
        return products.times(sparse.csr_array((residuals[j, t], places), shape))
    matrix = np.zeros(shape)
    matrix[places] = residuals[j, t]
    return products.times(matrix)


def unpacked(products: Floats) -> Floats:
    """Return each row of packed products as a symmetric matrix."""
    return products[:, _places((math.isqrt(8 * products.shape[1] + 1) - 1) // 2)]


@lru_cache(maxsize=4)
def _places(size: int) -> Ints:
    """Return where each entry of a symmetric matrix is packed."""
    places = np.zeros((size, size), np.int64)
    left, right = np.triu_indices(size)
    places[left, right] = places[right, left] = np.arange(len(left))
    return places


def _by_rows(rows: Batch, groups: Groups | None) -> ScoreSums:
    left, right = np.triu_indices(rows.A.shape[1] + rows.b.shape[1] + 1)
    total, step = ScoreSums.empty(len(left)), max(64, _SLICE_BYTES // (8 * len(left)))
    sums = np.zeros((0 if groups is None else len(groups.names), len(left)))
    for start in range(0, len(rows), step):
        part = rows[here := slice(start, start + step)]
        z = np.column_stack([np.ones(len(part)), part.dense(), part.b])
        products = (z if part.weights is None else z * part.weights[:, None])[:, left] * z[:, right]
        if groups is None:
            total = total.merge(ScoreSums.of_rows(products))
        else:
            present, local = np.unique(groups.of_row[here], return_inverse=True)
            by_group = sparse.csc_array((np.ones(len(z)), local, np.arange(len(z) + 1)))
            sums[present] += np.asarray(by_group @ products)
    return total if groups is None else ScoreSums.of_clusters(groups.names, sums)


def _by_clusters(rows: Batch, groups: Groups) -> ScoreSums | None:
    """Return each cluster's products by a Gram matrix, or None if the clusters are too small."""
    size, counts = rows.A.shape[1] + rows.b.shape[1] + 1, np.bincount(groups.of_row)
    present, (left, right) = np.flatnonzero(counts), np.triu_indices(size)
    if len(rows) * len(left) < _PRODUCTS_A_CALL * len(present):
        return None
    order, sums = np.argsort(groups.of_row, kind="stable"), np.empty((len(present), len(left)))
    for i, (start, stop) in enumerate(pairwise([0, *counts[present].cumsum().tolist()])):
        gram = np.zeros((size, size))
        for first in range(start, stop, step := max(64, _SLICE_BYTES // (8 * size))):
            part = rows[order[first : min(stop, first + step)]]
            z = np.column_stack([np.ones(len(part)), part.dense(), part.b])
            gram += (z if part.weights is None else z * part.weights[:, None]).T @ z
        sums[i] = gram[left, right]
    return ScoreSums.of_clusters(groups.names[present], sums)


def _by_cells(rows: Batch, groups: Groups | None) -> ScoreSums | None:
    """Return the products of coded rows, cell by cell, or None where that does not apply or pay.

    A cell is a combination of levels. Within one, the products of u = [1, numbers, b] determine all
    those of z.
    """
    if not isinstance(A := rows.A, CodedMatrix) or A.slopes:
        return None
    u = [np.ones(len(rows)), *A.numbers.T, *rows.b.T]
    weighted = u if rows.weights is None else [column * rows.weights for column in u]
    pairs, size = (
        list(combinations_with_replacement(range(len(u)), 2)),
        A.width + rows.b.shape[1] + 1,
    )
    codes, counts = list(A.codes), [category.levels for category in A.categories]
    if groups is not None:
        cells = find_cells([*codes, groups.of_row], [*counts, len(groups.names)], len(rows))
        assert cells is not None
        products = (weighted[i] * u[j] if i else weighted[j] for i, j in pairs)
        sums = np.array([np.bincount(cells.of_row, each, len(cells.rows)) for each in products])
        expanded = _spelled_out(A, size, cells.codes[:-1], sums, cells.codes[-1], len(groups.names))
        return ScoreSums.of_clusters(groups.names, expanded)
    if (cells := find_cells(codes, counts, len(rows) // (2 * len(pairs)))) is None:
        return None
    triangles = _triangles(cells, u, weighted, pairs)
    codes_of_rows = np.repeat(cells.codes[:, cells.rows > 0], len(pairs), axis=1)
    expanded = _spelled_out(
        A, size, codes_of_rows, triangles.T, np.arange(len(triangles)), len(triangles)
    )
    return ScoreSums.of_rows(expanded)


def _triangles(
    cells: Cells, u: list[Floats], weighted: list[Floats], pairs: list[tuple[int, int]]
) -> Floats:
    """Return the triangular factors of the cells' products, one under the other."""
    narrow = cells.of_row.astype(np.min_scalar_type(len(cells.rows)))  # which sorts in one pass
    order = np.argsort(narrow, kind="stable")
    plain = np.array([column.take(order) for column in u])
    with_weights = plain if weighted is u else np.array([column.take(order) for column in weighted])
    left, right = np.array(pairs).T
    ends = np.append(0, cells.rows[cells.rows > 0].cumsum())
    parts = ((with_weights[left, a:b] * plain[right, a:b]).T for a, b in pairwise(ends))
    return np.vstack(list(map(blas.triangle, parts)))


def _spelled_out(
    A: CodedMatrix, size: int, codes: Ints, products: Floats, groups: Ints, count: int
) -> Floats:
    """Expand the products of u in each cell into those of z, and sum them by group."""
    numeric = [0, *(1 + place for place in A.places), *range(A.width + 1, size)]
    # An indicator is u's constant in its own column; a reference level has none.
    slots: list[tuple[int, int | Ints, Floats | float]] = [
        (i, j, 1.0) for i, j in enumerate(numeric)
    ]
    for category, levels in zip(A.categories, codes, strict=True):
        present = levels >= category.has_reference
        slots.append(
            (0, (1 + category.first - category.has_reference + levels) * present, 1.0 * present)
        )
    small, large, width = _places(len(numeric)), _places(size), pair_count(size)
    sums = np.zeros(count * width)
    for (i, left, kept), (j, right, also_kept) in combinations_with_replacement(slots, 2):
        np.add.at(
            sums, groups * width + large[left, right], products[small[i, j]] * kept * also_kept
        )
    return sums.reshape(count, width)
