"""Sandwich errors for least squares: HC1, and clustered.

Both need the scores w·a·(b − aᵀx) at the final x. With z = [1, a − c, b − c], a score is linear in
the products w·zzᵀ, so keeping those (their triangular factor for HC1, their sum per cluster) gives
the scores for any x, exactly and in one pass. That takes O(n⁴) or O(clusters·n²) memory. Past the
limits below, the products are dropped, and a stored source is read a second time.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.errors import SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor, typical_row
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, SummingPass, Traits
from rowfit.solvers.solution import Covariance, Notice, Solution

MAX_HC1_COLUMNS = 32
MAX_CLUSTER_PRODUCTS = 2_000_000
_SLICE_BYTES = 4 << 20
_FEW_CLUSTERS = Notice(
    "With 30 clusters or fewer, the errors are rough and no accuracy rule fires."
)


@dataclass(frozen=True)
class ScoreSums(Stored, name="score_sums"):
    """Rows whose Gram matrix is what is wanted: a triangular factor, or one sum per group."""

    rows: Floats
    groups: Ints

    @staticmethod
    def empty(width: int) -> ScoreSums:
        return ScoreSums(np.empty((0, width)), np.empty(0, np.int64))

    def plus(self, rows: Floats, groups: Ints | None) -> ScoreSums:
        if groups is None:
            start = self.rows if len(self.rows) else np.zeros((rows.shape[1],) * 2)
            return ScoreSums(blas.qr_append(start, rows), self.groups)
        names, places = np.unique(np.append(self.groups, groups), return_inverse=True)
        sums = np.zeros((len(names), rows.shape[1]))
        sums[places[: len(self.groups)]] = self.rows
        np.add.at(sums, places[len(self.groups) :], rows)
        return ScoreSums(sums, names)

    def merge(self, other: ScoreSums) -> ScoreSums:
        return (
            self.plus(other.rows, other.groups if len(other.groups) else None)
            if len(other.rows)
            else self
        )


@dataclass(frozen=True)
class SandwichState(Stored, name="sandwich"):
    inner: Any
    origin: Floats
    products: ScoreSums
    """Empty once they no longer cover every row."""
    meat: Floats
    """From a second pass: the scores' Gram matrix in whitened terms. Empty until then."""
    clusters: int = 0


def _forms(factor: Factor, x: Floats, root: Floats, origin: Floats) -> tuple[Floats, Floats]:
    """The residual b − aᵀx and the whitened terms rootᵀ·a, as linear functions of z."""
    first = len(x) - len(origin) + 1
    slopes = np.append(-x[first:, 0], 1.0)
    # A large intercept is rounded by more than a residual, so the mean residual stands in for it.
    mean = factor.mean @ slopes - (x[0, 0] if first else 0.0)
    if first or abs(mean) <= 1e-14 * np.abs(factor.mean) @ np.abs(slopes):
        mean = 0.0
    gap = (origin - factor.origin) - factor.offset
    # Likewise, the mean row whitens to the first unit vector exactly.
    centre = np.eye(1, len(root))[0] / np.sqrt(factor.weight) if first else factor.mean[:-1] @ root
    constant, top = mean + gap @ slopes, centre + gap[:-1] @ root[first:]
    return np.append(constant, slopes), np.vstack([top, root[first:], np.zeros(len(root))])


def _shifted(rows: Batch, origin: Floats) -> tuple[Floats, Floats]:
    """z, and w·z."""
    z = np.column_stack([np.ones(len(rows)), rows.dense() - origin[:-1], rows.b - origin[-1]])
    return z, z if rows.weights is None else z * rows.weights[:, None]


@dataclass(frozen=True)
class ScorePass(SummingPass[ScoreSums]):
    """The second pass."""

    origin: Floats
    residual: Floats
    whitened: Floats

    def over(self, batch: Batch) -> ScoreSums:
        total = ScoreSums.empty(self.whitened.shape[1])
        for start in range(0, len(batch), 4096):
            z, weighted = _shifted(rows := batch[start : start + 4096], self.origin)
            total = total.plus(
                z @ self.whitened * (weighted @ self.residual)[:, None], rows.sides.get("cluster")
            )
        return total

    def combine(self, first: ScoreSums, second: ScoreSums) -> ScoreSums:
        return first.merge(second)


