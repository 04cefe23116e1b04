"""Every kind of covariance that the spec can name. Each adds to a method, and replaces none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

from rowfit.solvers.covariance.sandwich import Sandwich
from rowfit.solvers.protocol import Method


@dataclass(frozen=True)
class CovarianceKind:
    around: Callable[[Method[Any]], Method[Any]] | None = None
    """Wraps a method so that its solution has this covariance. None keeps the method's own."""


COVARIANCES = {
    "classical": CovarianceKind(),
    "hc1": CovarianceKind(partial(Sandwich.around, clustered=False)),
    "cluster": CovarianceKind(partial(Sandwich.around, clustered=True)),
}
