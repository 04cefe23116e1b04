"""Notice a batch whose loss, before it was learned, is far beyond the usual."""

from __future__ import annotations

import numpy as np

from rowfit.engine.learning.history import FIELDS
from rowfit.engine.learning.model import Model

_TIMES_USUAL = 8.0
_ROWS_OF_DAMAGE = 1000.0
"""Its loss must also be that of this many usual rows, or every tail would count."""
_RECENT, _ENOUGH_POINTS = 32, 8
_READ, _LOSS = FIELDS.index("rows_read"), FIELDS.index("loss")


def unusual_loss(before: Model, after: Model) -> float | None:
    """Return how many times the usual loss the worst batch between the two had, if that is many.

    A new level has no coefficient yet, so nothing is said of rows that bring one.
    """
    if before.schema is None or after.schema is None or after.rows == before.rows:
        return None
    if after.method.problem.terms != before.method.problem.terms:
        return None
    points = after.history[-_RECENT - 1 :]
    first = int(points[:, _READ].searchsorted(before.rows_read, "right"))
    past = sorted(loss for loss in points[:first, _LOSS].tolist() if loss == loss)
    usual = past[3 * len(past) // 4] if len(past) >= _ENOUGH_POINTS else 0.0
    least = 0.0 if after.spec.family.is_least_squares else 0.05  # a rare event is no damage

    read, worst = before.rows_read, None
    for end, loss in points[first:, [_READ, _LOSS]].tolist():
        rows, read = end - read, end
        if _is_far(loss, rows, usual, least):  # only then is it worth a look at the state
            usual = max(usual, _loss_so_far(before, past))
            if _is_far(loss, rows, usual, least):
                worst = max(worst or 0.0, loss / usual)
    return worst


def _is_far(loss: float, rows: float, usual: float, least: float) -> bool:
    return loss > _TIMES_USUAL * usual and loss * rows > _ROWS_OF_DAMAGE * max(usual, least)


def _loss_so_far(model: Model, past: list[float]) -> float:
    """Return the mean loss of the rows learned, or infinity while too little is known of it."""
    solution, method = model.latest, model.method
    if model.rows < 30 + 3 * method.problem.terms:
        return np.inf
    total, weight = method.loss_of(model.state, solution.x)
    if not weight:
        return past[len(past) // 2] or np.inf if len(past) >= 3 else np.inf
    rounding = 1e-20 * method.loss_of(model.state, 0 * solution.x)[0]
    return max(total, rounding) / weight or np.inf