@dataclass(frozen=True)
class Sandwich(Method[SandwichState]):
    inner: Method[Any]
    clustered: bool

    @staticmethod
    def around(inner: Method[Any], clustered: bool) -> Sandwich:
        return Sandwich(inner.problem, inner, clustered)

    @property
    def traits(self) -> Traits:
        return self.inner.traits

    def _has_products(self, state: SandwichState) -> bool:
        return bool(len(state.products.rows)) or not self.factor(state).rows

    def __post_init__(self) -> None:
        if self.problem.targets > 1 or self.problem.ridge:
            raise SpecError("hc1 and cluster errors need one numeric target and no ridge")

    @property
    def _pairs(self) -> int:
        """How many products a row has; 0 if they are too many to keep."""
        pairs = (self.problem.width + 1) * (self.problem.width + 2) // 2
        if self.clustered:
            return pairs if 10 * pairs <= MAX_CLUSTER_PRODUCTS else 0
        return pairs if self.problem.features <= MAX_HC1_COLUMNS else 0

    def start(self) -> SandwichState:
        width, terms = self.problem.width, self.problem.terms
        return SandwichState(
            self.inner.start(), np.zeros(width), ScoreSums.empty(self._pairs), np.empty((0, terms))
        )

    def _with(self, inner: Any, origin: Floats, products: ScoreSums | None) -> SandwichState:
        state = replace(self.start(), inner=inner, origin=origin)
        if products is None or products.rows.size > MAX_CLUSTER_PRODUCTS:
            return state
        return replace(state, products=products) if np.isfinite(products.rows).all() else state

    def update(self, state: SandwichState, batch: Batch) -> SandwichState:
        origin, products = (
            state.origin,
            state.products if self._pairs and self._has_products(state) else None,
        )
        step = max(64, _SLICE_BYTES // (8 * self._pairs or 1))
        for start in range(0, len(batch), step):
            if products is None or products.rows.size > MAX_CLUSTER_PRODUCTS:
                break
            rows = batch[start : start + step]
            if not len(products.rows):
                origin = typical_row(np.column_stack([rows.dense(), rows.b]))
            left, right = np.triu_indices(len(origin) + 1)
            with np.errstate(over="ignore", invalid="ignore"):
                z, weighted = _shifted(rows, origin)
                products = products.plus(weighted[:, left] * z[:, right], rows.sides.get("cluster"))
        return self._with(self.inner.update(state.inner, batch), origin, products)

    def merge(self, first: SandwichState, second: SandwichState) -> SandwichState:
        if not (self.factor(first).rows and self.factor(second).rows):
            return first if self.factor(first).rows else second
        products = None
        if self._has_products(first) and self._has_products(second):
            shift = np.eye(self.problem.width + 1)
            shift[0, 1:] = second.origin - first.origin
            products = first.products.merge(_mapped(second.products, shift))
        return self._with(self.inner.merge(first.inner, second.inner), first.origin, products)

    def recode(self, state: SandwichState, change: Recode) -> SandwichState:
        n = change.old_features
        origin = np.append(change.features(state.origin[None, :n]), state.origin[n:])
        products = None
        if self._pairs and len(state.products.rows):
            moves = np.zeros((n + 2, self.problem.width + 1))
            moves[0, 0] = moves[-1, -1] = 1.0
            moves[1:-1, 1:-1] = change.features(np.eye(n), 0.0)
            products = _mapped(state.products, moves)
            products = ScoreSums.empty(self._pairs).merge(products)
        return self._with(self.inner.recode(state.inner, change), origin, products)

    def factor(self, state: SandwichState) -> Factor:
        factor = self.inner.factor(state.inner)
        assert factor is not None
        return factor

    def stream_refusal(self, state: SandwichState) -> str | None:
        if self._has_products(state) or len(state.meat):
            return None
        limit = (
            f"clusters × (columns + 2)(columns + 3)/2 is at most {MAX_CLUSTER_PRODUCTS:,}"
            if self.clustered
            else f"there are at most {MAX_HC1_COLUMNS} columns besides the intercept"
        )
        return (
            f"exact robust errors can be had in one pass only while {limit}; "
            "fit one stored source into an empty model, which is read twice"
        )

    def next_pass(self, state: SandwichState) -> ScorePass | None:
        exact = self.inner.solution(state.inner)
        if self.stream_refusal(state) is None or exact.covariance is None:
            return None
        origin = self.factor(state).origin
        return ScorePass(
            origin, *_forms(self.factor(state), exact.x, _square(exact.covariance.root), origin)
        )

    def after_pass(self, state: SandwichState, total: ScoreSums) -> SandwichState:
        meat = np.nan_to_num(blas.triangle(total.rows))
        return replace(state, meat=meat, clusters=len(total.groups))

    def solution(self, state: SandwichState) -> Solution:
        exact = self.inner.solution(state.inner)
        unknown = replace(exact, covariance=None, squared_errors=None, inference=None)
        if (refusal := self.stream_refusal(state)) is not None:
            return replace(unknown, warnings=(Notice(f"There are no standard errors: {refusal}."),))
        if exact.covariance is None or exact.rank is None:
            return unknown
        root, rows = _square(exact.covariance.root), self.factor(state).rows
        with np.errstate(over="ignore", invalid="ignore"):
            if not len(meat := state.meat):
                residual, whitened = _forms(self.factor(state), exact.x, root, state.origin)
                meat = _unpacked(state.products.rows, len(residual)) @ residual @ whitened
            sandwich = root @ (blas.triangle(meat) if len(meat) > len(root) else meat).T
        correction, clusters = rows / (rows - exact.rank), None
        if self.clustered:
            if (clusters := state.clusters or len(state.products.groups)) < 2:
                return replace(unknown, warnings=(Notice("Clustered errors need two clusters."),))
            correction *= clusters / (clusters - 1) * (rows - 1) / rows
        covariance = Covariance(sandwich, np.array([correction]))
        few = (_FEW_CLUSTERS,) if clusters is not None and clusters <= 30 else ()
        return replace(
            exact,
            warnings=few,
            covariance=covariance,
            squared_errors=covariance.variances(),
            inference="normal",
            clusters=clusters,
            unsettled=bool(few),
        )

    def state_bytes(self) -> int:
        products = MAX_CLUSTER_PRODUCTS * 4 // 3 if self.clustered else self._pairs**2
        return 2 * self.factor_bytes() + 8 * products


def _square(root: Floats) -> Floats:
    return np.pad(root, ((0, 0), (0, len(root) - root.shape[1])))


def _unpacked(rows: Floats, size: int) -> Floats:
    left, right = np.triu_indices(size)
    matrices = np.empty((len(rows), size, size))
    matrices[:, left, right] = matrices[:, right, left] = rows
    return matrices


def _mapped(products: ScoreSums, moves: Floats) -> ScoreSums:
    """The products of z·moves."""
    left, right = np.triu_indices(moves.shape[1])
    with np.errstate(over="ignore", invalid="ignore"):
        moved = moves.T @ _unpacked(products.rows, len(moves)) @ moves
    return ScoreSums(moved[:, left, right], products.groups)
