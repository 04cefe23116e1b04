"""Scores: each row's residual times its terms, the gradient of its loss.

They are kept over z = [1, a − origin] for each target, so that large offsets lose no digits. Only
their Gram matrix matters: that of the rows themselves, or of their sums by cluster.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.centring import centred
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows

_SLICE_BYTES = 2 << 20
_HASH_SLOTS = 1 << 16
_LARGEST = 1e304
_MIXER = np.int64(0x2545F4914F6CDD1D)


@dataclass(frozen=True)
class ScoreSums(Stored, name="score_sums"):
    """The Gram matrix of scores, held as a triangular factor or as one sum for each cluster."""

    triangle: Floats
    by_cluster: Keyed
    folded: int = 0
    """How many clusters `triangle` stands for. No row can be added to those."""
    is_finite: bool = True
    """Whether every value added was small enough not to overflow."""

    @staticmethod
    def empty(width: int) -> ScoreSums:
        return ScoreSums(np.empty((0, width)), Keyed.none(1, width))

    @staticmethod
    def of_rows(rows: Floats) -> ScoreSums:
        """Return the sums of these score rows. They are reduced to a triangle when merged."""
        return ScoreSums(rows, Keyed.none(1, rows.shape[1]), is_finite=_is_small(rows))

    @staticmethod
    def of_clusters(names: Ints, sums: Floats) -> ScoreSums:
        return ScoreSums(sums[:0], Keyed.of(names[:, None], sums), is_finite=_is_small(sums))

    @property
    def width(self) -> int:
        return int(self.triangle.shape[1])

    @property
    def rows(self) -> Floats:
        return self.by_cluster.values if len(self.by_cluster) else self.triangle

    @property
    def has_rows(self) -> bool:
        return bool(len(self.triangle) or len(self.by_cluster))

    @property
    def clusters(self) -> int:
        return self.folded or len(self.by_cluster)

    def clusters_with(self, groups: Groups | None) -> int:
        """Return how many clusters there would be after adding `groups`."""
        if groups is None:
            return 0
        new = self.by_cluster.find(groups.names[:, None]) < 0
        return len(self.by_cluster) + int(np.count_nonzero(new))

    def merge(self, other: ScoreSums) -> ScoreSums:
        is_finite, triangle = self.is_finite and other.is_finite, self.triangle
        with np.errstate(over="ignore", invalid="ignore"):
            if len(other.by_cluster):
                return ScoreSums(triangle, self.by_cluster.merge(other.by_cluster), 0, is_finite)
            if not len(other.triangle):
                return self
            start = triangle if len(triangle) == self.width else blas.triangle(triangle)
            return ScoreSums(blas.qr_append(start, other.triangle), self.by_cluster, 0, is_finite)

    def times(self, matrix: Any) -> ScoreSums:
        """Return the sums of each row times `matrix`."""
        with np.errstate(over="ignore", invalid="ignore"):
            rows = np.asarray(self.rows @ matrix)
        return self._with_rows(
            rows if len(self.by_cluster) or not len(rows) else blas.triangle(rows)
        )

    def scaled(self, multiple: float) -> ScoreSums:
        return self._with_rows(multiple * self.rows)

    def finite(self) -> ScoreSums:
        """Return the sums with infinities clipped and NaN as zero, so that they can be stored."""
        return self if self.is_finite else self._with_rows(np.nan_to_num(self.rows))

    def fold(self) -> ScoreSums:
        """Return the per-cluster sums collapsed into one triangular factor of their Gram matrix.

        The clusters are then no longer told apart, so no more rows can be added.
        """
        triangle = np.nan_to_num(blas.triangle(self.rows))
        return replace(ScoreSums.of_rows(triangle), folded=self.clusters)

    def _with_rows(self, rows: Floats) -> ScoreSums:
        if not len(self.by_cluster):
            return replace(ScoreSums.of_rows(rows), folded=self.folded)
        return ScoreSums(rows[:0], self.by_cluster.with_values(rows), 0, _is_small(rows))


Sums = tuple[ScoreSums, ...]
"""One for each grouping of the rows."""


def added(first: Sequence[ScoreSums], second: Sequence[ScoreSums]) -> Sums:
    return tuple(mine.merge(theirs) for mine, theirs in zip(first, second, strict=True))


def faded(sums: Sums, rate: float) -> Sums:
    """Return the sums with every row's weight times `rate`."""
    return sums if rate == 1 else tuple(each.scaled(rate) for each in sums)


