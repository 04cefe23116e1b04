"""Poisson regression with absorbed effects: each pass is one weighted least-squares step.

The learning pass is the first step, from the counts themselves. A level whose counts are all zero
has the effect −∞, and its rows say nothing of the rest, so later passes leave them out.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.spellings import Spellings
from rowfit.core.stored import Stored
from rowfit.solvers.accumulators.keyed import Keyed, levels_of, summed_by
from rowfit.solvers.accumulators.level_sums import WEIGHT, LevelSums
from rowfit.solvers.effects.linear import Absorbing
from rowfit.solvers.effects.within import FittedEffects, within
from rowfit.solvers.linalg.least_squares import plain_fit
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import SummingPass, Traits
from rowfit.solvers.solution import Bread, Covariance, Notice, Solution

_MOST_PASSES = 100
_REACH, _ROUGH_REACH = 1e12, 10.0
_SETTLED_MOVE, _SEPARATING_MOVE, _NO_GAIN = 1e-5, 0.3, 1e-11

_STORED_ONLY = (
    "Poisson with absorbed effects reads its rows several times; fit one stored source or frame "
    "into an empty model"
)


@dataclass(frozen=True, eq=False)
class Point(Stored, name="effects_point"):
    x: Floats
    effects: tuple[Floats, ...]
    """In the order of the state's `counts`."""

    def toward(self, other: Point, share: float) -> Point:
        both = zip((self.x, *self.effects), (other.x, *other.effects), strict=True)
        x, *effects = (mine + share * (theirs - mine) for mine, theirs in both)
        return Point(x, tuple(effects))

    def scores(self, batch: Batch, places: list[Ints]) -> Floats:
        total: Floats = reduce(np.add, map(np.take, self.effects, places))
        return batch.scores(self.x, False) + total[:, None]


@dataclass(frozen=True, eq=False)
class PoissonState(Stored, name="absorbed_poisson"):
    rows: int
    counts: tuple[Keyed, ...]
    """Σ w·b by level."""
    spellings: Spellings
    sums: LevelSums
    """Of the step from `best`; before any pass is accepted, of the first step."""
    best: Point
    trial: Point
    passes: int = 0
    found: bool = False
    loss: float = 0.0
    pearson: float = 0.0
    move: float = 1e9
    """The most that a score changed on the way to `best`."""
    settled: bool = False
    separated: bool = False

    def validated(self) -> PoissonState:
        sizes = list(map(len, self.counts))
        for point in [self.trial] * (self.passes > 0) + [self.best] * self.found:
            if list(map(len, point.effects)) != sizes:
                raise ValueError("effects")
        return self


@dataclass(frozen=True)
class _Totals:
    sums: LevelSums
    loss: float = 0.0
    pearson: float = 0.0
    move: float = 0.0
    count_move: float = 0.0
    """Among the rows whose count is not 0. Only zeros can be separated."""


@dataclass(frozen=True)
class _Step(SummingPass[_Totals]):
    problem: Problem
    counts: tuple[Keyed, ...]
    point: Point
    previous: Point | None = None
    reach: float = _REACH

    def _places(self, batch: Batch) -> list[Ints]:
        return list(
            map(Keyed.places, self.counts, [batch] * len(self.counts), self.problem.effects)
        )

    def residuals(self, batch: Batch) -> Floats:
        return -self.problem.smooth.slope(self.point.scores(batch, self._places(batch)), batch.b)

    def over(self, batch: Batch) -> _Totals:
        places, family = self._places(batch), self.problem.smooth
        used = np.logical_and.reduce(
            [own.values[at, 0] > 0 for own, at in zip(self.counts, places, strict=True)]
        )
        if not used.all():
            batch, places = batch[used], [at[used] for at in places]
        scores = self.point.scores(batch, places)
        if not (len(batch) and scores.max() < family.largest_score):
            return _Totals(LevelSums.none(self.problem), np.inf if len(batch) else 0.0)
        before = scores + 1e9 if self.previous is None else self.previous.scores(batch, places)
        sums = _linearised(replace(batch, spellings=None), scores, self.reach, self.problem)
        moves = np.abs(scores - before)
        most = float(moves.max()), float(moves.max(where=batch.b > 0, initial=0.0))
        return _Totals(sums, family.total(scores, batch), family.pearson(scores, batch), *most)

    def combine(self, first: _Totals, second: _Totals) -> _Totals:
        return _Totals(
            first.sums.merge(second.sums),
            first.loss + second.loss,
            first.pearson + second.pearson,
            max(first.move, second.move),
            max(first.count_move, second.count_move),
        )


