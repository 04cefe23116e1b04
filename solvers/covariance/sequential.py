"""Tests and intervals that hold however often one looks (Lindon, Ham, Tingley and Bojinov 2022).

With ν residual degrees of freedom, r = g/(g + rows) and t = coefficient/error, the e-value is

    log E = ½·log r + (ν + 1)/2 · [log(1 + t²/ν) − log(1 + r·t²/ν)].

Under the null it ever passes 1/α with probability at most α, for any g fixed in advance.
"""

from __future__ import annotations

import numpy as np

from rowfit.core.batch import Floats

_ROWS_PER_G = 8.212  # makes the 95% interval narrowest at the planned number of rows


def _shrinkage(rows: int, planned_rows: int) -> float:
    g = planned_rows / _ROWS_PER_G
    return g / (g + rows)


def sequential_p(t: Floats, freedom: float, rows: int, planned_rows: int) -> Floats:
    r, squares = _shrinkage(rows, planned_rows), np.minimum(t**2 / freedom, 1e300)
    log_e = np.log(r) / 2 + (freedom + 1) / 2 * (np.log1p(squares) - np.log1p(r * squares))
    p: Floats = np.exp(-np.maximum(log_e, 0.0))
    return p


def sequential_radius(level: float, freedom: float, rows: int, planned_rows: int) -> float:
    """Return half an interval's width in standard errors; infinite while the rows are too few."""
    r = _shrinkage(rows, planned_rows)
    log_c = np.log(r * (1 - level) ** 2) / (freedom + 1)
    gap = np.exp(log_c) - r
    return float(np.sqrt(-freedom * np.expm1(log_c) / gap)) if gap > 0 else np.inf
