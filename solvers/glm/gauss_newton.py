"""Generalised linear models by Kalman SGD on Gauss-Newton subproblems (Patel, §7.3).

Each row is linearised at the current point and added to a factor. Once tr(M) falls below a
threshold, that subproblem is solved well enough: the point moves to its solution and the threshold
shrinks. A row linearised far from its true score would mislead for ever, so the latest rows are
also kept, and are linearised again if they move their own scores much, as a rare class or an
outlier does. Rows with wild features stay among them, since any later step moves their scores. So
do the largest residuals, on which an estimated dispersion rests.

On a stream that is all, and the answer is approximate. On a stored source, damped Newton steps on
full passes then finish at the maximum-likelihood estimate, so there workers may share the first
pass too.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.lazy import lazy, once
from rowfit.core.stored import Stored
from rowfit.solvers.families import Reach
from rowfit.solvers.glm.audit import Audit
from rowfit.solvers.glm.linearised import Linearised
from rowfit.solvers.glm.mixing import Mixing, class_sums, share_loss
from rowfit.solvers.glm.newton_passes import NewtonPass, Search, Totals
from rowfit.solvers.glm.scales import Scales
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, Traits
from rowfit.solvers.solution import (
    VANISHING_RIDGE,
    Covariance,
    Notice,
    Solution,
    errors_without_ridge,
)

# Until a full pass takes over, a column's whole range may move the log-odds by about this much.
_PRIOR_SPREAD = 15.0
_STREAM_REACH = 50.0
_ABOVE_PEAK = 5.0
_CLOSE = 0.2  # how far a kept row's score may be from where it was linearised
_WILD = 5.0  # a row is held back if its score is this many times less certain than the usual one
_SURE = 0.01  # ... unless its standard error is below this
_OUTLYING = 50.0  # ... or if its Pearson term is this many times the mean
_DIRECTIONS = 12
_MOST_STEPS = 50
_KEPT_BYTES = 16 << 20
_NEVER = 2**61

_APPROXIMATE = Notice(
    "Approximate: each row was used once, at the estimate of its time. A fit from one stored "
    "source into an empty model ends at the exact maximum-likelihood estimate.",
    routine=True,
)
_UNFINISHED = Notice(
    "Do not trust this estimate: the passes that finish the fit have not all been made. They need "
    "one stored source, fitted into an empty model."
)
_UNMIXED = Notice(
    "Do not trust this estimate: the share of the classes changed sharply as the rows came, as "
    "when they are sorted, and one pass cannot make up for that. Start a new model, and either "
    "send the rows in random order or fit all of them from one stored source."
)
_DRIFTED = Notice(
    "Do not trust this estimate: the level of the target changed as the rows came, as when they "
    "are sorted or drift, and one pass cannot make up for that. Start a new model, and either "
    "send the rows in random order or fit all of them from one stored source."
)
_UNSURE = Notice(
    "Do not trust the standard errors: the rows have drifted, and one pass over them may have "
    "ended several errors from the batch answer. Fit all of them from one stored source, or add "
    "the trend to the model as a term."
)


@dataclass(frozen=True)
class GaussNewtonState(Stored, name="gauss_newton"):
    rows: int
    counts: Floats
    """The summed weight of each class. A numeric target has one."""
    scales: Scales
    mixing: Mixing
    point: Floats
    factor: Factor
    kept: Batch
    """The latest rows, and the wildest of the earlier ones."""
    before: Factor
    """`factor` without those."""
    search: Search
    next_check: int
    audit: Audit
    """Of the rows behind `before`."""
    threshold: float = 0.0
    moved_at: int = 0
    recent_loss: float = 0.0
    recent_weight: float = 0.0
    """These two are of rows that are not kept."""
    pearson: float = 0.0
    """Of those too, but it never fades."""
    peak: float = 0.0
    """Under a log link, the largest target."""
    first_step: bool = False
    """Whether some rows were linearised at their own targets, and no pass has followed."""
    observed: tuple[Factor, ...] = ()
    """The true Hessian at the maximum, where that is not the expected one in `factor`."""

    def element(self) -> Factor:
        return Factor.empty(len(self.factor.R))

    @property
    def lacks_a_second_class(self) -> bool:
        return bool((self.counts > 0).sum() < min(2, len(self.counts)))


@dataclass(frozen=True)
class GaussNewton(Method[GaussNewtonState]):
    shrink: float

    # The passes after a stop move the trace by a few percent, and the rule should still hold.
    own_traits = Traits(
        takes_codes=True, branches=True, shuffles=True, takes_any_link=True, headroom=1.15
    )

    @lazy
    def _linear(self) -> Linearised:
        return Linearised(self.problem)

    @property
    def side(self) -> int:
        return self._linear.inner.width

    @property
    def _most_kept(self) -> int:
        return max(256, min(max(20_000, 20 * self.side), _KEPT_BYTES // (8 * self.problem.width)))

    @property
    def _rows_kept(self) -> int:
        return min(max(2000, 20 * self.side), self._most_kept)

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
            search=Search.start(problem),
            next_check=max(64, self._rows_kept // 4),
            audit=Audit.start(problem),
        )

    def update(self, state: GaussNewtonState, batch: Batch) -> GaussNewtonState:
        state = replace(state, search=Search.start(self.problem), observed=())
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
                factor=self._added(state, state.factor, part, state.point),
            )
            if state.next_check == _NEVER:
                state = self._scored(state, part)
            else:
                state = replace(state, kept=Batch.join([state.kept, part]))
                state = self._checked(state) if len(part) == room else state
        return state

    def branch(self, state: GaussNewtonState, cold: bool) -> GaussNewtonState | None:
        if (first_step := self.problem.smooth.has_log_link) or cold:
            return replace(self.start(), next_check=_NEVER, first_step=first_step)
        if state.rows < 4 * self._rows_kept or state.counts.min() <= 0:
            return None
        return replace(self.start(), point=state.point, next_check=_NEVER)

    def merge(self, state: GaussNewtonState, part: GaussNewtonState) -> GaussNewtonState:
        state = replace(
            state,
            rows=state.rows + part.rows,
            counts=state.counts + part.counts,
            scales=state.scales.widened(part.scales) if state.rows else part.scales,
            mixing=state.mixing.added(part.mixing.rows[0]),
            factor=state.factor.merge(part.factor),
            before=state.before.merge(part.factor),
            search=Search.start(self.problem),
            recent_loss=state.recent_loss + part.recent_loss,
            recent_weight=state.recent_weight + part.recent_weight,
            pearson=min(1e300, state.pearson + part.pearson),
            peak=max(state.peak, part.peak),
            first_step=state.first_step or part.first_step,
            observed=(),
        )
        return self._checked(state) if state.rows >= state.next_check else state

    def loss_of(self, part: GaussNewtonState, x: Floats) -> tuple[float, float]:
        return part.recent_loss, part.recent_weight

    def _added(self, state: GaussNewtonState, factor: Factor, rows: Batch, x: Floats) -> Factor:
        if state.first_step and state.next_check == _NEVER:
            return self._linear.add(factor, rows, self.problem.smooth.first_scores(rows), np.inf)
        return self._linear.add(factor, rows, *self._linearisation(state, rows, x))

    def _linearisation(
        self, state: GaussNewtonState, rows: Batch, x: Floats
    ) -> tuple[Floats, Reach]:
        """Return the scores at which to linearise streamed rows, and how far they may pull."""
        scores = rows.scores(x, self.problem.intercept)
        if self.problem.smooth.has_log_link:  # a wild row's weight would swamp all others
            return np.minimum(scores, np.log(state.peak or 1.0) + _ABOVE_PEAK), _STREAM_REACH
        # The curvature lent to a mistake far out would hold its wild features' terms in place.
        far = np.minimum(np.abs(scores).max(axis=1, keepdims=True), 1e3) ** 3 / 8
        return scores, np.maximum(_STREAM_REACH, far)

    def _loss_at(self, rows: Batch, x: Floats) -> float:
        return self.problem.smooth.total(rows.scores(x, self.problem.intercept), rows)

    def _scored(self, state: GaussNewtonState, rows: Batch) -> GaussNewtonState:
        if state.first_step and state.next_check == _NEVER:
            return state
        family, scores = self.problem.smooth, rows.scores(state.point, self.problem.intercept)
        return replace(
            state,
            recent_loss=min(1e300, state.recent_loss + family.total(scores, rows)),
            recent_weight=state.recent_weight + rows.weight,
            pearson=min(1e300, state.pearson + family.pearson(scores, rows)),
        )

    def _prior(self, state: GaussNewtonState) -> Floats:
        """A weak penalty that keeps early estimates finite, whatever the units of the columns."""
        first, scales = self.problem.intercept, state.scales
        unit = state.counts.sum() / state.rows
        if self.problem.smooth.has_log_link:
            unit = min(state.factor.weight / state.rows, unit * (state.peak or 1.0))
        prior: Floats = (scales.ranges(first) / _PRIOR_SPREAD) ** 2 * unit
        if (state.counts > 0).all():
            prior[:first] = 0.0
            prior[first:][scales.high == scales.low] = 0.0
        return prior

    def _refitted(self, state: GaussNewtonState) -> tuple[GaussNewtonState, LeastSquares]:
        """Damped Newton steps on the kept rows' own loss, until linearising them is fair."""
        kept, first = state.kept, not state.before.rows
        state = replace(state, scales=state.scales.measured(kept)) if first else state
        state = self._centred(state) if first and self.problem.intercept else state
        penalty = self._prior(state) + self.problem.ridge_penalty()

        def objective(x: Floats) -> float:
            quadratic = self._linear.value(state.before, x) + float(penalty @ (x**2).sum(axis=1))
            return self._loss_at(kept, x) + quadratic / 2

        for _ in range(_MOST_STEPS):
            fit = self._linear.solve(state.factor, penalty)
            step = fit.x - state.point
            move = np.abs(kept.times(step, self.problem.intercept)).max(initial=0.0)
            if not _CLOSE < move < np.inf:
                break
            here, trials = objective(state.point), (state.point + step / 2**k for k in range(40))
            if (x := next((x for x in trials if objective(x) < here), None)) is None:
                break
            state = replace(state, point=x, factor=self._added(state, state.before, kept, x))
        return state, fit

    def _centred(self, state: GaussNewtonState) -> GaussNewtonState:
        """Newton's steps would cross the orders of magnitude of a target one at a time."""
        shift = self.problem.smooth.best_shift(state.kept.scores(state.point, True), state.kept)
        if abs(shift) < 1:
            return state
        x = state.point + shift * np.eye(len(state.point), 1)
        return replace(state, point=x, factor=self._added(state, state.before, state.kept, x))

    def _checked(self, state: GaussNewtonState) -> GaussNewtonState:
        state, fit = self._refitted(state)
        trace = min(1e300, float(np.nan_to_num(_covariance(fit).variances()).sum()))
        # A rare level can hold the trace up for ever, so enough rows end a subproblem too.
        solved = trace <= state.threshold or state.rows >= self.shrink**2 * state.moved_at
        # Until a second class has some rows, the point is too rough to commit any to.
        room = self._rows_kept if np.sort(state.mixing.rows[0])[-2:][0] >= 50 else self._most_kept
        state = self._committed(state, fit) if len(state.kept) >= room else state
        following = state.rows + min(state.rows, room - len(state.kept))
        state = replace(state, next_check=following, mixing=state.mixing.checked())
        if not (solved and state.before.rows):
            return state
        point = fit.x if np.isfinite(fit.x).all() else state.point
        return replace(
            state,
            point=point,
            factor=self._added(state, state.before, state.kept, point)
            if state.kept
            else state.factor,
            threshold=trace / self.shrink,
            moved_at=state.rows,
            recent_loss=state.recent_loss / 2,
            recent_weight=state.recent_weight / 2,
        )

    def _committed(self, state: GaussNewtonState, fit: LeastSquares) -> GaussNewtonState:
        """Let go of the kept rows, but for outliers and those whose scores are least certain."""
        kept, first = state.kept, self.problem.intercept
        doubt = _score_variances(kept, fit.root, first)
        wild = np.flatnonzero(doubt > max(_SURE**2, _WILD**2 * np.median(doubt)))
        held = np.zeros(len(kept), np.bool_)
        held[wild[np.argsort(-doubt[wild])[: self._rows_kept // 2]]] = True
        held[self._outliers(state)] = True
        rest, before = kept, state.factor
        if held.any():
            before = self._added(state, state.before, rest := kept[~held], state.point)
        audit = state.audit.added(
            rest, *self._linearisation(state, rest, state.point), self.problem
        )
        return replace(self._scored(state, rest), kept=kept[held], before=before, audit=audit)

    def _outliers(self, state: GaussNewtonState) -> Ints:
        """Return the kept rows with by far the largest terms in an estimated dispersion.

        A fit of few rows bends toward such a row, so its residual there is far too small.
        """
        family, kept = self.problem.smooth, state.kept
        if family.dispersion is not None:
            return np.empty(0, np.int64)
        terms = family.pearson_terms(kept.scores(state.point, self.problem.intercept), kept)
        largest: Ints = np.argsort(-terms)[: self._rows_kept // 8]
        with np.errstate(over="ignore"):
            limit = _OUTLYING * (state.pearson + terms.sum()) / state.rows
        return largest[: np.count_nonzero(terms[largest] > limit)]

    def next_pass(self, state: GaussNewtonState) -> NewtonPass | None:
        if self._wants_information(state):
            return NewtonPass(self._linear, state.search.best, state.search.best, observed=False)
        if state.search.ended or state.lacks_a_second_class or self._has_only_zeros(state):
            return None
        if (search := state.search).passes:
            return NewtonPass(self._linear, search.trial, search.best, search.rough)
        x = self.solution(state).x
        return NewtonPass(self._linear, x, x)

    def _has_only_zeros(self, state: GaussNewtonState) -> bool:
        return self.problem.smooth.has_log_link and not state.peak

    def _wants_information(self, state: GaussNewtonState) -> bool:
        """Newton's steps use the true Hessian, and the classical errors the expected one."""
        ended = state.search.ended and state.search.found
        return ended and not (self.problem.smooth.is_canonical or state.observed)

    def after_pass(self, state: GaussNewtonState, total: Totals) -> GaussNewtonState:
        if self._wants_information(state):
            return replace(
                state, factor=total.factor, before=total.factor, observed=(state.factor,)
            )
        search = state.search if state.search.passes else Search.start(self.problem, total.x)
        search = search.after(total, self._linear, self.problem.ridge_penalty())
        if not search.improved:
            return replace(state, search=search)
        # Rows that come later go on from here.
        return replace(
            state,
            mixing=state.mixing.forgiven(),
            audit=Audit.start(self.problem),
            point=search.best,
            factor=total.factor,
            kept=state.kept[:0],
            before=total.factor,
            search=search,
            next_check=state.rows + 64,
            moved_at=state.rows,
            recent_loss=search.loss,
            recent_weight=float(state.counts.sum()),
            pearson=total.pearson,
            first_step=False,
        )

    def solution(self, state: GaussNewtonState) -> Solution:
        if not state.rows:
            return Solution(state.point)
        search, null_loss = state.search, share_loss(state.counts)
        if search.found:
            fit = self._linear.solve(state.factor, self.problem.ridge_penalty())
            x, ranges = search.best, state.scales.ranges(self.problem.intercept)
            if self.problem.reference_terms and x[list(fit.aliased)].any():
                x = fit.x  # it was stored with another level aliased
            notices = search.notices(fit.x, ranges, self.problem.smooth.separation)
            notices += (_UNFINISHED,) if not notices and self._wants_information(state) else ()
        else:
            state, fit = self._refitted(state)
            pearson = min(1e300, state.pearson * state.audit.pearson_ratio(fit.x, self.problem))
            state = self._scored(replace(state, pearson=pearson), state.kept)
            x, notices = fit.x, self._doubts(state, fit, null_loss)
            if (disorder := self._disorder(state, fit, bool(notices))) is _UNSURE:
                notices += (_UNSURE,)
            elif disorder is not None:
                return Solution(
                    fit.x, degrees_of_freedom=state.rows, unsettled=True, warnings=(disorder,)
                )
        freedom, dispersion = state.rows - fit.root.shape[-1], self._dispersion(state, fit)
        hessian = state.observed[0] if state.observed else state.factor
        curved = (
            self._linear.solve(hessian, self.problem.ridge_penalty()) if state.observed else fit
        )
        of_numbers = not self.problem.family.has_classes
        covariance = _covariance(fit, dispersion)
        exact = search.found and not notices
        return Solution(
            x,
            covariance,
            covariance.variances(),
            degrees_of_freedom=freedom,
            rank=fit.data_rank,
            aliased=fit.aliased,
            unsettled=bool(notices),
            warnings=notices if search.found else (_APPROXIMATE, *notices),
            inference="normal" if exact and not self.problem.ridge else None,
            loss=search.loss if search.found else None,
            null_loss=null_loss or None,
            bread=self._linear.bread(curved, hessian),
            dispersion=dispersion if of_numbers else None,
            pearson=state.pearson if of_numbers else None,
            unshrunk=once(partial(self._unshrunk, x, state.factor, dispersion)),
            units=partial(state.scales.deviations, self.problem.intercept),
        )

    def _dispersion(self, state: GaussNewtonState, fit: LeastSquares) -> float:
        if (known := self.problem.smooth.dispersion) is not None:
            return known
        freedom = state.rows - fit.root.shape[-1]
        return state.pearson / freedom if freedom > 0 else np.inf

    def _disorder(self, state: GaussNewtonState, fit: LeastSquares, doubted: bool) -> Notice | None:
        """Return a warning if the order of a stream's rows has spoiled its estimate, or may have.

        Separated classes move the estimate too, so if they are `doubted` the audit says nothing.
        """
        has_classes = self.problem.family.has_classes
        if state.before.rows and state.mixing.failed:
            return _UNMIXED
        if has_classes and doubted:
            return None
        verdict = state.audit.verdict(fit, self._dispersion(state, fit), self.problem)
        if verdict == "biased":
            return _UNMIXED if has_classes else _DRIFTED
        return _UNSURE if verdict == "unsure" else None

    def _unshrunk(self, x: Floats, factor: Factor, dispersion: float) -> Floats | None:
        if not self.problem.ridge:
            return None
        fit = self._linear.solve(factor, penalty := VANISHING_RIDGE * self.problem.ridge_penalty())
        return errors_without_ridge(x, fit, penalty, np.full(1, dispersion))

    def _doubts(
        self, state: GaussNewtonState, fit: LeastSquares, null_loss: float
    ) -> tuple[Notice, ...]:
        """Signs of separation that can be had without a second look at the rows."""
        if state.lacks_a_second_class:
            return (Notice("Only one class has been seen, which is complete separation."),)
        if self._has_only_zeros(state):
            return (Notice("Every target has been 0, which is complete separation."),)
        if state.first_step:
            return (_UNFINISHED,)
        if self.problem.ridge:
            return ()
        with np.errstate(invalid="ignore"):
            leaning = self._prior(state) * _covariance(fit).variances().max(axis=1)
        # Along a separated indicator, stale curvature makes the variance fall as 1/√rows.
        indicators = state.scales.ranges(self.problem.intercept) == 1
        runaway = indicators & (np.abs(fit.x).max(axis=1) > 4)
        leaning[runaway] *= np.sqrt(max(1.0, state.rows / self._rows_kept))
        if len(weak := np.flatnonzero(leaning > 0.01)):
            text = (
                "Possible separation, or nearly collinear columns: the rows so far barely bound "
                "the coefficients of {terms}."
            )
            return (Notice(text, tuple(weak.tolist())),)
        if state.recent_loss * state.counts.sum() < 0.1 * null_loss * state.recent_weight:
            return (
                Notice("Possible separation: the classes are told apart almost without error."),
            )
        return ()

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
            search=Search.start(self.problem),
        )

    def state_bytes(self) -> int:
        vectors = 8 * (self.problem.terms + 1) * (6 + 6 * self.problem.targets)
        factors = 2 if self.problem.smooth.is_canonical else 3
        return (
            factors * self.factor_bytes()
            + vectors
            + 16 * self._most_kept * (self.problem.width + 1)
            + Audit.most_bytes(self.problem)
        )


def _covariance(fit: LeastSquares, dispersion: float = 1.0) -> Covariance:
    return Covariance(fit.root, np.full(len(fit.root), dispersion))


def _score_variances(rows: Batch, roots: Floats, intercept: bool) -> Floats:
    """Return each row's aᵀMa, summed over the classes; of a wide M, by a few random directions."""
    root = np.concatenate(list(roots), axis=1)
    if root.shape[1] > _DIRECTIONS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _DIRECTIONS))
        root = root @ signs / np.sqrt(_DIRECTIONS)
    with np.errstate(over="ignore", invalid="ignore"):
        variances: Floats = np.nan_to_num((rows.times(root, intercept) ** 2).sum(axis=1))
    return variances
