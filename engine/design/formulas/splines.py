"""Terms that make several features of one number: B-splines with given knots, and raw powers."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import SpecError
from rowfit.core.lazy import lazy
from rowfit.engine.design.formulas.syntax import Node
from rowfit.storage.cells.messages import quoted

_MAX_DEGREE, _MAX_KNOTS, _MAX_POWER = 5, 200, 20
_DEGREES = [(float(degree),) for degree in range(1, _MAX_DEGREE + 1)]
_KEYWORDS = ("knots", "degree", "lower_bound", "upper_bound", "Boundary.knots")


@dataclass(frozen=True)
class Spline:
    """A B-spline basis with given knots, as in bs(x, knots=[30, 50]).

    The outer polynomials extend beyond the bounds, so the bounds change no fitted value.
    """

    argument: Node
    knots: tuple[float, ...]
    """The lower bound, the inner knots and the upper bound."""
    degree: int

    @staticmethod
    def of(call: Node) -> Spline:
        what, given = quoted(call.source), dict(zip(call.marks[1:], call.parts[1:], strict=True))
        if "knots" not in given or "df" in given:
            raise SpecError(
                f"{what}: choosing knots needs all rows first; give them, as in "
                "bs(x, knots=[30, 50])"
            )
        if call.marks[0] or not set(given) <= set(_KEYWORDS):
            raise SpecError(f"{what}: after its column, bs() takes {', '.join(_KEYWORDS)}")
        numbers = {key: _numbers(node) for key, node in given.items()}
        knots, degree = sorted(numbers["knots"]), numbers.get("degree", [3.0])
        if not (0 < len(knots) <= _MAX_KNOTS and tuple(degree) in _DEGREES):
            raise SpecError(
                f"{what}: give 1 to {_MAX_KNOTS} knots, and a degree of 1 to {_MAX_DEGREE}"
            )
        step = (knots[-1] - knots[0]) / max(1, len(knots) - 1) or abs(knots[0]) or 1.0
        both = numbers.get("Boundary.knots") or [knots[0] - step, knots[-1] + step]
        knots = [
            *numbers.get("lower_bound", both[:1]),
            *knots,
            *numbers.get("upper_bound", both[1:]),
        ]
        rising = all(math.isfinite(high - low) and low < high for low, high in pairwise(knots))
        if not rising or len(knots) != len(numbers["knots"]) + 2:
            raise SpecError(f"{what}: the knots must differ, and lie between two bounds")
        return Spline(call.parts[0], tuple(knots), int(degree[0]))

    @property
    def width(self) -> int:
        """The number of features: all basis functions but the first, since they sum to 1."""
        return len(self.knots) - 2 + self.degree

    @property
    def labels(self) -> range:
        return range(self.width)

    @lazy
    def at(self) -> Callable[[Floats], Floats]:
        """The function from values to rows × features."""
        from scipy.interpolate import BSpline  # slow to load

        padded = np.pad(self.knots, self.degree, "edge")
        return BSpline(padded, np.eye(self.width + 1)[:, 1:], self.degree)


@dataclass(frozen=True)
class Polynomial:
    """The powers from 1 to `degree`, as R's poly(x, 2, raw=TRUE)."""

    argument: Node
    degree: int

    @staticmethod
    def of(call: Node) -> Polynomial:
        keywords = [mark or "degree" for mark in call.marks[1:]]
        given = {key: part.source for key, part in zip(keywords, call.parts[1:], strict=True)}
        if given.get("raw") not in ("TRUE", "True", "T"):
            raise SpecError(
                "orthogonal polynomials need all rows first; write x + I(x**2) or "
                "poly(x, 2, raw=TRUE), which fit the same values"
            )
        degree = given.get("degree", "1")
        known = len(given) == len(keywords) and set(given) <= {"degree", "raw"}
        if call.marks[0] or not known or degree not in map(str, range(1, _MAX_POWER + 1)):
            raise SpecError(
                f"{quoted(call.source)}: give one column and a degree of 1 to {_MAX_POWER}, as in "
                "poly(x, 2, raw=TRUE)"
            )
        return Polynomial(call.parts[0], int(degree))

    @property
    def labels(self) -> range:
        return range(1, self.degree + 1)

    def at(self, x: Floats) -> Floats:
        with np.errstate(over="ignore"):  # screening names the row
            return x[:, None] ** np.array(self.labels, np.float64)


BASES: dict[str, Callable[[Node], Spline | Polynomial]] = {"bs": Spline.of, "poly": Polynomial.of}


def _numbers(node: Node) -> list[float]:
    if node.kind == "list" or (node.kind == "call" and node.value == "c"):
        return [number for part in node.parts for number in _numbers(part)]
    if node.kind == "sum" and len(node.parts) == 1:
        return [-n if node.marks == ("-",) else n for n in _numbers(node.parts[0])]
    if node.kind != "number":
        raise SpecError(f"bs() takes plain numbers, but has {quoted(node.source)}")
    return [float(node.value)]
