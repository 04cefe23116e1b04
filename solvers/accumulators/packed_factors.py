"""Factors as rows of numbers, so that `Keyed` can hold one for each key.

A row has the counts of rows, weight and log weight; the origin and the offset; and the packed
upper triangle. Each factor keeps its own origin, so one key's large values cost another no digits.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import lapack

from rowfit.core.batch import Floats
from rowfit.solvers.linalg.factor import Factor

_COUNTS = 3


def packed_width(width: int) -> int:
    """Return how many numbers a factor of that many columns takes."""
    return _COUNTS + width * (width + 5) // 2


def pack(factor: Factor) -> Floats:
    counts = (factor.rows, factor.weight, factor.log_weight)
    return np.concatenate([counts, factor.origin, factor.offset, lapack.dtrttp(factor.R)[0]])


def pack_all(factors: Sequence[Factor], width: int) -> Floats:
    return np.array(list(map(pack, factors))).reshape(len(factors), packed_width(width))


def unpack(row: Floats) -> Factor:
    width = (math.isqrt(25 + 8 * (len(row) - _COUNTS)) - 5) // 2
    rows, weight, log_weight = row[:_COUNTS].tolist()
    origin, offset = row[_COUNTS : _COUNTS + 2 * width].reshape(2, width).copy()
    R = lapack.dtpttr(width, row[_COUNTS + 2 * width :])[0]
    return Factor(int(rows), weight, origin, offset, R, log_weight)


def merge_packed(first: Floats, second: Floats) -> Floats:
    """Merge two stacks of packed factors, row by row."""
    merged = [pack(unpack(a).merge(unpack(b))) for a, b in zip(first, second, strict=True)]
    return np.array(merged).reshape(first.shape)
