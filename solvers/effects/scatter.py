"""The factor of the scatter within absorbed levels, and its rank.

That scatter is the total one less the part between levels, so a combination of the columns has its
squared norm within levels only to a small share of its total one. The features are judged against
that error in their order, and without the target. Rounding a direction of all columns to zero
instead would make the target an exact function of the features.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Floats, Ints
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import independent_columns

_EPSILON = float(np.finfo(np.float64).eps)
EXPLAINED = 1e-11
"""The effects fully explain a combination of columns with less than this share of scatter left."""
_MEASURABLE = 1e-13
"""The share of a scatter, or of a product of two columns, that is clearly more than rounding."""
_COLLINEAR = 1e-9
"""The share of a column's norm below which its remainder is too small to whiten."""


@dataclass(frozen=True)
class Whitening:
    """A change to orthonormal columns, for the centred rows behind a factor."""

    forward: Floats
    back: Floats
    rounding: Floats
    """For each new column, a bound on the rounding in its sums. Cancellation magnifies that."""

    @staticmethod
    def of(total: Factor) -> Whitening:
        kept = independent_columns(total.R, _column_noise(total))
        Q, R = np.linalg.qr(total.R[:, kept])
        forward = np.zeros((len(total.R), len(kept)))
        forward[kept] = blas.solve_upper(R, np.eye(len(kept)))
        rounding = _MEASURABLE * blas.column_norms(total.R) @ np.abs(forward)
        return Whitening(forward, Q.T @ total.R, rounding)


@dataclass(frozen=True)
class WithinScatter:
    """The triangular factor of the scatter within levels, and what rounding may have hidden."""

    R: Floats
    """An aliased feature's column is an exact combination of the earlier ones, which a penalty
    can still use. It is zero if the effects alone explain the feature."""
    nearly_aliased: tuple[int, ...]
    """Aliased features whose remainder is not exactly zero, and so might have mattered."""
    residual_is_lost: bool
    """Whether a target's residual is within the rounding of the sums."""


def within_scatter(
    total: Factor, whitening: Whitening, explained: Floats, order: Ints
) -> WithinScatter:
    """Return the factor of the scatter within levels.

    `explained` is the part of the whitened rows' scatter that the effects explain. The method is
    Gram-Schmidt on the features in `order`, under the inner product within levels.
    """
    features, width = len(order), len(total.R)
    columns = np.append(order, np.arange(features, width))
    norms = blas.column_norms(total.R)[columns]
    scale = np.where(norms > 0, norms, 1.0)
    inner = np.eye(len(explained)) - explained
    # Each column's remainder so far: in whitened coordinates, and as a combination of the columns.
    remainders, combinations = whitening.back[:, columns] / scale, np.eye(width)
    column_noise, R, aliased = (
        _column_noise(total)[columns] / scale,
        np.zeros((width, width)),
        list[int](),
    )
    for j in range(features):
        remainder, later = remainders[:, j], slice(j + 1, None)
        products, size = inner @ remainder, float(np.linalg.norm(remainder))
        of_sums = size * (EXPLAINED * size + whitening.rounding @ np.abs(remainder))
        of_values = np.abs(combinations[:, j]) @ column_noise
        if (square := float(remainder @ products)) <= max(of_sums, of_values**2):
            aliased.append(j)
            continue
        multiples = products @ remainders[:, later] / square
        R[j, j:] = math.sqrt(square) * np.append(1.0, multiples)
        remainders[:, later] -= np.outer(remainder, multiples)
        combinations[: j + 1, later] -= np.outer(combinations[: j + 1, j], multiples)

    targets = slice(features, None)
    products = remainders.T @ (inner @ remainders[:, targets])
    shares, directions = np.linalg.eigh(products[targets])
    R[targets, targets] = blas.triangle(np.sqrt(shares.clip(min=0))[:, None] * directions.T)
    absorbed = [*aliased, *range(features, width)]
    floor = np.maximum(math.sqrt(EXPLAINED), column_noise * (np.arange(width) < features))
    R[:, absorbed] *= blas.column_norms(R[:, absorbed]) > floor[absorbed]

    # A remainder too small for its square to be measured may still have a measurable product with
    # the residuals.
    sizes = blas.column_norms(remainders)
    errors = whitening.rounding @ np.abs(remainders)
    errors += _MEASURABLE * (_norms_about_zero(total)[columns] / scale) @ np.abs(combinations)
    rounding = np.outer(sizes, errors[targets]) + np.outer(errors, sizes[targets])
    nearly = [j for j in aliased if (np.abs(products[j]) > rounding[j]).any()]
    lost = np.diag(products[targets]) < _MEASURABLE * sizes[targets] ** 2
    R = np.asfortranarray((R * scale)[:, np.argsort(columns)])
    R = blas.triangle(R) if (np.diff(order) < 0).any() else R
    return WithinScatter(R, tuple(sorted(order[nearly].tolist())), bool(features and lost.any()))


def _norms_about_zero(total: Factor) -> Floats:
    """Return the norm of each column before it was centred, which sets its values' rounding."""
    return np.hypot(blas.column_norms(total.R), math.sqrt(total.weight) * total.mean)


def _column_noise(total: Factor) -> Floats:
    return _COLLINEAR * blas.column_norms(total.R) + 4 * _EPSILON * _norms_about_zero(total)
