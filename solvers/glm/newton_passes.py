"""Damped Newton steps for a smooth family, each from one pass over all rows."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.glm.linearised import Linearised
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import SummingPass
from rowfit.solvers.solution import Notice

MAX_PASSES = 100
_REACH = 1e8
# While steps gain this much, a rare level that lands on the wrong side must not be thrown far.
_ROUGH_GAIN, _ROUGH_REACH = 1e-3, 8.0
# Steps that move some score this far and gain nothing are walking off along a separation, if their
# gains shrink by a steady factor. Towards a maximum, each gain is about the square of the last.
_SEPARATING_MOVE = 0.3
_NO_GAIN = 1e-11
_STEADY = 0.05
# Each such step gains 1/e of the last. Longer ones get to the verdict in fewer passes.
_WALKING_GAIN, _STRIDE = 1e-6, 2.5
_SETTLED_GAIN = 1e-20


@dataclass(frozen=True)
class Totals:
    x: Floats
    factor: Factor
    loss: float
    loss_at_start: float
    weight: float
    move: float
    """The largest change of any score since the last accepted x."""
    pearson: float = 0.0
    unfitted: bool = False
    """Under a log link: whether the score of a target above 0 has moved far. It is no zero that
    is being separated, but a row too light to show in the loss."""


@dataclass(frozen=True)
class NewtonPass(SummingPass[Totals]):
    linear: Linearised
    x: Floats
    previous: Floats
    rough: bool = False
    observed: bool = True

    def over(self, batch: Batch) -> Totals:
        problem = self.linear.problem
        scores, move = batch.scores_and_move(self.x, self.previous, problem.intercept)
        factor, at_start = self.linear.empty(), problem.smooth.total_at_start(batch)
        if not (scores.max() < problem.smooth.largest_score and scores.min() > -1e100):
            return Totals(self.x, factor, np.inf, at_start, batch.weight, 0.0)
        reach = _ROUGH_REACH if self.rough else _REACH
        observed = self.observed and not problem.smooth.is_canonical
        factor = self.linear.add(factor, batch, scores, reach, observed)
        loss, pearson = problem.smooth.total(scores, batch), problem.smooth.pearson(scores, batch)
        unfitted = problem.smooth.has_log_link and move > _SEPARATING_MOVE
        if unfitted:
            moves = np.abs(batch.times(self.x - self.previous, problem.intercept))
            unfitted = bool(moves.max(where=batch.b > 0, initial=0.0) > _SEPARATING_MOVE)
        return Totals(self.x, factor, loss, at_start, batch.weight, move, pearson, unfitted)

    def combine(self, first: Totals, second: Totals) -> Totals:
        return Totals(
            self.x,
            first.factor.merge(second.factor),
            first.loss + second.loss,
            first.loss_at_start + second.loss_at_start,
            first.weight + second.weight,
            max(first.move, second.move),
            min(1e300, first.pearson + second.pearson),
            first.unfitted or second.unfitted,
        )


@dataclass(frozen=True)
class Search(Stored, name="newton_search"):
    trial: Floats
    """Where the next pass looks."""
    best: Floats
    loss: float = 0.0
    gain: float = 0.0
    """Per row, what the step from `best` promises."""
    passes: int = 0
    found: bool = False
    """Whether any pass has been accepted, so that `best` and `loss` mean something."""
    improved: bool = False
    """Whether the latest one was."""
    settled: bool = False
    separated: bool = False

    @staticmethod
    def start(problem: Problem, x: Floats | None = None) -> Search:
        zeros = problem.starting_point(None)
        return Search(zeros if x is None else x, zeros)

    @property
    def ended(self) -> bool:
        return self.settled or self.passes >= MAX_PASSES

    @property
    def rough(self) -> bool:
        """Whether the next pass should lend curvature to mistakes. It cannot then be the last."""
        return self.gain > _ROUGH_GAIN

    def after(self, totals: Totals, linear: Linearised, penalty: Floats) -> Search:
        """Take in a pass at `trial`."""

        def penalised(x: Floats) -> float:
            return float(penalty @ (x**2).sum(axis=1))

        x, following = self.trial, replace(self, passes=self.passes + 1, improved=False)
        to_beat = self.loss + penalised(self.best) / 2 if self.found else totals.loss_at_start
        if not totals.loss + penalised(x) / 2 <= to_beat * (1 + 1e-12):
            return replace(following, trial=self.best + (x - self.best) / 4 * self.found)
        target = linear.solve(totals.factor, penalty).x
        unit = totals.factor.weight if linear.problem.smooth.has_log_link else totals.weight
        gain = (linear.bend(totals.factor, target - x) + penalised(target - x)) / 2 / unit
        far = self.found and totals.move > _SEPARATING_MOVE and not totals.unfitted
        steady = far and _STEADY * self.gain < gain and not penalty.any()
        separated = bool(steady and gain < _NO_GAIN)
        if steady and 10 * _NO_GAIN < gain < min(_WALKING_GAIN, self.gain / 2):
            target = x + _STRIDE * (target - x)
        # The last test ends a search whose steps are down to rounding error.
        ended = gain < _SETTLED_GAIN or separated or (self.found and totals.move < 1e-7)
        return replace(
            following,
            trial=target if np.isfinite(target).all() else x,
            best=x,
            loss=totals.loss,
            gain=min(1e300, gain) if gain >= 0 else 1e300,
            found=True,
            improved=True,
            settled=bool(ended and not (self.rough or totals.unfitted)),
            separated=separated,
        )

    def notices(self, target: Floats, ranges: Floats, separation: str) -> tuple[Notice, ...]:
        """What is wrong with `best` as the maximum-likelihood estimate, if anything."""
        if self.separated:
            moves = np.abs(target - self.best).max(axis=1) * ranges
            text = (
                f"Separation: {separation}, so the likelihood has no maximum and those "
                "coefficients would grow for ever. Set ridge above 0."
            )
            return (Notice(text, tuple(np.flatnonzero(moves > 0.01 * moves.max()).tolist())),)
        if not self.settled:
            return (Notice("The maximum of the likelihood was not reached in the passes made."),)
        return ()
