"""Reduce a block of rows to its factor, by the fastest method that keeps QR's accuracy.

With X = [1, A − c, b − c] for a typical row c:

- Gram: R = chol(XᵀX). Rounding perturbs XᵀX by about ε·tr(G⁻¹) relative to itself, where G is
  XᵀX scaled to a unit diagonal, so the result is kept only if that trace is small.
- Whitened Gram: Z = XP⁻¹ for a triangular P from a sample of the rows, then R = chol(ZᵀZ)·P. It
  is backward stable whenever ZᵀZ passes the same test, whatever P was.
- Householder: for few rows, and whenever the others fail their test.

The sample only picks what to try first. Each result is judged on the whole block.
"""

from __future__ import annotations

from typing import Literal

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers import blas
from rowfit.solvers.factor import Factor, log_weight, typical_row

Route = Literal["gram", "whitened", "householder"]

# Bounds on tr(G⁻¹): about 1e-12 lost in the coefficients, and 1e-10 in the residual variance.
_FEATURE_INFLATION = 1e4
_TARGET_INFLATION = 1e6
_PANEL_BYTES = 512 * 1024


def add_rows(factor: Factor, batch: Batch) -> Factor:
    """`factor` with the rows of `batch` added."""
    if len(batch) < _sample_rows(len(factor.R)):
        return _householder(factor, batch)
    return factor.merge(reduce_rows(batch)[0])


def reduce_rows(batch: Batch) -> tuple[Factor, Route]:
    """The factor of `batch` alone, and the method that gave it."""
    targets = batch.b.shape[1]
    width = batch.A.shape[1] + targets
    stride = len(batch) // _sample_rows(width)
    if stride:
        sample = batch[::stride]
        shift = typical_row(np.column_stack([sample.dense(), sample.b]))
        # A sample overstates the inflation, and one that is most of the block saves nothing.
        promising = stride < 4 or _cholesky(sample, shift, None, slack=2.0) is not None
        if promising and (R := _cholesky(batch, shift, None)) is not None:
            return _from_augmented(R, batch, shift), "gram"
        if stride >= 2:
            guide = _guide(sample, shift)
            if (R := _cholesky(batch, shift, guide)) is not None:
                return _from_augmented(R @ guide, batch, shift), "whitened"
    return _householder(Factor.empty(width), batch), "householder"


def _sample_rows(width: int) -> int:
    return max(128, 2 * width)


def _panel_rows(width: int) -> int:
    return max(384, _PANEL_BYTES // (8 * width))


def _householder(factor: Factor, batch: Batch) -> Factor:
    step = _panel_rows(len(factor.R))
    for start in range(0, len(batch), step):
        factor = factor.append(batch[start : start + step])
    return factor


def _shifted(batch: Batch, shift: Floats, out: Floats) -> Floats:
    """√w·[1, A − c, b − c], written into the first rows of `out`."""
    X, n = out[: len(batch)], batch.A.shape[1]
    X[:, 0] = 1.0
    np.subtract(batch.dense(), shift[:n], out=X[:, 1 : n + 1])
    np.subtract(batch.b, shift[n:], out=X[:, n + 1 :])
    if batch.weights is not None:
        X *= np.sqrt(batch.weights)[:, None]
    return X


def _guide(sample: Batch, shift: Floats) -> Floats:
    """A nonsingular triangle that roughly whitens rows like `sample`."""
    P = blas.triangle(_shifted(sample, shift, np.empty((len(sample), len(shift) + 1))))
    norms = blas.column_norms(P)
    weak = np.flatnonzero(np.abs(np.diag(P)) <= 1e-13 * norms)
    P[weak, weak] = np.where(norms[weak] > 0, norms[weak], 1.0)
    return P


def _cholesky(
    batch: Batch, shift: Floats, guide: Floats | None, slack: float = 1.0
) -> Floats | None:
    """The Cholesky factor of the shifted (and whitened) rows, or None if it cannot be trusted."""
    width = len(shift) + 1
    step = _panel_rows(width)
    G, panel = np.zeros((width, width), order="F"), np.empty((min(step, len(batch)), width))
    for start in range(0, len(batch), step):
        X = _shifted(batch[start : start + step], shift, panel)
        if guide is not None:
            blas.whiten(X, guide)
        blas.add_gram(G, X)

    squares = np.diag(G).copy()
    empty = squares < 1e-200
    if empty[0] or not np.isfinite(squares).all() or _underflowed(batch, shift, empty[1:]):
        return None
    # A column of zeros sits out the factorisation as a unit vector.
    scale = np.sqrt(np.where(empty, 1.0, squares))
    G /= scale
    G /= scale[:, None]
    G[empty, :] = G[:, empty] = 0.0
    G[empty, empty] = 1.0
    R = blas.cholesky(G)
    if R is None or (inverse := blas.invert_upper(R)) is None:
        return None
    inflation = np.einsum("ij,ij->j", inverse, inverse) / slack
    features = batch.A.shape[1] + 1
    if not (
        inflation[:features].sum() <= _FEATURE_INFLATION + 10 * features
        and inflation[features:].max() <= _TARGET_INFLATION
    ):
        return None
    R *= np.where(empty, 0.0, scale)
    return R


def _underflowed(batch: Batch, shift: Floats, empty: np.ndarray) -> bool:
    """Whether a column with no sum of squares holds values after all, too small to square."""
    if not empty.any():
        return False
    n = batch.A.shape[1]
    step = _panel_rows(int(empty.sum()))
    for start in range(0, len(batch), step):
        part = batch[start : start + step]
        chosen = Batch(part.A[:, np.flatnonzero(empty[:n])], part.b[:, empty[n:]], part.weights)
        X = np.abs(_shifted(chosen, shift[empty], np.empty((len(part), empty.sum() + 1)))[:, 1:])
        if ((X > 0) & (X < 1e-90)).any():
            return True
    return False


def _from_augmented(R: Floats, batch: Batch, shift: Floats) -> Factor:
    """Split the triangle of [1, X − c]: its first row holds the weight and the mean."""
    scatter = np.asfortranarray(R[1:, 1:])
    return Factor(len(batch), batch.weight, shift, R[0, 1:] / R[0, 0], scatter, log_weight(batch))
