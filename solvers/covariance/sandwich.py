"""Robust errors around any method whose solution has a bread: by row, or by cluster."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from rowfit.core.batch import Batch, Floats
from rowfit.core.lazy import once
from rowfit.core.stored import Stored
from rowfit.solvers import abilities
from rowfit.solvers.abilities import Incremental, Merging, Multipass, SummingPass
from rowfit.solvers.accumulators.scores import ScoreSums
from rowfit.solvers.covariance import meat as meats
from rowfit.solvers.covariance import running
from rowfit.solvers.covariance.errors import jackknifed, sandwiched
from rowfit.solvers.covariance.leave_out import MAX_NUMBERS, moves_of
from rowfit.solvers.covariance.meat import Estimate, Meat
from rowfit.solvers.covariance.passes import ProductPass, ScoreTotals
from rowfit.solvers.covariance.scoring import Scoring
from rowfit.solvers.effects.demeaning import CrossingLevels
from rowfit.solvers.effects.within import Within
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, Size, Traits
from rowfit.solvers.segments.jackknife import residual_forms
from rowfit.solvers.solution import Notice, Solution

_RUNNING = Notice(
    "The robust errors are approximate: each row's residual was taken at the estimate of its time.",
    passes="A fit from one stored source into an empty model gives exact ones.",
)
_NO_PASS = Notice(
    "There are no standard errors: these take a further pass.",
    passes="Fit one stored source or frame into an empty model.",
)
_VOID = Notice(
    "There are no standard errors: the robust errors of the model that this one was made from rest "
    "on that model's residuals. To get them, fit the rows again with this model's spec."
)
_TOO_LARGE = Notice(
    "There are no standard errors: the jackknife would need too much memory, for so many clusters, "
    'terms and levels of effects that cross clusters. Set covariance to "cluster".'
)


@dataclass(frozen=True)
class SandwichState(Stored, name="sandwich"):
    inner: Any
    meat: Meat


@dataclass(frozen=True)
class Sandwich(Merging[SandwichState], Multipass[SandwichState], Incremental[SandwichState]):
    """A method that wraps `inner` and gives its solution sandwich (robust) errors.

    The meat is made of the rows' scores, or with clusters of their sums by cluster.
    """

    inner: Method[Any]

    @property
    def traits(self) -> Traits:
        return replace(self.inner.traits, needs_estimate=True)

    def _estimate(self, inner: Any) -> Estimate:
        return once(partial(self.inner.solution, inner))

    def start(self) -> SandwichState:
        return SandwichState(self.inner.start(), Meat.none(self.problem))

    def start_part(self, rows_expected: int) -> SandwichState:
        inner = abilities.merging(self.inner).start_part(rows_expected)
        return SandwichState(inner, Meat.none(self.problem, is_part=True))

    def branch(self, state: SandwichState, cold: bool) -> SandwichState | None:
        inner = abilities.branch_of(self.inner, state.inner, cold)
        return inner and SandwichState(inner, Meat.none(self.problem, is_part=True))

    def factor(self, state: SandwichState) -> Factor | None:
        return abilities.factor_of(self.inner, state.inner)

    def loss_of(self, part: SandwichState, x: Floats) -> tuple[float, float]:
        return abilities.loss_of(self.inner, part.inner, x)

    def update(self, state: SandwichState, batch: Batch) -> SandwichState:
        if not len(batch):
            return state
        inner = self.inner.update(state.inner, batch)
        return SandwichState(inner, state.meat.add(batch, self.problem, self._estimate(inner)))

    def followed(self, before: Solution, state: SandwichState, batch: Batch) -> Solution | None:
        if self.problem.cluster_ways or self.problem.effects or not state.meat.takes_rows:
            return None
        after = abilities.followed(self.inner, before, state.inner, batch)
        return after and running.followed(before, after, batch, self.problem)

    def merge(self, state: SandwichState, part: SandwichState) -> SandwichState:
        inner = abilities.merging(self.inner).merge(state.inner, part.inner)
        meat = state.meat.merge(part.meat, self.problem, self._estimate(inner))
        return SandwichState(inner, meat)

    def recode(self, state: SandwichState, change: Recode) -> SandwichState:
        inner = self.inner.recode(state.inner, change)
        return SandwichState(inner, state.meat.recode(change, self.problem, self._estimate(inner)))

    def size(self, state: SandwichState | None = None) -> Size:
        inner = self.inner.size(state and state.inner)
        return replace(inner, state_bytes=inner.state_bytes + Meat.most_bytes(self.problem))

    def _is_complete(self, meat: Meat) -> bool:
        """Whether the meat is enough to give errors, exact or approximate."""
        return bool(meat.exact or meat.takes_rows or len(meat.whitened))

    def stream_refusal(self, state: SandwichState) -> str | None:
        if refusal := abilities.stream_refusal(self.inner, state.inner):
            return refusal
        if self._is_complete(state.meat) or state.meat.is_void:
            return None
        return f"{self._why_not_in_one_pass()}; fit one stored source or frame into an empty model"

    def _why_not_in_one_pass(self) -> str:
        if self.problem.effects:
            return "robust errors with absorbed effects take a second pass"
        if not self.problem.cluster_ways:
            return "robust errors in one pass need the scores of all rows so far"
        return (
            "robust errors in one pass need the scores of all rows so far, and clusters × columns "
            f"of at most {meats.MAX_CLUSTER_PRODUCTS:,}"
        )

    def next_pass(self, state: SandwichState) -> SummingPass[Any] | None:
        if (wanted := abilities.next_pass(self.inner, state.inner)) is not None:
            return wanted
        if (meat := state.meat).has_products or len(meat.whitened) or self._is_final(meat):
            return None
        solution = self.inner.solution(state.inner)
        return None if solution.inference.bread is None else self._own_pass(meat, solution)

    def _is_final(self, meat: Meat) -> bool:
        """Whether the passes that the covariance needs have all been made."""
        return meat.exact

    def _own_pass(self, meat: Meat, solution: Solution) -> SummingPass[Any] | None:
        return meat.score_pass(solution, self.problem)

    def after_pass(self, state: SandwichState, total: Any) -> SandwichState:
        if isinstance(total, ScoreTotals):
            within = self.inner.solution(state.inner).part(Within) if self.problem.effects else None
            return replace(state, meat=state.meat.after_score_pass(total, within, self.problem))
        inner = abilities.after_pass(self.inner, state.inner, total)
        return SandwichState(inner, replace(state.meat, exact=False))

    def solution(self, state: SandwichState) -> Solution:
        solution, meat = self.inner.solution(state.inner), state.meat
        bread = solution.inference.bread
        if bread is None or solution.inference.degrees_of_freedom <= 0:
            return solution.without_errors()
        if not self._is_complete(meat):
            return solution.without_errors(_VOID if meat.is_void else _NO_PASS)
        return self._with_errors(solution, meat) if bread.root.size else solution

    def _with_errors(self, solution: Solution, meat: Meat) -> Solution:
        is_exact = meat.exact or meat.has_products or len(meat.whitened)
        return sandwiched(solution if is_exact else solution.warned(_RUNNING), meat, self.problem)


class ClusterJackknife(Sandwich):
    """A method that wraps `inner` and gives its solution leave-one-cluster-out (CRV3) errors.

    That takes each cluster's products. Where they were not kept in one pass, the pass for the
    scores counts the clusters and finds the nested effects, and a further one sums the products.
    """

    def _is_complete(self, meat: Meat) -> bool:
        return meat.has_products or meat.exact

    def _why_not_in_one_pass(self) -> str:
        return (
            'the covariance "crv3" takes one pass only for least squares with no absorbed effects, '
            f"and clusters × (columns + 3)²/2 of at most {meats.MAX_CLUSTER_PRODUCTS:,}"
        )

    def _is_final(self, meat: Meat) -> bool:
        return meat.exact and len(meat.moves.rows) > 0

    def _crossing_levels(self, meat: Meat, within: Within | None) -> int:
        tables = enumerate(within.sums.levels if within else ())
        return sum(len(table) for j, table in tables if j not in meat.nested)

    def _fits_in_memory(self, meat: Meat, within: Within | None) -> bool:
        crossing = self._crossing_levels(meat, within)
        levels = sum(map(len, within.sums.levels)) if within else 0
        products = meat.scores[0].clusters * (self.problem.width + crossing + 1) ** 2
        return max(products, levels * crossing) <= MAX_NUMBERS

    def _own_pass(self, meat: Meat, solution: Solution) -> SummingPass[Any] | None:
        if not meat.exact:
            return super()._own_pass(meat, solution)
        if not self._fits_in_memory(meat, within := solution.part(Within)):
            return None
        crossing = None
        if within is not None and self._crossing_levels(meat, within):
            crossing = CrossingLevels.of(within, meat.nested.tolist())
        scoring = Scoring.at(solution, meat.origin, self.problem, with_singletons=True)
        return ProductPass(scoring, crossing)

    def after_pass(self, state: SandwichState, total: Any) -> SandwichState:
        if not isinstance(total, ScoreSums):
            return super().after_pass(state, total)
        solution, meat = self.inner.solution(state.inner), state.meat
        moves = moves_of(total, None, solution, meat.origin, self.problem)
        return replace(state, meat=replace(meat, moves=moves))

    def _with_errors(self, solution: Solution, meat: Meat) -> Solution:
        problem, products = self.problem, meat.products[0]
        if meat.has_products:
            residuals = residual_forms(solution, meat.origin, problem)
            moves = moves_of(products, residuals, solution, meat.origin, problem)
            return jackknifed(solution, moves, products.clusters, problem)
        if self._is_final(meat):
            return jackknifed(solution, meat.moves, meat.scores[0].clusters, problem)
        fits = self._fits_in_memory(meat, solution.part(Within))
        return solution.without_errors(_NO_PASS if fits else _TOO_LARGE)
