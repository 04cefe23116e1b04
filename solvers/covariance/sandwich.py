"""Sandwich errors, heteroskedastic or clustered, around any method whose solution has a bread.

They need each row's score at the final estimate. There are three ways to them:

- Products, for least squares while they are few enough: exact, in one pass.
- A summing pass over a stored source: exact.
- Running scores, each batch's at the estimate that it led to: approximate, for a stream.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.covariance import products
from rowfit.solvers.covariance.meat import sandwiched, without_errors
from rowfit.solvers.covariance.scores import (
    Groups,
    ScoreSums,
    centred,
    groupings,
    linear_residuals,
    score_sums,
)
from rowfit.solvers.covariance.segments import residual_form
from rowfit.solvers.linalg.factor import typical_row
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, SummingPass, Traits
from rowfit.solvers.solution import Notice, Solution

MAX_HC1_COLUMNS = 32
MAX_CLUSTER_PRODUCTS = 2_000_000
"""Also the most numbers in the clusters' running scores."""

Sums = tuple[ScoreSums, ...]
"""One for each grouping of the rows."""

_RUNNING = Notice(
    "The robust errors are approximate: each row's residual was taken at the estimate of its "
    "time. A fit from one stored source into an empty model gives exact ones."
)


@dataclass(frozen=True)
class SandwichState(Stored, name="sandwich"):
    inner: Any
    rows: int
    origin: Floats
    products: Sums
    """Empty unless they cover every row."""
    scores: Sums
    """The same. They are kept only where products are not."""
    exact: bool
    """Whether `scores` were all taken at the present estimate."""
    is_part: bool
    """Whether the rows are learned apart from the model's, whose estimate is not at hand."""
    whitened: Floats
    """Of a model from format version 1: its second pass's meat, which takes no more rows."""
    clusters: int
    """Those behind `whitened`."""


@dataclass(frozen=True)
class ScorePass(SummingPass[Sums]):
    problem: Problem
    origin: Floats
    x: Floats
    form: Floats | None
    """For least squares, the residuals as functions of the centred rows."""

    @staticmethod
    def at(solution: Solution, origin: Floats, problem: Problem) -> ScorePass:
        factor = solution.factor
        form = None if factor is None else residual_form(factor, solution.x, origin)
        return ScorePass(problem, origin, solution.x, form)

    def over(self, batch: Batch) -> Sums:
        with np.errstate(over="ignore", invalid="ignore"):
            if self.form is None:
                scores = batch.scores(self.x, self.problem.intercept)
                residuals = -self.problem.smooth.slope(scores, batch.b)
            else:
                parts = centred(batch, self.origin)
                residuals = np.vstack([linear_residuals(*part, self.form) for part in parts])
            residuals *= 1.0 if batch.weights is None else batch.weights[:, None]
            joint = self.problem.family.target == "classes"
            return tuple(
                score_sums(batch, residuals, self.origin, g, joint) for g in groupings(batch)
            )

    def combine(self, first: Sums, second: Sums) -> Sums:
        return _added(first, second)


