"""Logistic and multinomial regression by Kalman SGD on Gauss-Newton subproblems (Patel, §7.3).

The first rows are kept and fitted together. After them, each row is linearised at the current
point and added to a factor. Once tr(M) falls below a threshold, that subproblem is solved well
enough: the point moves to its solution and the threshold shrinks. On a stream that is all, and the
answer is approximate. On a stored source, damped Newton steps on full passes then finish at the
maximum-likelihood estimate, so there a subproblem's rows may as well be linearised by workers.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import ClassVar

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.factor import Factor
from rowfit.solvers.least_squares import LeastSquares
from rowfit.solvers.linearised import Linearised
from rowfit.solvers.losses import SMOOTH
from rowfit.solvers.mixing import Mixing, class_sums
from rowfit.solvers.newton_passes import Pass, Search, Totals
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Branching
from rowfit.solvers.solution import Covariance, Notice, Solution

# Until a full pass takes over, a column's whole range may move the log-odds by about this much.
_PRIOR_SPREAD = 15.0
_STREAM_REACH = 50.0
_KEPT_BYTES = 16 << 20
_NEVER = 2**61

_APPROXIMATE = Notice(
    "Approximate: each row was used once, at the estimate of its time. A fit from one stored "
    "source into an empty model ends at the exact maximum-likelihood estimate."
)
_UNMIXED = Notice(
    "Do not trust this estimate: the share of the classes changed sharply as the rows came, as "
    "when they are sorted, and one pass cannot make up for that. Send the rows to a new model in "
    "random order, or fit them as a job or with `rowfit fit`, which is exact in any order."
)


@dataclass(frozen=True)
class GaussNewtonState:
    rows: int
    counts: Floats
    """The summed weight of each class."""
    low: Floats
    high: Floats
    kept: Batch
    """The first rows, until there are enough of them."""
    point: Floats
    factor: Factor
    threshold: float
    moved_at: int
    next_check: int
    """0 while the first rows are being kept."""
    recent_loss: float
    recent_weight: float
    mixing: Mixing
    search: Search


@dataclass(frozen=True)
class GaussNewton(Branching[GaussNewtonState]):
    shrink: float

    shuffles: ClassVar[bool] = True

    @cached_property
    def _linear(self) -> Linearised:
        return Linearised(self.problem)

    @property
    def side(self) -> int:
        return self._linear.inner.width

    @property
    def _rows_kept(self) -> int:
        return max(256, min(max(2000, 20 * self.side), _KEPT_BYTES // (8 * self.problem.width)))

    def start(self) -> GaussNewtonState:
        problem = self.problem
        return GaussNewtonState(
            rows=0,
            counts=np.zeros(max(2, problem.targets)),
            low=np.zeros(problem.features),
            high=np.zeros(problem.features),
            kept=Batch.empty(problem.features, problem.targets),
            point=problem.starting_point(None),
            factor=self._linear.empty(),
            threshold=0.0,
            moved_at=0,
            next_check=0,
            recent_loss=0.0,
            recent_weight=0.0,
            mixing=Mixing.start(max(2, problem.targets)),
            search=Search.start(problem),
        )

    def update(self, state: GaussNewtonState, batch: Batch) -> GaussNewtonState:
        state = replace(state, search=Search.start(self.problem))
        while len(batch):
            room = max(1, (state.next_check or self._rows_kept) - state.rows)
            part, batch = batch[:room], batch[room:]
            state = self._counted(state, part)
            if state.next_check:
                scores = part.times(state.point, self.problem.intercept)
                state = replace(
                    state,
                    factor=self._linear.add(state.factor, part, scores, _STREAM_REACH),
                    recent_loss=state.recent_loss + SMOOTH[self.problem.loss].total(scores, part),
                    recent_weight=state.recent_weight + part.weight,
                )
            else:
                state = replace(state, kept=Batch.join([state.kept, part]))
            if len(part) == room:
                state = self._checked(state if state.next_check else self._fit_kept(state))
        return state

    def branch(self, state: GaussNewtonState) -> GaussNewtonState | None:
        if state.rows < 4 * self._rows_kept or state.counts.min() <= 0:
            return None
        return replace(self.start(), point=state.point, next_check=_NEVER)

    def rejoin(self, state: GaussNewtonState, branch: GaussNewtonState) -> GaussNewtonState:
        state = replace(
            state,
            rows=state.rows + branch.rows,
            counts=state.counts + branch.counts,
            low=np.minimum(state.low, branch.low),
            high=np.maximum(state.high, branch.high),
            factor=state.factor.merge(branch.factor),
            recent_loss=state.recent_loss + branch.recent_loss,
            recent_weight=state.recent_weight + branch.recent_weight,
            mixing=state.mixing.added(branch.mixing.rows[0]),
            search=Search.start(self.problem),
        )
        return self._checked(state) if state.rows >= state.next_check else state

    def loss(self, branch: GaussNewtonState) -> tuple[float, float]:
        return branch.recent_loss, branch.recent_weight

    def _counted(self, state: GaussNewtonState, part: Batch) -> GaussNewtonState:
        low, high = (
            ends if isinstance(ends, np.ndarray) else ends.toarray().ravel()
            for ends in (part.A.min(axis=0), part.A.max(axis=0))
        )
        if state.rows:
            low, high = np.minimum(low, state.low), np.maximum(high, state.high)
        return replace(
            state,
            rows=state.rows + len(part),
            counts=state.counts + class_sums(part, part.weights),
            low=low,
            high=high,
            mixing=state.mixing.added(class_sums(part, None)),
        )

    def _ranges(self, state: GaussNewtonState) -> Floats:
        """How far each term varies; for a constant one, its size."""
        ranges = np.where(state.high > state.low, state.high - state.low, np.abs(state.high))
        return np.concatenate([np.ones(int(self.problem.intercept)), ranges])

    def _prior(self, state: GaussNewtonState) -> Floats:
        """A weak penalty that keeps early estimates finite, whatever the units of the columns."""
        prior: Floats = (self._ranges(state) / _PRIOR_SPREAD) ** 2 * state.counts.sum() / state.rows
        if (state.counts > 0).all():
            prior[: self.problem.intercept] = 0.0
            prior[self.problem.intercept :][state.high == state.low] = 0.0
        return prior

    def _solve(self, state: GaussNewtonState) -> LeastSquares:
        return self._linear.solve(state.factor, self._prior(state) + self.problem.ridge_penalty())

    def _fit_kept(self, state: GaussNewtonState) -> GaussNewtonState:
        penalty = self._prior(state) + self.problem.ridge_penalty()
        search = Search.start(self.problem)
        while not search.ended:
            totals = Pass(self._linear, search.trial, search.best).over(state.kept)
            search = search.after(totals, self._linear, penalty, tolerance=1e-12)
            if search.improved:
                state = replace(state, point=search.best, factor=totals.factor)
        return replace(
            state, kept=state.kept[:0], recent_loss=search.loss, recent_weight=state.kept.weight
        )

    def _checked(self, state: GaussNewtonState) -> GaussNewtonState:
        fit = self._solve(state)
        trace = min(1e300, float(np.nan_to_num(_covariance(fit).variances()).sum()))
        following = state.rows + max(64, state.rows // 12)
        state = replace(state, next_check=following, mixing=state.mixing.closed())
        # A rare level can hold the trace up for ever, so enough rows end a subproblem too.
        if trace > state.threshold and state.rows < self.shrink**2 * state.moved_at:
            return state
        return replace(
            state,
            point=fit.x if np.isfinite(fit.x).all() else state.point,
            threshold=trace / self.shrink,
            moved_at=state.rows,
            recent_loss=state.recent_loss / 2,
            recent_weight=state.recent_weight / 2,
        )

    def sweep(self, state: GaussNewtonState) -> Pass | None:
        if state.search.ended or (state.counts > 0).sum() < 2:
            return None
        if state.search.passes:
            return Pass(self._linear, state.search.trial, state.search.best)
        x = self.solution(state).x
        return Pass(self._linear, x, x)

    def swept(self, state: GaussNewtonState, total: Totals) -> GaussNewtonState:
        search = state.search if state.search.passes else Search.start(self.problem, total.x)
        search = search.after(total, self._linear, self.problem.ridge_penalty(), tolerance=1e-20)
        state = replace(state, search=search)
        if not search.improved:
            return state
        # Rows that come later go on from here.
        return replace(
            state,
            kept=state.kept[:0],
            point=search.best,
            factor=total.factor,
            moved_at=state.rows,
            next_check=state.rows + 64,
            recent_loss=search.loss,
            recent_weight=float(state.counts.sum()),
            mixing=replace(state.mixing.closed(), failed=False),
        )

    def solution(self, state: GaussNewtonState) -> Solution:
        if not state.rows:
            return Solution(state.point)
        search, shares = state.search, state.counts[state.counts > 0]
        null_loss = float(-shares @ np.log(shares / shares.sum()))
        if search.found:
            fit = self._linear.solve(state.factor, self.problem.ridge_penalty())
            x, notices = search.best, search.notices(fit.x, self._ranges(state))
        else:
            state = state if state.next_check else self._fit_kept(state)
            fit = self._solve(state)
            if state.mixing.closed().failed:
                return Solution(fit.x, unsettled=True, warnings=(_UNMIXED,))
            x, notices = fit.x, self._doubts(state, fit, null_loss)
        covariance = _covariance(fit)
        exact = search.found and not notices
        return Solution(
            x,
            covariance,
            covariance.variances(),
            degrees_of_freedom=state.rows - fit.root.shape[-1],
            rank=fit.data_rank,
            aliased=fit.aliased,
            unsettled=bool(notices),
            warnings=notices if search.found else (_APPROXIMATE, *notices),
            inference="normal" if exact and not self.problem.ridge else None,
            loss=search.loss if search.found else None,
            null_loss=null_loss,
        )

    def _doubts(
        self, state: GaussNewtonState, fit: LeastSquares, null_loss: float
    ) -> tuple[Notice, ...]:
        """Signs of separation that can be had without a second look at the rows."""
        if (state.counts > 0).sum() < 2:
            return (Notice("Only one class has been seen, which is complete separation."),)
        if self.problem.ridge:
            return ()
        with np.errstate(invalid="ignore"):
            leaning = self._prior(state) * _covariance(fit).variances().max(axis=1)
        # Along a separated indicator, stale curvature makes the variance fall as 1/√rows.
        runaway = (self._ranges(state) == 1) & (np.abs(fit.x).max(axis=1) > 4)
        leaning[runaway] *= np.sqrt(max(1.0, state.rows / self._rows_kept))
        if len(weak := np.flatnonzero(leaning > 0.01)):
            text = "Possible separation: the rows so far barely bound the coefficients of {terms}."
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
        # A column that is not a copy of an old one is a level's indicator.
        copied = abs(change.basis).sum(axis=0)[change.intercept :] == 1
        low, high = change.features(np.vstack([state.low, state.high]), 0.0)
        return replace(
            state,
            counts=by_class[0],
            mixing=replace(state.mixing, rows=by_class[1:]),
            low=np.where(copied, low, 0.0),
            high=np.where(copied, high, 1.0),
            kept=change.batch(state.kept),
            point=change.coefficients(state.point),
            factor=self._linear.recode(state.factor, change),
            search=Search.start(self.problem),
        )

    def state_bytes(self) -> int:
        vectors = 8 * (self.problem.terms + 1) * (4 + 6 * self.problem.targets)
        return self.factor_bytes() + vectors + 16 * self._rows_kept * (self.problem.width + 1)


def _covariance(fit: LeastSquares) -> Covariance:
    return Covariance(fit.root, np.ones(len(fit.root)))
