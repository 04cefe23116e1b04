"""A bounded record of convergence over a model's whole life."""

from __future__ import annotations

import math

import numpy as np

from rowfit.core.batch import Floats

FIELDS = ("rows", "rows_read", "covariance_trace", "expected_squared_error", "loss", "step_norm")
MAX_POINTS = 256
_READ = FIELDS.index("rows_read")

EMPTY: Floats = np.empty((0, len(FIELDS)))


def extended(history: Floats, **point: float | None) -> Floats:
    """`history` with one more point. When full, it loses the point that is missed least.

    Spacing is judged on a log axis and a linear one together, so the early fall of the trace and
    recent drift both stay visible. The first and the latest point are always kept.
    """
    history = np.vstack([history, np.array([point[name] for name in FIELDS], dtype=np.float64)])
    if len(history) <= MAX_POINTS:
        return history
    read = history[:, _READ]
    axis = np.log(read) / math.log(read[-1] + 1) + read / read[-1]
    return np.delete(history, 1 + int(np.argmin(axis[2:] - axis[:-2])), axis=0)


def as_points(history: Floats) -> list[dict[str, float | None]]:
    return [
        {
            name: None if not math.isfinite(value) else int(value) if "rows" in name else value
            for name, value in zip(FIELDS, row, strict=True)
        }
        for row in history.tolist()
    ]