@dataclass(frozen=True)
class Sandwich(Method[SandwichState]):
    inner: Method[Any]

    @staticmethod
    def around(inner: Method[Any]) -> Sandwich:
        return Sandwich(inner.problem, inner)

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, needs_estimate=True)

    @property
    def side(self) -> int:
        return self.inner.side

    @property
    def _pairs(self) -> int:
        """How many products a row has; 0 if they are of no use, or too many to keep."""
        problem, pairs = self.problem, products.pair_count(self.problem.width + 1)
        if not problem.family.is_least_squares:
            return 0
        if problem.cluster_ways:
            return pairs if 10 * pairs <= MAX_CLUSTER_PRODUCTS else 0
        return pairs if problem.width <= MAX_HC1_COLUMNS + 1 else 0

    @property
    def _score_width(self) -> int:
        return self.problem.targets * (self.problem.features + 1)

    def _none(self, width: int) -> Sums:
        return (ScoreSums.empty(width),) * (3 if self.problem.cluster_ways == 2 else 1)

    def _state(self, inner: Any, rows: int, origin: Floats, is_part: bool) -> SandwichState:
        """Return a state that has nothing to make errors from."""
        sums, whitened = (
            map(self._none, (self._pairs, self._score_width)),
            np.empty((0, self.problem.terms)),
        )
        return SandwichState(
            inner, rows, origin, next(sums), next(sums), False, is_part, whitened, 0
        )

    def start(self) -> SandwichState:
        return self._state(self.inner.start(), 0, np.zeros(self.problem.width), False)

    def start_part(self, rows_expected: int) -> SandwichState:
        return replace(self.start(), inner=self.inner.start_part(rows_expected), is_part=True)

    def branch(self, state: SandwichState, cold: bool) -> SandwichState | None:
        inner = self.inner.branch(state.inner, cold)
        return inner and replace(self.start(), inner=inner, is_part=True)

    def factor(self, state: SandwichState) -> Any:
        return self.inner.factor(state.inner)

    def loss_of(self, part: SandwichState, x: Floats) -> tuple[float, float]:
        return self.inner.loss_of(part.inner, x)

    def update(self, state: SandwichState, batch: Batch) -> SandwichState:
        if not len(batch):
            return state
        inner, rate = self.inner.update(state.inner, batch), self.problem.forgetting
        origin = state.origin if state.rows else _origin(batch)
        after = self._state(inner, state.rows + len(batch), origin, state.is_part)
        if rate < 1:
            ages = rate ** np.arange(len(batch) - 1.0, -1, -1)
            batch = replace(batch, weights=ages if batch.weights is None else ages * batch.weights)
            state = _faded(state, rate ** len(batch))
        if self._pairs and _covers(state, state.products):
            groups = groupings(batch)
            if _clusters_after(state.products, groups) * self._pairs <= MAX_CLUSTER_PRODUCTS:
                with np.errstate(over="ignore", invalid="ignore"):
                    new = [products.product_sums(batch, origin, each) for each in groups]
                    return self._holding(after, _added(state.products, new), self._none(0))
        if state.is_part or not (_covers(state, state.products) or _covers(state, state.scores)):
            return after
        solution = self.inner.solution(inner)
        new = list(ScorePass.at(solution, origin, self.problem).over(batch))
        return self._holding(after, self._none(0), _added(self._as_scores(state, solution), new))

    def _as_scores(self, state: SandwichState, solution: Solution) -> Sums:
        if not len(state.products[0].rows) or solution.factor is None:
            return state.scores
        form = residual_form(solution.factor, solution.x, state.origin)
        return tuple(products.as_scores(sums, form) for sums in state.products)

    def _holding(self, state: SandwichState, exact: Sums, running: Sums) -> SandwichState:
        """Return `state` with its products, or else its running scores, if they may be kept."""
        if len(exact[0].rows) and self._pairs and _are_sound(exact):
            return replace(state, products=exact)
        if len(exact[0].rows) and not state.is_part:
            running = self._as_scores(
                replace(state, products=exact), self.inner.solution(state.inner)
            )
        return (
            replace(state, scores=running)
            if len(running[0].rows) and _are_sound(running)
            else state
        )

    def merge(self, state: SandwichState, part: SandwichState) -> SandwichState:
        inner, rows = self.inner.merge(state.inner, part.inner), state.rows + part.rows
        if not (state.rows and part.rows):
            return replace(state if state.rows else part, inner=inner, is_part=state.is_part)
        after, change = (
            self._state(inner, rows, state.origin, state.is_part),
            part.origin - state.origin,
        )
        if _covers(state, state.products) and _covers(part, part.products):
            moved = [products.shifted(sums, change) for sums in part.products]
            return self._holding(after, _added(state.products, moved), self._none(0))
        if not all(
            _covers(each, each.products) or _covers(each, each.scores) for each in (state, part)
        ):
            return after
        solution, n = self.inner.solution(inner), self.problem.features
        shift = np.eye(n + 1)
        shift[0, 1:] = change[:n]
        moved = [
            s.times(np.kron(np.eye(self.problem.targets), shift))
            for s in self._as_scores(part, solution)
        ]
        return self._holding(after, self._none(0), _added(self._as_scores(state, solution), moved))

    def recode(self, state: SandwichState, change: Recode) -> SandwichState:
        n, wider = change.old_features, self.problem.features
        old, k = state.origin[None], len(state.origin) - n
        origin = np.append(change.features(old[:, :n]), change.targets(old[:, n:]))
        after = self._state(
            self.inner.recode(state.inner, change), state.rows, origin, state.is_part
        )
        moves = np.zeros((1 + n + k, 1 + len(origin)))
        moves[0, 0], moves[1 : n + 1, 1 : wider + 1] = 1.0, change.features(np.eye(n), 0.0)
        moves[n + 1 :, wider + 1 :] = change.targets(np.eye(k), 0.0)
        scores, targets = state.scores, moves[n + 1 :, wider + 1 :]
        if len(state.products[0].rows):
            if (
                self._pairs
                and _clusters_after(state.products, ()) * self._pairs <= MAX_CLUSTER_PRODUCTS
            ):
                moved = tuple(products.mapped(sums, moves) for sums in state.products)
                return self._holding(after, moved, self._none(0))
            if (
                change.refits
                or state.is_part
                or (solution := self.inner.solution(after.inner)).factor is None
            ):
                return after
            # The old rows have the same residuals in either set of columns.
            form = moves @ residual_form(solution.factor, solution.x, origin) @ targets.T
            scores = tuple(products.as_scores(sums, form) for sums in state.products)
        if change.refits or not _covers(state, scores) or not state.rows:
            return after
        both = np.kron(targets, moves[: n + 1, : wider + 1])
        return self._holding(after, self._none(0), tuple(sums.times(both) for sums in scores))

    def stream_refusal(self, state: SandwichState) -> str | None:
        known = len(state.whitened) or state.exact
        if known or _covers(state, state.products) or _covers(state, state.scores):
            return None
        return (
            "robust errors in one pass need the scores of all rows so far, and clusters × columns "
            f"of at most {MAX_CLUSTER_PRODUCTS:,}; fit one stored source into an empty model, "
            "which is read twice"
        )

    def next_pass(self, state: SandwichState) -> SummingPass[Any] | None:
        if (wanted := self.inner.next_pass(state.inner)) is not None:
            return wanted
        if state.exact or len(state.whitened) or _covers(state, state.products):
            return None
        solution = self.inner.solution(state.inner)
        if solution.bread is None or self.problem.forgetting < 1:
            return None
        return ScorePass.at(solution, state.origin, self.problem)

    def after_pass(self, state: SandwichState, total: Any) -> SandwichState:
        if not isinstance(total, tuple):
            return replace(state, inner=self.inner.after_pass(state.inner, total), exact=False)
        scores = tuple(replace(sums, rows=np.nan_to_num(sums.rows)) for sums in total)
        scores = scores if _are_sound(scores) else tuple(sums.fold() for sums in scores)
        return replace(state, scores=scores, exact=True)

    def solution(self, state: SandwichState) -> Solution:
        solution, problem = self.inner.solution(state.inner), self.problem
        if (refusal := self.stream_refusal(state)) is not None:
            return without_errors(solution, Notice(f"There are no standard errors: {refusal}."))
        if (bread := solution.bread) is None:
            return without_errors(solution)
        if len(state.whitened):
            meats = [state.whitened[None, :, : bread.root.shape[-1]]]
            counts = [state.clusters] if problem.cluster_ways else []
            return sandwiched(solution, meats, counts, state.rows, problem)
        scores, n = self._as_scores(state, solution), problem.features
        whitening = bread.whitening(state.origin[:n], problem.intercept)
        with np.errstate(over="ignore", invalid="ignore"):
            meats = [
                s.rows.reshape(-1, problem.targets, n + 1).swapaxes(0, 1) @ whitening
                for s in scores
            ]
        if problem.family.target == "classes":
            meats = [meat.sum(axis=0, keepdims=True) for meat in meats]
        if not (state.exact or _covers(state, state.products)):
            solution = replace(solution, warnings=(*solution.warnings, _RUNNING))
        counts = [sums.clusters for sums in scores] if problem.cluster_ways else []
        return sandwiched(solution, meats, counts, state.rows, problem)

    def segment_bytes(self) -> int:
        return self.inner.segment_bytes()

    def state_bytes(self) -> int:
        numbers = self._pairs**2 if self._pairs else self._score_width**2
        if self.problem.cluster_ways:
            numbers = max(MAX_CLUSTER_PRODUCTS * 4 // 3, len(self._none(0)) * self._score_width**2)
        return self.inner.state_bytes() + 8 * (numbers + self.problem.width)


def _origin(batch: Batch) -> Floats:
    few = batch[:: max(1, len(batch) // 15)]
    origin = typical_row(np.column_stack([few.dense(), few.b]))
    for category in batch.A.categories if isinstance(batch.A, CodedMatrix) else ():
        origin[category.columns] = 0.0
    return origin


def _covers(state: SandwichState, sums: Sums) -> bool:
    """Whether `sums` stand for all of the state's rows, and can take more."""
    return not state.rows or (bool(len(sums[0].rows)) and not sums[0].folded)


def _added(first: Sequence[ScoreSums], second: Sequence[ScoreSums]) -> Sums:
    return tuple(mine.plus(theirs) for mine, theirs in zip(first, second, strict=True))


def _are_sound(sums: Sums) -> bool:
    """Whether they are finite, and any clusters are few enough."""
    size = sum(each.rows.size for each in sums if len(each.groups))
    return size <= MAX_CLUSTER_PRODUCTS and all(np.isfinite(each.rows).all() for each in sums)


def _clusters_after(sums: Sums, groups: Sequence[Groups | None]) -> int:
    new = [each.names for each in groups if each] or [each.groups for each in sums]
    return sum(len(np.union1d(old.groups, names)) for old, names in zip(sums, new, strict=True))


def _faded(state: SandwichState, rate: float) -> SandwichState:
    exact, running = (
        tuple(replace(each, rows=rate * each.rows) for each in sums)
        for sums in (state.products, state.scores)
    )
    return replace(state, products=exact, scores=running)
