"""Generalised linear models without absorbed effects.

On a stream each row is used once, as `stream.py` describes, and the answer is approximate. On a
stored source the Newton loop then finishes at the maximum-likelihood estimate, so there workers
may share the first pass too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.lazy import lazy, once
from rowfit.solvers.abilities import Merging, Multipass
from rowfit.solvers.estimators.least_squares import VANISHING_RIDGE, errors_without_ridge
from rowfit.solvers.glm.audit import Audit
from rowfit.solvers.glm.linearised import Linearised
from rowfit.solvers.glm.mixing import Mixing, class_sums, share_loss
from rowfit.solvers.glm.newton import NewtonPass, Search, Totals
from rowfit.solvers.glm.results import (
    UNFINISHED,
    dispersion_of,
    glm_solution,
    reported_coefficients,
)
from rowfit.solvers.glm.scales import Scales
from rowfit.solvers.glm.stream import NEVER, GaussNewtonState, Stream
from rowfit.solvers.glm.stream_doubts import UNSURE, disorder, doubts
from rowfit.solvers.inference import Inference
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares
from rowfit.solvers.parts import Likelihood
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Size, Traits
from rowfit.solvers.solution import Notice, Solution

_APPROXIMATE = Notice(
    "Approximate: each row was used once, at the estimate of its time.",
    routine=True,
    passes="A fit from one stored source into an empty model ends at the exact "
    "maximum-likelihood estimate.",
)


@dataclass(frozen=True)
class GaussNewton(Merging[GaussNewtonState], Multipass[GaussNewtonState]):
    shrink: float

    own_traits = Traits(takes_codes=True, branches=True, shuffles=True, never_refuses=True)

    @lazy
    def _stream(self) -> Stream:
        return Stream(self.problem, self.shrink)

    @property
    def _linear(self) -> Linearised:
        return self._stream.linear

    def start(self) -> GaussNewtonState:
        problem = self.problem
        classes = max(2, problem.targets) if problem.family.has_classes else 1
        return GaussNewtonState(
            rows=0,
            counts=np.zeros(classes),
            scales=Scales.start(problem.features),
            mixing=Mixing.start(classes),
            point=problem.starting_point(None),
            factor=self._linear.empty(),
            kept=Batch.empty(problem.features, problem.targets),
            before=self._linear.empty(),
            search=Search.start(problem.targets),
            next_check=max(64, self._stream.rows_kept // 4),
            audit=Audit.start(problem),
        )

    def update(self, state: GaussNewtonState, batch: Batch) -> GaussNewtonState:
        state = replace(state, search=Search.start(self.problem.targets), observed=())
        if self.problem.smooth.has_log_link:
            state = replace(state, peak=max(state.peak, float(batch.b.max(initial=0.0))))
        while len(batch):
            room = max(1, state.next_check - state.rows)
            part, batch = batch[:room], batch[room:]
            scales = Scales.of(part, self.problem.wants_units)
            state = replace(
                state,
                rows=state.rows + len(part),
                counts=state.counts + class_sums(part, part.weights, len(state.counts)),
                scales=state.scales.widened(scales) if state.rows else scales,
                mixing=state.mixing.added(class_sums(part, None, len(state.counts))),
                factor=self._stream.added(state, state.factor, part, state.point),
            )
            if state.next_check == NEVER:
                state = self._stream.scored(state, part)
            else:
                state = replace(state, kept=Batch.join([state.kept, part]))
                state = self._stream.checked(state) if len(part) == room else state
        return state

    def branch(self, state: GaussNewtonState, cold: bool) -> GaussNewtonState | None:
        if (first_step := self.problem.smooth.has_log_link) or cold:
            return replace(self.start(), next_check=NEVER, first_step=first_step)
        if state.rows < 4 * self._stream.rows_kept or state.counts.min() <= 0:
            return None
        return replace(self.start(), point=state.point, next_check=NEVER)

    def merge(self, state: GaussNewtonState, part: GaussNewtonState) -> GaussNewtonState:
        state = replace(
            state,
            rows=state.rows + part.rows,
            counts=state.counts + part.counts,
            scales=state.scales.widened(part.scales) if state.rows else part.scales,
            mixing=state.mixing.added(part.mixing.rows[0]),
            factor=state.factor.merge(part.factor),
            before=state.before.merge(part.factor),
            search=Search.start(self.problem.targets),
            recent_loss=state.recent_loss + part.recent_loss,
            recent_weight=state.recent_weight + part.recent_weight,
            pearson=min(1e300, state.pearson + part.pearson),
            peak=max(state.peak, part.peak),
            first_step=state.first_step or part.first_step,
            observed=(),
        )
        return self._stream.checked(state) if state.rows >= state.next_check else state

    def loss_of(self, part: GaussNewtonState, x: Floats) -> tuple[float, float]:
        return part.recent_loss, part.recent_weight

    def stream_refusal(self, state: GaussNewtonState) -> str | None:
        if not self.problem.l1 or state.search.found:
            return None
        return (
            f"l1 with the {self.problem.family.name} loss reads its rows several times; fit one "
            "stored source or frame into an empty model"
        )

    def _wants_information(self, state: GaussNewtonState) -> bool:
        return state.search.wants_information(self.problem) and not state.observed

    def next_pass(self, state: GaussNewtonState) -> NewtonPass[Factor] | None:
        search = state.search
        if self._wants_information(state):
            fit = self._linear.solve(state.factor, self.problem.ridge_penalty())
            return search.information_pass(self._linear, self._dispersion(state, fit))
        if search.ended or state.lacks_a_second_class or state.has_only_zeros(self.problem):
            return None
        return search.next_pass(self._linear, lambda: self._stream.refitted(state)[1].x)

    def after_pass(self, state: GaussNewtonState, total: Totals[Factor]) -> GaussNewtonState:
        if self._wants_information(state):
            search, observed = state.search.with_saturated(total), (state.factor,)
            return replace(
                state, search=search, factor=total.sums, before=total.sums, observed=observed
            )
        search = state.search.after(total, self._linear)
        if not search.improved:
            return replace(state, search=search)
        # Rows that come later go on from here.
        return replace(
            state,
            mixing=state.mixing.forgiven(),
            audit=Audit.start(self.problem),
            point=search.best,
            factor=total.sums,
            kept=state.kept[:0],
            before=total.sums,
            search=search,
            next_check=state.rows + 64,
            moved_at=state.rows,
            recent_loss=search.loss,
            recent_weight=float(state.counts.sum()),
            pearson=total.pearson,
            first_step=False,
        )

    def solution(self, state: GaussNewtonState) -> Solution:
        problem, search = self.problem, state.search
        if not state.rows:
            return Solution(state.point)
        if not search.found:
            return self._streamed_solution(state)
        fit = self._linear.solve(state.factor, problem.ridge_penalty())
        notices = search.notices(problem, state.scales.ranges(problem.intercept))
        notices += (UNFINISHED,) if not notices and self._wants_information(state) else ()
        return self._solution_at(reported_coefficients(search, fit, problem), state, fit, notices)

    def _streamed_solution(self, state: GaussNewtonState) -> Solution:
        stream, (state, fit) = self._stream, self._stream.refitted(state)
        pearson = min(1e300, state.pearson * state.audit.pearson_ratio(fit.x, self.problem))
        state = stream.scored(replace(state, pearson=pearson), state.kept)
        notices = doubts(stream, state, fit, share_loss(state.counts))
        if state.has_only_zeros(self.problem):  # no further pass would find an estimate
            return Solution(fit.x, Inference(state.rows), unsettled=True, warnings=notices)
        spoiled = disorder(stream, state, fit, self._dispersion(state, fit), bool(notices))
        if spoiled not in (None, UNSURE):
            return Solution(fit.x, Inference(state.rows), unsettled=True, warnings=(spoiled,))
        notices += (
            (UNSURE,) if spoiled else (UNFINISHED,) if self.problem.l1 and not notices else ()
        )
        solution = self._solution_at(fit.x, state, fit, notices)
        return replace(solution, warnings=(_APPROXIMATE, *solution.warnings))

    def _solution_at(
        self, x: Floats, state: GaussNewtonState, fit: LeastSquares, notices: tuple[Notice, ...]
    ) -> Solution:
        problem, dispersion = self.problem, self._dispersion(state, fit)
        bread = self._linear.bread(fit, state.factor)
        for hessian in state.observed:
            bread = self._linear.bread(
                self._linear.solve(hessian, problem.ridge_penalty()), hessian
            )
        null_loss, freedom = share_loss(state.counts) or None, state.rows - fit.root.shape[-1]
        likelihood = Likelihood(state.rows, dispersion, state.pearson, null_loss=null_loss)
        solution = glm_solution(x, fit, bread, freedom, likelihood, state.search, problem, notices)
        return solution.with_inference(
            unshrunk=once(partial(self._unshrunk, x, state.factor, dispersion)),
            units=partial(state.scales.deviations, problem.intercept),
        )

    def _dispersion(self, state: GaussNewtonState, fit: LeastSquares) -> float:
        return dispersion_of(self.problem, state.pearson, state.rows - fit.root.shape[-1])

    def _unshrunk(self, x: Floats, factor: Factor, dispersion: float) -> Floats | None:
        if not self.problem.ridge:
            return None
        fit = self._linear.solve(factor, penalty := VANISHING_RIDGE * self.problem.ridge_penalty())
        return errors_without_ridge(x, fit, penalty, np.full(1, dispersion))

    def recode(self, state: GaussNewtonState, change: Recode) -> GaussNewtonState:
        by_class = np.vstack([state.counts, state.mixing.rows])
        if change.relabel is not None:
            old, by_class = by_class, np.zeros((3, change.relabel.count))
            by_class[:, list(change.relabel.places)] = old
        return replace(
            state,
            counts=by_class[0],
            scales=state.scales.recode(change),
            mixing=replace(state.mixing, rows=by_class[1:]),
            point=change.coefficients(state.point),
            factor=self._linear.recode(state.factor, change),
            kept=change.batch(state.kept),
            audit=state.audit.recode(change),
            before=self._linear.recode(state.before, change),
            observed=(),
            search=Search.start(self.problem.targets),
        )

    def size(self, state: GaussNewtonState | None = None) -> Size:
        problem, stream = self.problem, self._stream
        vectors = 8 * (problem.terms + 1) * (6 + 6 * problem.targets)
        rows = 16 * stream.most_kept * (problem.width + 1) + Audit.most_bytes(problem)
        factors = 2 if problem.smooth.is_canonical else 3
        return Size.of_factors(problem, factors, vectors + rows, stream.side)
