"""Every kind of covariance that the spec can name. Each adds to a method, and replaces none."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from rowfit.solvers.covariance.jackknifed import jackknifed
from rowfit.solvers.covariance.sandwich import Sandwich
from rowfit.solvers.protocol import Method
from rowfit.solvers.solution import Solution


@dataclass(frozen=True)
class CovarianceKind:
    around: Callable[[Method[Any]], Method[Any]] | None = None
    """For one that keeps a state of its own: it wraps the method."""
    of: Callable[[Solution], Solution] | None = None
    """For one that is made from what a solution has."""
    needs_segments: bool = False


COVARIANCES = {
    "classical": CovarianceKind(),
    "hc1": CovarianceKind(around=Sandwich.around),
    "cluster": CovarianceKind(around=Sandwich.around),
    "segments": CovarianceKind(of=jackknifed, needs_segments=True),
}