def _linearised(batch: Batch, scores: Floats, reach: float, problem: Problem) -> LevelSums:
    return LevelSums.of(problem.smooth.working_rows(batch, scores, reach), problem)


class AbsorbedPoisson(Absorbing[PoissonState]):
    own_traits = Traits(takes_codes=True, merges=True, needs_estimate=True, takes_any_link=True)

    def _learned(
        self, rows: int, counts: tuple[Keyed, ...], names: Spellings, sums: LevelSums
    ) -> PoissonState:
        nowhere = Point(self.problem.starting_point(None), (np.empty(0),) * len(counts))
        return PoissonState(rows, counts, names, sums, nowhere, nowhere)

    def start(self) -> PoissonState:
        counts = tuple(Keyed.none(len(columns), 1) for columns in self.problem.effects)
        return self._learned(0, counts, Spellings.none(), LevelSums.none(self.problem))

    def update(self, state: PoissonState, batch: Batch) -> PoissonState:
        if not len(batch):
            return state
        b = batch.b[:, 0] if batch.weights is None else batch.b[:, 0] * batch.weights
        found = (levels_of(batch, columns) for columns in self.problem.effects)
        counts = tuple(Keyed.of(keys, summed_by(of_row, b)[:, None]) for keys, of_row in found)
        scores = self.problem.smooth.first_scores(batch)
        sums = _linearised(replace(batch, spellings=None), scores, _REACH, self.problem)
        names = batch.spellings or Spellings.none()
        return self.merge(state, self._learned(len(batch), counts, names, sums))

    def merge(self, state: PoissonState, part: PoissonState) -> PoissonState:
        if not (state.rows and part.rows):
            return state if state.rows else part
        counts = tuple(both for both, _ in map(Keyed.merged_at, state.counts, part.counts))
        names, sums = state.spellings.joined(part.spellings), state.sums.merge(part.sums)
        return self._learned(state.rows + part.rows, counts, names, sums)

    def recode(self, state: PoissonState, change: Recode) -> PoissonState:
        return self._learned(state.rows, state.counts, state.spellings, state.sums.recode(change))

    def sums(self, state: PoissonState) -> LevelSums:
        return state.sums

    def grown_bytes(self, state: PoissonState) -> int:
        return state.sums.nbytes + state.spellings.nbytes + 2 * sum(c.nbytes for c in state.counts)

    def residuals(self, state: PoissonState) -> Callable[[Batch], Floats]:
        return _Step(self.problem, state.counts, state.best).residuals

    def stream_refusal(self, state: PoissonState) -> str | None:
        return None if state.found else _STORED_ONLY

    def _by_counts(self, state: PoissonState, values: list[Floats], fill: float) -> list[Floats]:
        """Return what is known of the levels in `sums`, in the order of `counts`."""
        places = map(Keyed.find, state.sums.levels, (own.keys for own in state.counts))
        return [np.append(own, fill)[at] for own, at in zip(values, places, strict=True)]

    def _stepped(self, state: PoissonState) -> Point:
        """Return the point after Newton's step, with a longer step for levels fitted far too high.

        Where a level's counts are r times their fitted sum, Newton's step moves its scores by
        r − 1, and the right move is log r. A level of tiny counts would take dozens of passes.
        """
        left = within(state.sums, self.problem)
        x = plain_fit(left.factor, self.problem).x
        effects = self._by_counts(state, left.effects(x), 0.0)
        fitted = self._by_counts(state, [own.values[:, WEIGHT] for own in state.sums.levels], 1.0)
        finest = int(np.argmax(list(map(len, effects))))
        ratios = state.counts[finest].values[:, 0] / fitted[finest]
        ratios = np.where((ratios > 0) & (ratios < 1), ratios, 1.0)
        effects[finest] += np.log(ratios) - (ratios - 1)
        return Point(x, tuple(effects))

    def next_pass(self, state: PoissonState) -> _Step | None:
        if state.settled or state.passes >= _MOST_PASSES or not state.counts[0].values.any():
            return None
        trial = state.trial if state.passes else self._stepped(state)
        reach = _ROUGH_REACH if state.move > 1.5 else _REACH
        return _Step(self.problem, state.counts, trial, state.best if state.found else None, reach)

    def after_pass(self, state: PoissonState, total: _Totals) -> PoissonState:
        trial = state.trial if state.passes else self._stepped(state)
        after = replace(state, passes=state.passes + 1)
        if not total.loss <= (state.loss * (1 + 1e-12) + 1e-300 if state.found else 1e300):
            zeros = Point(0 * trial.x, tuple(0 * own for own in trial.effects))
            return replace(after, trial=(state.best if state.found else zeros).toward(trial, 0.25))
        idle = state.found and state.loss - total.loss < _NO_GAIN * total.sums.factor.weight
        idle = idle and total.count_move < 100 * _SETTLED_MOVE
        separated = idle and min(state.move, total.move) > _SEPARATING_MOVE
        after = replace(
            after,
            sums=total.sums,
            best=trial,
            found=True,
            loss=total.loss,
            pearson=min(total.pearson, 1e300),
            move=total.move,
            settled=separated or (total.move < _SETTLED_MOVE and state.move <= 1.5),
            separated=separated,
        )
        return replace(after, trial=self._stepped(after))

    def solution(self, state: PoissonState) -> Solution:
        problem = self.problem
        if not state.found:
            zeros = state.rows and not state.counts[0].values.any()
            text = f"There is no estimate yet: {_STORED_ONLY}, with no stop.max_epochs."
            text = "Every count is 0." if zeros else text
            return Solution(problem.starting_point(None), unsettled=True, warnings=(Notice(text),))
        left = within(state.sums, problem)
        fit, freedom = plain_fit(left.factor, problem), left.factor.rows
        if state.best.x[list(fit.aliased)].any():  # it was stored with another level aliased
            state = replace(state, best=self._stepped(state))
        doubts = left.notices + self._doubts(state)
        tables = tuple(
            Keyed.of(own.keys, np.where(own.values > 0, values[:, None], -np.inf))
            for own, values in zip(state.counts, state.best.effects, strict=True)
        )
        places = list(map(Keyed.find, state.sums.levels, (own.keys for own in state.counts)))
        components = [
            (first[places[0]], other[at])
            for at, (first, other) in zip(places[1:], left.components, strict=True)
        ]
        covariance = Covariance(fit.root, np.ones(1))
        return Solution(
            state.best.x,
            covariance,
            covariance.variances(),
            degrees_of_freedom=freedom - fit.rank,
            rank=fit.rank,
            aliased=fit.aliased,
            unsettled=bool(doubts),
            warnings=(doubts or left.remarks(problem.features)) + self._empty_levels(state),
            inference=None if doubts else "normal",
            loss=state.loss,
            bread=Bread(fit.root, None),
            dispersion=1.0,
            pearson=state.pearson,
            effects=FittedEffects(tables, problem.effects, components, state.spellings),
            singletons=left.singletons,
        )

    def _doubts(self, state: PoissonState) -> tuple[Notice, ...]:
        if not state.separated:
            text = "The maximum of the likelihood was not reached in the passes made."
            return () if state.settled else (Notice(text),)
        moves = np.abs(state.trial.x - state.best.x)[:, 0] / (np.abs(state.best.x)[:, 0] + 1e-300)
        terms = tuple(np.flatnonzero(moves > 1e-3).tolist())
        text = (
            f"Separation: {'{terms}' if terms else 'the effects'} can fit some zeros exactly, so "
            "the likelihood has no maximum. Leave out those rows or terms."
        )
        return (Notice(text, terms),)

    def _empty_levels(self, state: PoissonState) -> tuple[Notice, ...]:
        if not (rows := state.rows - state.sums.factor.rows):
            return ()
        text = (
            f"{rows:,} rows lie in absorbed levels whose counts are all 0. Those effects are −∞, "
            "they predict 0, and their rows say nothing of the slopes."
        )
        return (Notice(text),)
