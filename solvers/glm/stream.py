"""One pass of a generalised linear model: Kalman SGD on Gauss-Newton subproblems (Patel, §7.3).

Each row is linearised at the current point and added to a factor. Once tr(M) falls below a
threshold, that subproblem is solved well enough: the point moves to its solution and the threshold
shrinks. A row linearised far from its true score would mislead for ever, so the latest rows are
also kept, and are linearised again if they move their own scores much, as a rare class or an
outlier does. Rows with wild features stay among them, since any later step moves their scores. So
do the largest residuals, on which an estimated dispersion rests.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.lazy import lazy
from rowfit.core.stored import Stored
from rowfit.solvers.families import Reach
from rowfit.solvers.glm.audit import Audit
from rowfit.solvers.glm.linearised import Linearised
from rowfit.solvers.glm.mixing import Mixing
from rowfit.solvers.glm.newton import Search
from rowfit.solvers.glm.results import (
    covariance_of,
)
from rowfit.solvers.glm.scales import Scales
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares
from rowfit.solvers.problem import Problem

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
NEVER = 2**61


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
    """Rows that may be linearised again: the latest, and earlier outliers or uncertain ones."""
    before: Factor
    """`factor` without the `kept` rows."""
    search: Search
    next_check: int
    audit: Audit
    """A sample of the rows behind `before`."""
    threshold: float = 0.0
    moved_at: int = 0
    recent_loss: float = 0.0
    recent_weight: float = 0.0
    """With `recent_loss`, a fading sum over the rows that are no longer kept."""
    pearson: float = 0.0
    """The Pearson statistic of the rows that are no longer kept. It does not fade."""
    peak: float = 0.0
    """Under a log link, the largest target."""
    first_step: bool = False
    """Whether some rows were linearised at their own targets, and no pass has followed."""
    observed: tuple[Factor, ...] = ()
    """The true Hessian at the maximum, where that is not the expected one in `factor`."""

    def element(self) -> Factor:
        return Factor.empty(len(self.factor.R))

    def validated(self) -> GaussNewtonState:
        if not self.search.has_points_of(len(self.point)):
            raise ValueError("search")
        return self

    def has_only_zeros(self, problem: Problem) -> bool:
        return problem.smooth.has_log_link and not self.peak

    @property
    def lacks_a_second_class(self) -> bool:
        return bool((self.counts > 0).sum() < min(2, len(self.counts)))


@dataclass(frozen=True)
class Stream:
    """The operations of one-pass fitting: linearise rows, move the point, and commit kept rows."""

    problem: Problem
    shrink: float

    @lazy
    def linear(self) -> Linearised:
        return Linearised(self.problem)

    @property
    def side(self) -> int:
        return self.linear.inner.width

    @property
    def most_kept(self) -> int:
        return max(256, min(max(20_000, 20 * self.side), _KEPT_BYTES // (8 * self.problem.width)))

    @property
    def rows_kept(self) -> int:
        return min(max(2000, 20 * self.side), self.most_kept)

    def added(self, state: GaussNewtonState, factor: Factor, rows: Batch, x: Floats) -> Factor:
        if state.first_step and state.next_check == NEVER:
            return self.linear.add(factor, rows, self.problem.smooth.first_scores(rows), np.inf)
        return self.linear.add(factor, rows, *self.linearisation(state, rows, x))

    def linearisation(
        self, state: GaussNewtonState, rows: Batch, x: Floats
    ) -> tuple[Floats, Reach]:
        """Return the scores at which to linearise these rows, and the working residuals' bound."""
        scores = rows.scores(x, self.problem.intercept)
        if self.problem.smooth.has_log_link:  # a wild row's weight would swamp all others
            return np.minimum(scores, np.log(state.peak or 1.0) + _ABOVE_PEAK), _STREAM_REACH
        # The curvature lent to a mistake far out would hold its wild features' terms in place.
        far = np.minimum(np.abs(scores).max(axis=1, keepdims=True), 1e3) ** 3 / 8
        return scores, np.maximum(_STREAM_REACH, far)

    def _loss_at(self, rows: Batch, x: Floats) -> float:
        return self.problem.smooth.total(rows.scores(x, self.problem.intercept), rows)

    def scored(self, state: GaussNewtonState, rows: Batch) -> GaussNewtonState:
        """Return the state with the loss and Pearson statistic of `rows` at the point added."""
        if state.first_step and state.next_check == NEVER:
            return state
        family, scores = self.problem.smooth, rows.scores(state.point, self.problem.intercept)
        return replace(
            state,
            recent_loss=min(1e300, state.recent_loss + family.total(scores, rows)),
            recent_weight=state.recent_weight + rows.weight,
            pearson=min(1e300, state.pearson + family.pearson(scores, rows)),
        )

    def prior(self, state: GaussNewtonState) -> Floats:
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

    def refitted(self, state: GaussNewtonState) -> tuple[GaussNewtonState, LeastSquares]:
        """Return the state and its fit after damped Newton steps on the kept rows' exact loss.

        The steps end when the next would move no kept row's score by more than `_CLOSE`.
        """
        kept, first = state.kept, not state.before.rows
        state = replace(state, scales=state.scales.measured(kept)) if first else state
        state = self._centred(state) if first and self.problem.intercept else state
        penalty = self.prior(state) + self.problem.ridge_penalty()

        def objective(x: Floats) -> float:
            quadratic = self.linear.value(state.before, x) + float(penalty @ (x**2).sum(axis=1))
            return self._loss_at(kept, x) + quadratic / 2

        for _ in range(_MOST_STEPS):
            fit = self.linear.solve(state.factor, penalty)
            step = fit.x - state.point
            move = np.abs(kept.times(step, self.problem.intercept)).max(initial=0.0)
            if not _CLOSE < move < np.inf:
                break
            here, trials = objective(state.point), (state.point + step / 2**k for k in range(40))
            if (x := next((x for x in trials if objective(x) < here), None)) is None:
                break
            state = replace(state, point=x, factor=self.added(state, state.before, kept, x))
        return state, fit

    def _centred(self, state: GaussNewtonState) -> GaussNewtonState:
        """Return the state with the intercept shifted to fit the kept rows best.

        Under a log link, Newton's steps would cross the target's orders of magnitude one at a time.
        """
        shift = self.problem.smooth.best_shift(state.kept.scores(state.point, True), state.kept)
        if abs(shift) < 1:
            return state
        x = state.point + shift * np.eye(len(state.point), 1)
        return replace(state, point=x, factor=self.added(state, state.before, state.kept, x))

    def checked(self, state: GaussNewtonState) -> GaussNewtonState:
        """Return the state after a periodic check: refit, commit the kept rows if they are many,
        and move the point if the subproblem is solved well enough."""
        state, fit = self.refitted(state)
        trace = min(1e300, float(np.nan_to_num(covariance_of(fit).variances()).sum()))
        # A rare level can hold the trace up for ever, so enough rows end a subproblem too.
        solved = trace <= state.threshold or state.rows >= self.shrink**2 * state.moved_at
        # Until a second class has some rows, the point is too rough to commit any to.
        room = self.rows_kept if np.sort(state.mixing.rows[0])[-2:][0] >= 50 else self.most_kept
        state = self._committed(state, fit) if len(state.kept) >= room else state
        following = state.rows + min(state.rows, room - len(state.kept))
        state = replace(state, next_check=following, mixing=state.mixing.checked())
        if not (solved and state.before.rows):
            return state
        point = fit.x if np.isfinite(fit.x).all() else state.point
        return replace(
            state,
            point=point,
            factor=self.added(state, state.before, state.kept, point)
            if state.kept
            else state.factor,
            threshold=trace / self.shrink,
            moved_at=state.rows,
            recent_loss=state.recent_loss / 2,
            recent_weight=state.recent_weight / 2,
        )

    def _committed(self, state: GaussNewtonState, fit: LeastSquares) -> GaussNewtonState:
        """Return the state with the kept rows linearised for good, in the factor `before`.

        Outliers and the rows with the least certain scores stay kept, to be linearised again.
        """
        kept, first = state.kept, self.problem.intercept
        doubt = _score_variances(kept, fit.root, first)
        wild = np.flatnonzero(doubt > max(_SURE**2, _WILD**2 * np.median(doubt)))
        held = np.zeros(len(kept), np.bool_)
        held[wild[np.argsort(-doubt[wild])[: self.rows_kept // 2]]] = True
        held[self._outliers(state)] = True
        rest, before = kept, state.factor
        if held.any():
            before = self.added(state, state.before, rest := kept[~held], state.point)
        audit = state.audit.added(rest, *self.linearisation(state, rest, state.point), self.problem)
        return replace(self.scored(state, rest), kept=kept[held], before=before, audit=audit)

    def _outliers(self, state: GaussNewtonState) -> Ints:
        """Return the indices of the kept rows whose Pearson terms are far above the mean.

        There are none if the family's dispersion is fixed. A fit of few rows bends toward such a
        row, so its residual there is far too small.
        """
        family, kept = self.problem.smooth, state.kept
        if family.dispersion is not None:
            return np.empty(0, np.int64)
        terms = family.pearson_terms(kept.scores(state.point, self.problem.intercept), kept)
        largest: Ints = np.argsort(-terms)[: self.rows_kept // 8]
        with np.errstate(over="ignore"):
            limit = _OUTLYING * (state.pearson + terms.sum()) / state.rows
        return largest[: np.count_nonzero(terms[largest] > limit)]


def _score_variances(rows: Batch, roots: Floats, intercept: bool) -> Floats:
    """Return each row's aᵀMa, summed over the classes; of a wide M, by a few random directions."""
    root = np.concatenate(list(roots), axis=1)
    if root.shape[1] > _DIRECTIONS:
        signs = np.random.default_rng(0).choice([-1.0, 1.0], (root.shape[1], _DIRECTIONS))
        root = root @ signs / np.sqrt(_DIRECTIONS)
    with np.errstate(over="ignore", invalid="ignore"):
        variances: Floats = np.nan_to_num((rows.times(root, intercept) ** 2).sum(axis=1))
    return variances