def _is_small(values: Floats) -> bool:
    return bool(values.min(initial=0.0) > -_LARGEST and values.max(initial=0.0) < _LARGEST)


@dataclass(frozen=True)
class Groups:
    """A batch's clusters: their hashes, and each row's index among them."""

    names: Ints
    of_row: Ints

    @staticmethod
    def of(hashes: Ints) -> Groups:
        if len(hashes) >= _HASH_SLOTS // 8:
            # A few hashes seldom share their low bits, and then they need no sorting.
            slots, table = hashes & (_HASH_SLOTS - 1), np.zeros(_HASH_SLOTS, np.int64)
            table[slots] = hashes
            if (table.take(slots) == hashes).all():
                used = np.bincount(slots, minlength=_HASH_SLOTS) > 0
                return Groups(table[used], (used.cumsum() - 1).take(slots))
        return Groups(*np.unique(hashes, return_inverse=True))


def cluster_columns(batch: Batch) -> list[Ints]:
    return [batch.sides[role] for role in ("cluster", "second_cluster") if role in batch.sides]


def groupings(batch: Batch) -> list[Groups | None]:
    """Return the rows' clusters: none, one way, or each of two ways and then their crossing."""
    ways = cluster_columns(batch)
    if len(ways) == 2:
        ways.append(ways[0] * _MIXER + ways[1])
    return [*map(Groups.of, ways)] or [None]


def score_sums(
    batch: Batch, residuals: Floats, origin: Floats, groups: Groups | None, joint: bool
) -> ScoreSums:
    """Return the score sums of a batch, given its weighted residuals.

    Products between targets are left out unless they are `joint`, as one likelihood's classes are.
    """
    n, k = batch.A.shape[1], residuals.shape[1]
    total, start = ScoreSums.empty(k * (n + 1)), 0
    if groups is None and k == 1 and 2 * len(batch) < n:  # too few rows to be worth a triangle
        z = np.column_stack([np.ones(len(batch)), batch.dense() - origin[:n]])
        return ScoreSums.of_rows(residuals * z)
    if groups is None and not joint:
        rows = np.zeros((k, n + 1, k, n + 1))
        for t, column in enumerate(residuals.T):
            rows[t, :, t] = _weighted_triangle(batch, column, origin[:n])
        return total.merge(ScoreSums.of_rows(rows.reshape(k * (n + 1), -1)))
    sums = np.zeros((0 if groups is None else len(groups.names), k, n + 1))
    for part, left in centred(batch, origin):
        here = slice(start, start := start + len(part))
        if groups is None:
            for first in range(0, len(part), step := max(64, _SLICE_BYTES // (8 * k * (n + 1)))):
                some = part[first : first + step].dense() - left[:n]
                z = np.column_stack([np.ones(len(some)), some])
                scores = residuals[here][first : first + step, :, None] * z[:, None]
                total = total.merge(ScoreSums.of_rows(scores.reshape(len(z), -1)))
            continue
        for t, column in enumerate(residuals[here].T):
            _add_by_group(sums[:, t], part, left[:n], groups.of_row[here], column)
    return ScoreSums.of_clusters(groups.names, sums.reshape(len(sums), -1)) if groups else total


def _add_by_group(sums: Floats, rows: Batch, left: Floats, of_row: Ints, weights: Floats) -> None:
    if isinstance(rows.A, CodedMatrix):
        totals = np.bincount(of_row, weights, len(sums))
        sums[:, 0] += totals
        sums[:, 1:] += rows.A.sums_by(of_row, len(sums), weights) - np.outer(totals, left)
        return
    present, local = np.unique(of_row, return_inverse=True)
    by_group = sparse.csc_array((weights, local, np.arange(len(rows) + 1)))
    sums[present] += by_group @ np.column_stack([np.ones(len(rows)), rows.dense()])


def _weighted_triangle(batch: Batch, residuals: Floats, origin: Floats) -> Floats:
    """Return a triangular factor of Σ e²·zzᵀ, by factoring the rows with the weights e²."""
    n, size = len(origin), float(np.abs(residuals).max())
    rows = np.zeros((n + 1, n + 1))
    if 0 < size < np.inf:
        weights = np.maximum((residuals / size) ** 2, 1e-40)
        factor = add_rows(Factor.empty(n + 1), Batch(batch.A, np.zeros((len(batch), 1)), weights))
        rows[0, 0], rows[0, 1:] = 1.0, (factor.origin[:n] - origin) + factor.offset[:n]
        rows[0] *= np.sqrt(factor.weight)
        rows[1:, 1:] = factor.R[:n, :n]
    return rows * size
