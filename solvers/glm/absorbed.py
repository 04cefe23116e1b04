"""Generalised linear models with absorbed effects, from a stored source.

The learning pass is the first Newton step, from the targets themselves. It also finds the levels
whose outcome never varies. Their effects are infinite and their rows say nothing of the slopes, so
the passes that follow leave them out.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.spellings import Spellings
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Merging, Multipass, SummingPass
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.accumulators.level_sums import LevelSums
from rowfit.solvers.effects.fitted import FittedEffects
from rowfit.solvers.effects.within import Within, within
from rowfit.solvers.glm.newton import Search, Totals
from rowfit.solvers.glm.outcomes import OutcomePass, Outcomes
from rowfit.solvers.glm.results import (
    UNFINISHED,
    dispersion_of,
    glm_solution,
    has_moved_reference,
    reported_coefficients,
)
from rowfit.solvers.glm.within_step import WithinStep
from rowfit.solvers.inference import Bread
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import Absorbed, Likelihood
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Size, Traits
from rowfit.solvers.solution import Notice, Solution

_NO_ESTIMATE = Notice(
    "There is no estimate yet.", passes="Fit one stored source or frame into an empty model."
)


@dataclass(frozen=True, eq=False)
class AbsorbedState(Stored, name="absorbed_glm"):
    rows: int
    outcomes: Outcomes
    spellings: Spellings
    sums: LevelSums
    """The subproblem at the search's best point; before there is one, that of the first step."""
    search: Search
    pearson: float = 0.0
    expected: tuple[Factor, ...] = ()
    """The factor within levels under the expected Hessian, where that is not the observed one."""

    def element(self) -> Factor:
        return Factor.empty(len(self.sums.factor.R))

    def validated(self) -> AbsorbedState:
        terms = len(self.sums.factor.R) - 1
        if not self.search.has_points_of(terms + sum(map(len, self.outcomes.levels))):
            raise ValueError("search")
        return self


