"""Reduce a batch of rows to its factor, by the fastest method that keeps QR's accuracy.

With X = [1, A − c, b − c] for a typical row c (or zero where that is near, which saves a copy):

- Gram: R = chol(XᵀX). Rounding perturbs XᵀX by about ε·tr(G⁻¹) relative to itself, where G is
  XᵀX scaled to a unit diagonal, so the result is kept only if that trace is small.
- Whitened Gram: Z = XP⁻¹ for a triangular P from a sample of the rows, then R = chol(ZᵀZ)·P. It
  is backward stable whenever ZᵀZ passes the same test, whatever P was. Where A is well conditioned
  but fits b closely, P only replaces b by a residual.
- Householder: for few rows, and whenever the others fail their test.

The sample only picks what to try first. Each result is judged on the whole batch.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from types import ModuleType
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor, log_weight, typical_row
from rowfit.solvers.linalg.warm_loops import TABLE_LOOPS

Route = Literal["gram", "whitened", "householder"]

# Bounds on tr(G⁻¹): about 1e-12 lost in the coefficients, and 1e-10 in the residual variance.
_FEATURE_INFLATION = 1e4
_TARGET_INFLATION = 1e6
# Multiplying by P⁻¹ is faster than solving with P, and rounds worse by the size of |P⁻¹||P|.
_INVERSE_GROWTH = 300
_PANEL_BYTES = 2 << 20
_STRETCH_PANELS = 8
_FEW_COLUMNS = 6  # up to which dsyrk spends more on packing a table's columns than on the sums
_LOOP_COLUMNS = 12  # up to which a compiled loop is quicker than dsyrk


@dataclass(frozen=True)
class _Change:
    """A change of columns that makes a batch's Gram matrix well conditioned.

    X ← (A − shift)·P⁻¹ and y ← (b − shift) − X·fitted, where P and `fitted` apply only if given.
    """

    shift: Floats
    P: Floats | None = None
    inverse: Floats | None = None
    fitted: Floats | None = None

    def undo(self, R: Floats) -> Floats:
        """Return the triangular factor of the merely shifted rows, given R of the changed rows.

        R is overwritten.
        """
        if self.fitted is not None:
            features = slice(1, len(self.fitted) + 1)
            R[:, features.stop :] += R[:, features] @ self.fitted
            if self.P is not None:
                blas.times_upper(part := np.array(R[:, features], order="C"), self.P)
                R[:, features] = part
        return R


def add_dense_rows(factor: Factor, batch: Batch) -> Factor:
    """Return `factor` with the rows added, each as a dense row."""
    if isinstance(batch.A, CodedMatrix) or len(batch) < _sample_rows(len(factor.R)):
        return householder(factor, batch)
    return factor.merge(reduce_rows(batch)[0])


def reduce_rows(batch: Batch) -> tuple[Factor, Route]:
    """The factor of `batch` alone, and the method that gave it."""
    factor, change = _reduced(batch)
    return factor, "householder" if change is None else "gram" if change.P is None else "whitened"


def reduce_parts(parts: Sequence[Batch]) -> Iterator[Factor]:
    """Yield the factor of each part, trying first the transformation that suited the last one."""
    change = None
    for part in parts:
        with np.errstate(all="ignore"):
            factor = None if change is None else _attempt(part, change)
        if factor is None:
            factor, change = _reduced(part)
        yield factor


def _reduced(batch: Batch) -> tuple[Factor, _Change | None]:
    width = batch.A.shape[1] + batch.b.shape[1]
    if stride := len(batch) // _sample_rows(width):
        sample = batch[::stride]
        with np.errstate(all="ignore"):
            change = _Change(_shift(sample))
            # A sample overstates the inflation, and one that is much of the batch saves nothing.
            promising = stride < 16 or _cholesky(sample, change, slack=2.0) is not None
            if promising and (factor := _attempt(batch, change)) is not None:
                return factor, change
            if stride >= 2:
                change = _whitening(sample)
                if (factor := _attempt(batch, change)) is not None:
                    return factor, change
    return householder(Factor.empty(width), batch), None


def _sample_rows(width: int) -> int:
    return max(128, 2 * width)


def _panel_rows(width: int) -> int:
    """Return how many rows to process at a time.

    They are few enough to stay in cache or, if wide, enough to dwarf the n × n sum per panel.
    """
    return max(_PANEL_BYTES // (8 * width), min(4 * width, 4096))


def householder(factor: Factor, batch: Batch) -> Factor:
    step = _panel_rows(len(factor.R))
    for start in range(0, len(batch), step):
        factor = factor.append(batch[start : start + step])
    return factor


def _shift(sample: Batch) -> Floats:
    few = sample[:: max(1, len(sample) // 32)]
    X, n = np.column_stack([few.dense(), few.b]), sample.A.shape[1]
    shift = typical_row(X)
    if (np.abs(shift) <= 2 * np.abs(X - shift).mean(axis=0))[:n].all():
        shift[:n] = 0.0
    return shift


def _whitening(sample: Batch) -> _Change:
    n = sample.A.shape[1]
    guide = Factor.empty(n + sample.b.shape[1]).append(sample)
    P, shift = np.array(guide.R[:n, :n], order="F"), guide.mean
    norms = blas.column_norms(P)
    weak = np.flatnonzero(np.abs(np.diag(P)) <= 1e-13 * norms)
    norms[norms == 0] = 1.0
    P[weak, weak] = norms[weak]
    if (inverse := blas.invert_upper(P)) is None or not np.isfinite(inverse).all():
        return _Change(shift)
    if guide.weight * ((shift[:n] @ inverse) ** 2).sum() <= n and not shift[weak].any():
        shift[n:] -= shift[:n] @ inverse @ guide.R[:n, n:]
        shift[:n] = 0.0
    inflation = ((norms[:, None] * inverse) ** 2).sum(axis=0)
    if inflation.sum() <= _FEATURE_INFLATION / 2 and not len(weak):
        return _Change(shift, fitted=inverse @ guide.R[:n, n:])
    accurate = (inflation @ (P / norms) ** 2).max() <= _INVERSE_GROWTH**2
    return _Change(shift, P, inverse if accurate else None, guide.R[:n, n:])


def _attempt(batch: Batch, change: _Change) -> Factor | None:
    if (R := _cholesky(batch, change)) is None:
        return None
    # The first row of the triangle of [1, X − c] holds the mean.
    R = change.undo(R)
    scatter, offset = np.asfortranarray(R[1:, 1:]), R[0, 1:] / R[0, 0]
    return Factor(len(batch), batch.weight, change.shift, offset, scatter, log_weight(batch))


def _panels(batch: Batch, change: _Change, roots: Floats) -> Iterator[tuple[slice, Floats]]:
    """Yield √w·X, the changed and weighted features, in row slices that stay in cache.

    Each comes with its slice, and may be overwritten by the next.
    """
    m, n = batch.A.shape
    step = min(m, _panel_rows(n + batch.b.shape[1]))
    by_columns = change.P is None and isinstance(batch.A, np.ndarray) and batch.A.strides[0] == 8
    buffer, centred = (
        np.empty((step, n), order="F" if by_columns else "C"),
        not change.shift[:n].any(),
    )
    for start in range(0, m, step):
        X = batch.A[rows := slice(start, start + step)]
        X = X if isinstance(X, np.ndarray) else X.toarray()
        scratch = buffer[: len(X)]
        if not centred:
            X = np.subtract(X, change.shift[:n], out=scratch)
        if batch.weights is not None:
            X = np.multiply(X, roots[rows, None], out=scratch)
        if change.P is not None:
            if X is not scratch:
                scratch[:], X = X, scratch
            if change.inverse is None:
                blas.whiten(X, change.P)
            else:
                blas.times_upper(X, change.inverse)
        yield rows, X


def scatter_by_loop(
    loops: ModuleType, batch: Batch, cell: Ints, centres: Floats
) -> tuple[Floats, Floats]:
    """Return the upper triangle of EᵀWE, and each cell's sums of WE, by a compiled loop.

    E is the rows less their cell's column of `centres`. An empty `cell` stands for a single one.
    """
    G, sums = np.zeros((len(centres), len(centres))), np.zeros(centres.shape)
    w = np.empty(0) if batch.weights is None else batch.weights
    loops.add_scatter(batch.A, batch.b, w, cell, np.ascontiguousarray(centres), G, sums)
    return G, sums


def _gram(batch: Batch, change: _Change) -> Floats:
    """The upper triangle of the Gram matrix of √w·[1, X, y]."""
    (m, n), k = batch.A.shape, batch.b.shape[1]
    is_table = isinstance(batch.A, np.ndarray) and batch.A.strides[0] == 8
    is_narrow = is_table and n + k <= _LOOP_COLUMNS and change.fitted is None
    if is_narrow and (loops := TABLE_LOOPS.for_rows(m)) is not None:
        G, sums = scatter_by_loop(loops, batch, np.empty(0, np.int64), change.shift[:, None])
        return np.block([[np.array([[batch.weight]]), sums.T], [np.zeros_like(sums), G]])
    # Threads pay for every call into numpy, so 1 and y are prepared for many panels at once.
    stretch = min(m, _panel_rows(n + k) * max(1, _STRETCH_PANELS // k))
    rest, small = np.ones((1 + k, stretch)), np.zeros((1 + k, 1 + k))
    square, cross, part = np.zeros((n, n)), np.zeros((1 + k, n)), np.empty((n, n))
    for start in range(0, m, stretch):
        some = batch[start : start + stretch]
        others = rest[:, : len(some)]
        np.subtract(some.b.T, change.shift[n:, None], out=others[1:])
        if some.weights is not None:
            others[1:] *= np.sqrt(some.weights, out=others[0])
        for rows, X in _panels(some, change, others[0]):
            if 0 < n <= _FEW_COLUMNS and X.strides[0] == 8:
                for j, column in enumerate(X.T):
                    square[: j + 1, j] += column @ X[:, : j + 1]
            else:
                square += np.matmul(X.T, X, out=part)
            if change.fitted is not None:
                others[1:, rows] -= (X @ change.fitted).T
            # Stacked, these are two products of a matrix and a vector, which beat one of matrices.
            cross += others[:, rows] @ X if k > 1 else (others[:, None, rows] @ X)[:, 0]
        small += others @ others.T if k > 1 else [[u @ v for v in others] for u in others]
    return np.triu(
        np.block(
            [
                [small[:1, :1], cross[:1], small[:1, 1:]],
                [cross[:1].T, square, cross[1:].T],
                [small[1:, :1], cross[1:], small[1:, 1:]],
            ]
        )
    )


def _cholesky(batch: Batch, change: _Change, slack: float = 1.0) -> Floats | None:
    """The Cholesky factor of the changed rows, or None if it cannot be trusted."""
    G = _gram(batch, change)
    squares = np.diag(G).copy()
    empty = squares < 1e-200
    if empty[0] or not np.isfinite(squares).all() or _underflowed(batch, change.shift, empty[1:]):
        return None
    return trusted_cholesky(G, squares, batch.A.shape[1] + 1, slack)


def trusted_cholesky(
    G: Floats, squares: Floats, features: int, slack: float = 1.0
) -> Floats | None:
    """Return the Cholesky factor of the upper triangle G, or None if rounding may have spoilt it.

    `squares` are the sums of squares that G was rounded against. G is overwritten.
    """
    if not np.isfinite(squares).all():
        return None
    # A column of zeros sits out the factorisation as a unit vector.
    empty = squares < 1e-200
    scale = np.sqrt(np.where(empty, 1.0, squares))
    G /= scale
    G /= scale[:, None]
    G[empty, :] = G[:, empty] = 0.0
    G[empty, empty] = 1.0
    R = blas.cholesky(G)
    if R is None or (inverse := blas.invert_upper(R)) is None:
        return None
    inflation = np.einsum("ij,ij->j", inverse, inverse) / slack
    if not (
        inflation[:features].sum() <= _FEATURE_INFLATION + 10 * features
        and inflation[features:].max() <= _TARGET_INFLATION
    ):
        return None
    R *= np.where(empty, 0.0, scale)
    return R


def _underflowed(batch: Batch, shift: Floats, empty: NDArray[np.bool_]) -> bool:
    """Whether a column with no sum of squares holds values after all, too small to square."""
    if not empty.any():
        return False
    n = batch.A.shape[1]
    step = _panel_rows(int(empty.sum()))
    for start in range(0, len(batch), step):
        part = batch[start : start + step]
        chosen = replace(part, A=part.matrix[:, np.flatnonzero(empty[:n])])
        X = np.abs(np.column_stack([chosen.dense(), part.b[:, empty[n:]]]) - shift[empty])
        sizes = X if part.weights is None else X * np.sqrt(part.weights)[:, None]
        if ((X > 0) & (sizes < 1e-90)).any():
            return True
    return False
