"""Scores: each row's residual times its terms, the gradient of its loss.

They are kept over z = [1, a − origin] for each target, so that large offsets lose no digits. Only
their Gram matrix matters: that of the rows themselves, or of their sums by cluster.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows

_SLICE_BYTES = 2 << 20
_HASH_SLOTS = 1 << 16
_MIXER = np.int64(0x2545F4914F6CDD1D)


@dataclass(frozen=True)
class ScoreSums(Stored, name="score_sums"):
    """Rows whose Gram matrix is what is wanted: a triangular factor, or one sum per group."""

    rows: Floats
    groups: Ints
    folded: int = 0
    """How many groups a triangular factor stands for. No row can be added to those."""

    @staticmethod
    def empty(width: int) -> ScoreSums:
        return ScoreSums(np.empty((0, width)), np.empty(0, np.int64))

    def validated(self) -> ScoreSums:
        if len(self.groups) not in (0, len(self.rows)):
            raise ValueError("groups")
        return self

    @property
    def clusters(self) -> int:
        return self.folded or len(self.groups)

    def plus(self, other: ScoreSums) -> ScoreSums:
        if not len(other.rows):
            return self
        if not len(other.groups):
            start = self.rows if len(self.rows) else np.zeros((other.rows.shape[1],) * 2)
            return ScoreSums(blas.qr_append(start, other.rows), self.groups)
        names = np.union1d(self.groups, other.groups)
        sums = np.zeros((len(names), other.rows.shape[1]))
        sums[np.searchsorted(names, self.groups)] = self.rows
        sums[np.searchsorted(names, other.groups)] += other.rows
        return ScoreSums(sums, names)

    def times(self, matrix: Any) -> ScoreSums:
        """Return the sums of each row times `matrix`."""
        with np.errstate(over="ignore", invalid="ignore"):
            moved = replace(self, rows=np.asarray(self.rows @ matrix))
        if len(self.groups) or not len(self.rows):
            return moved
        return replace(moved, rows=blas.triangle(moved.rows))

    def fold(self) -> ScoreSums:
        return ScoreSums(blas.triangle(self.rows), self.groups[:0], self.clusters)


@dataclass(frozen=True)
class Groups:
    names: Ints
    of_row: Ints

    @staticmethod
    def of(hashes: Ints) -> Groups:
        """A few hashes seldom share their low bits, and then need no sorting."""
        slots, table = hashes & (_HASH_SLOTS - 1), np.zeros(_HASH_SLOTS, np.int64)
        table[slots] = hashes
        if len(hashes) < _HASH_SLOTS // 8 or (table.take(slots) != hashes).any():
            return Groups(*np.unique(hashes, return_inverse=True))
        used = np.bincount(slots, minlength=_HASH_SLOTS) > 0
        return Groups(table[used], (used.cumsum() - 1).take(slots))


def cluster_columns(batch: Batch) -> list[Ints]:
    return [batch.sides[role] for role in ("cluster", "second_cluster") if role in batch.sides]


def groupings(batch: Batch) -> list[Groups | None]:
    """Return the rows' clusters: none, one way, or each of two ways and then their crossing."""
    ways = cluster_columns(batch)
    if len(ways) == 2:
        ways.append(ways[0] * _MIXER + ways[1])
    return [*map(Groups.of, ways)] or [None]


def centred(
    batch: Batch, origin: Floats, spread: Floats | None = None
) -> Iterator[tuple[Batch, Floats]]:
    """Yield the rows less `origin`, in slices, each with the part of `origin` that is still in it.

    That is the indicators' part, or given the columns' `spread`, a part too small to matter.
    """
    A, n, left = batch.A, batch.A.shape[1], np.zeros(len(origin))
    if isinstance(A, CodedMatrix):
        left[:n] = origin[:n]
        left[list(A.places)] = 0.0
        A = replace(A, numbers=A.numbers - origin[list(A.places)])
        yield replace(batch, A=A, b=batch.b - origin[n:]), left
        return
    if spread is not None:
        left[:n] = origin[:n] if (np.abs(origin[:n]) <= 1e3 * spread).all() else 0.0
    step = max(64, _SLICE_BYTES // (8 * len(origin)))
    for start in range(0, len(batch), step):
        rows = batch[start : start + step]
        shifted = rows.A if (left[:n] == origin[:n]).all() else rows.dense() - origin[:n]
        yield replace(rows, A=shifted, b=rows.b - origin[n:]), left


def linear_residuals(rows: Batch, left: Floats, form: Floats) -> Floats:
    """Return the residuals of what `centred` yields, given `residual_form` at the same origin."""
    n = rows.A.shape[1]
    residuals: Floats = rows.b + rows.times(form[1 : n + 1], False) + (form[0] - left @ form[1:])
    return residuals


def score_sums(
    batch: Batch, residuals: Floats, origin: Floats, groups: Groups | None, joint: bool
) -> ScoreSums:
    """Return the sums of rows with these weighted residuals. Unless the targets are `joint`, as
    the classes of one likelihood are, their products with each other are left out."""
    n, k = batch.A.shape[1], residuals.shape[1]
    total, start = ScoreSums.empty(k * (n + 1)), 0
    if groups is None and not joint:
        rows = np.zeros((k, n + 1, k, n + 1))
        for t, column in enumerate(residuals.T):
            rows[t, :, t] = _weighted_triangle(batch, column, origin[:n])
        return total.plus(ScoreSums(rows.reshape(k * (n + 1), -1), total.groups))
    sums = np.zeros((0 if groups is None else len(groups.names), k, n + 1))
    for part, left in centred(batch, origin):
        here = slice(start, start := start + len(part))
        if groups is None:
            for first in range(0, len(part), step := max(64, _SLICE_BYTES // (8 * k * (n + 1)))):
                some = part[first : first + step].dense() - left[:n]
                z = np.column_stack([np.ones(len(some)), some])
                scores = residuals[here][first : first + step, :, None] * z[:, None]
                total = total.plus(ScoreSums(scores.reshape(len(z), -1), total.groups))
            continue
        for t, column in enumerate(residuals[here].T):
            _add_by_group(sums[:, t], part, left[:n], groups.of_row[here], column)
    return (
        total
        if groups is None
        else total.plus(ScoreSums(sums.reshape(len(sums), -1), groups.names))
    )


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
    """Σ e²·zzᵀ is the Gram matrix of the rows with the weights e², so it is a factor."""
    n, size = len(origin), float(np.abs(residuals).max())
    rows = np.zeros((n + 1, n + 1))
    if 0 < size < np.inf:
        weights = np.maximum((residuals / size) ** 2, 1e-40)
        factor = add_rows(Factor.empty(n + 1), Batch(batch.A, np.zeros((len(batch), 1)), weights))
        rows[0, 0], rows[0, 1:] = 1.0, (factor.origin[:n] - origin) + factor.offset[:n]
        rows[0] *= np.sqrt(factor.weight)
        rows[1:, 1:] = factor.R[:n, :n]
    return rows * size