class AbsorbedGLM(Merging[AbsorbedState], Multipass[AbsorbedState]):
    own_traits = Traits(takes_codes=True, merges=True, needs_estimate=True)

    def start(self) -> AbsorbedState:
        outcomes, sums = Outcomes.none(self.problem), LevelSums.none(self.problem)
        return AbsorbedState(0, outcomes, Spellings.none(), sums, Search.start(1))

    def update(self, state: AbsorbedState, batch: Batch) -> AbsorbedState:
        if not len(batch):
            return state
        outcomes, scores = Outcomes.of(batch, self.problem), self.problem.smooth.first_scores(batch)
        step = WithinStep(self.problem, outcomes)
        sums, spellings = step.add(step.empty(), batch, scores, np.inf), batch.spellings
        part = AbsorbedState(
            len(batch), outcomes, spellings or Spellings.none(), sums, state.search
        )
        return self.merge(state, part)

    def merge(self, state: AbsorbedState, part: AbsorbedState) -> AbsorbedState:
        if not (state.rows and part.rows):
            return state if state.rows else part
        return AbsorbedState(
            state.rows + part.rows,
            state.outcomes.merge(part.outcomes),
            state.spellings.joined(part.spellings),
            state.sums.merge(part.sums, self.problem),
            Search.start(1),
        )

    def recode(self, state: AbsorbedState, change: Recode) -> AbsorbedState:
        sums, outcomes = (
            state.sums.recode(replace(change, relabel=None), self.problem),
            state.outcomes,
        )
        if change.relabel is not None and change.relabel.sign < 0:
            sums = sums.mapped(lambda X, _: np.column_stack([X[:, :-1], -X[:, -1]]))
            outcomes = outcomes.swapped()
        return AbsorbedState(state.rows, outcomes, state.spellings, sums, Search.start(1))

    def size(self, state: AbsorbedState | None = None) -> Size:
        grown = 0
        if state is not None:
            grown = state.sums.nbytes + state.spellings.nbytes + 2 * state.outcomes.nbytes
        return replace(Size.of_factors(self.problem, 2, grown), level_bytes=grown)

    def stream_refusal(self, state: AbsorbedState) -> str | None:
        if state.search.found:
            return None
        return (
            f"the {self.problem.family.name} loss with absorbed effects reads its rows several "
            "times; fit one stored source or frame into an empty model"
        )

    def _wants_information(self, state: AbsorbedState) -> bool:
        return state.search.wants_information(self.problem) and not state.expected

    def next_pass(self, state: AbsorbedState) -> SummingPass[Any] | None:
        step, search = WithinStep(self.problem, state.outcomes), state.search
        if not state.outcomes.has_varying_levels:
            return None
        if state.outcomes.wants_recount(self.problem):
            return OutcomePass(self.problem, state.outcomes)
        if self._wants_information(state):
            left = within(state.sums, self.problem)
            freedom = left.factor.rows - step.fit(left.factor).root.shape[-1]
            return search.information_pass(
                step, dispersion_of(self.problem, state.pearson, freedom)
            )
        return None if search.ended else search.next_pass(step, lambda: step.minimiser(state.sums))

    def after_pass(
        self, state: AbsorbedState, total: Totals[LevelSums] | Outcomes
    ) -> AbsorbedState:
        if isinstance(total, Outcomes):
            return replace(state, outcomes=state.outcomes.after_recount(total))
        if self._wants_information(state):
            expected = (within(total.sums, self.problem).factor,)
            return replace(state, search=state.search.with_saturated(total), expected=expected)
        search = state.search.after(total, WithinStep(self.problem, state.outcomes))
        if not search.improved:
            return replace(state, search=search)
        return replace(state, search=search, sums=total.sums, pearson=total.pearson)

    def solution(self, state: AbsorbedState) -> Solution:
        problem, search, step = self.problem, state.search, WithinStep(self.problem, state.outcomes)
        if not search.found:
            reason = _NO_ESTIMATE
            if state.rows and not state.outcomes.has_varying_levels:
                has_classes = problem.family.has_classes
                reason = Notice(
                    "No level has both outcomes." if has_classes else "Every count is 0."
                )
            return Solution(problem.starting_point(None), unsettled=True, warnings=(reason,))
        left = within(state.sums, problem)
        observed = step.fit(left.factor)
        fit = step.fit(state.expected[0]) if state.expected else observed
        if has_moved_reference(search, observed, problem):
            search = replace(search, best=step.minimiser(state.sums))
        x, freedom = (
            reported_coefficients(search, fit, problem),
            left.factor.rows - fit.root.shape[-1],
        )
        doubts = left.notices + search.notices(problem, 1 / (np.abs(x[:, 0]) + 1e-3))
        doubts += (UNFINISHED,) if not doubts and self._wants_information(state) else ()
        rows, dispersion = state.sums.factor.rows, dispersion_of(problem, state.pearson, freedom)
        likelihood, bread = Likelihood(rows, dispersion, state.pearson), Bread(observed.root, None)
        solution = glm_solution(x, fit, bread, freedom, likelihood, search, problem, doubts)
        effects = self._effects(state, step.effects_in(search.best), left)
        solution = solution.with_parts(left, Absorbed(effects, left.singletons, state.sums.factor))
        remarks = () if doubts else left.remarks(problem.features)
        return solution.warned(*remarks, *self._left_out(state))

    def _effects(self, state: AbsorbedState, values: list[Floats], left: Within) -> FittedEffects:
        """Return the fitted effects. A level with no row in the fit is NaN, unless it is
        infinite."""
        levels = state.outcomes.levels
        places = list(map(Keyed.find, state.sums.levels, (table.keys for table in levels)))
        tables = tuple(
            table.with_values(np.where(at[:, None] < 0, np.nan, effects))
            for table, effects, at in zip(levels, values, places, strict=True)
        )
        components = [
            (first[places[0]], other[at])
            for at, (first, other) in zip(places[1:], left.components, strict=True)
        ]
        limits = state.outcomes.limits
        return FittedEffects(tables, self.problem.effects, components, state.spellings, limits)

    def _left_out(self, state: AbsorbedState) -> tuple[Notice, ...]:
        """Return a warning on the rows left out because their level's outcome never varies."""
        if not (rows := state.rows - state.sums.factor.rows):
            return ()
        levels = sum(map(np.count_nonzero, state.outcomes.limits))
        which = "whose counts are all 0. Those effects are −∞, they predict 0"
        if self.problem.family.has_classes:
            which = (
                "whose outcome never varies. Those effects are infinite, they predict that outcome"
            )
        text = (
            f"{rows:,} rows lie in absorbed levels {which}, and their rows say nothing of the "
            f"slopes. Those {levels:,} level(s) were left out."
        )
        return (Notice(text),)
