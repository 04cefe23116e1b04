"""Rows and residuals about an origin, so that columns with large offsets lose no digits.

A form is a matrix of linear functions of z = [1, a − origin, b − origin], one to a column.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.coded import CodedMatrix
from rowfit.solvers.linalg.factor import Factor

_SLICE_BYTES = 2 << 20


def centred(
    batch: Batch, origin: Floats, spread: Floats | None = None
) -> Iterator[tuple[Batch, Floats]]:
    """Yield slices of the batch less `origin`, each with the part of `origin` not subtracted.

    Coded columns are never shifted. Given the columns' `spread`, no feature is shifted if the
    origin is too small to cost digits.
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


def values_of(form: Floats, rows: Batch, left: Floats) -> Floats:
    """Return the values in each row of the linear functions in the columns of `form`.

    `rows` and `left` are a pair that `centred` yields, at the form's origin.
    """
    n = rows.A.shape[1]
    of_targets = form[n + 1 :]
    values: Floats = rows.times(form[1 : n + 1], False) + (form[0] - left @ form[1:])
    values += rows.b * of_targets if len(of_targets) == 1 else rows.b @ of_targets
    return values


def residual_form(factor: Factor, x: Floats, origin: Floats) -> Floats:
    """Return the residuals b − aᵀx as linear functions of z = [1, a − origin, b − origin].

    x is the least-squares fit of `factor`. There is a column for each target.
    """
    targets = x.shape[1]
    first = len(x) + targets - len(origin)
    return form_of(factor, np.vstack([-x[first:], np.eye(targets)]), origin, bool(first))


def form_of(factor: Factor, multiples: Floats, origin: Floats, is_centred: bool) -> Floats:
    """Return each column of [a, b]·multiples as a function of z = [1, a − origin, b − origin].

    If `is_centred`, their means over the factor's rows are subtracted. The residuals of a fit with
    an intercept are centred. That is more accurate than subtracting a large intercept, which is
    rounded by more than a residual.
    """
    mean = np.zeros(multiples.shape[1]) if is_centred else factor.mean @ multiples
    mean[np.abs(mean) <= 1e-14 * np.abs(factor.mean) @ np.abs(multiples)] = 0.0
    return np.vstack([mean + ((origin - factor.origin) - factor.offset) @ multiples, multiples])


def as_rows(factor: Factor, origin: Floats) -> Floats:
    """Return a square Z with ZᵀZ = Σ w·zzᵀ over the factor's rows, for z = [1, [a, b] − origin]."""
    rows = np.zeros((len(factor.R) + 1,) * 2)
    rows[0, 0], rows[0, 1:] = 1.0, (factor.origin - origin) + factor.offset
    rows[0] *= np.sqrt(factor.weight)
    rows[1:, 1:] = factor.R
    return rows
