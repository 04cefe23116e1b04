"""Estimate how far a streamed GLM is from the batch answer, from a sample of discarded rows.

Each of those rows is in the factor as a quadratic about the estimate of its time. At today's
estimate x its true gradient differs from that quadratic's. With g the sum of the differences, the
batch answer lies about H⁻¹g from x. In random order that is a fraction of a standard error. If the
rows were sorted or drifted, the estimate has moved far since, and it is many.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.families import Reach
from rowfit.solvers.linalg.least_squares import LeastSquares
from rowfit.solvers.problem import Problem, Recode

_ROWS, _FEWEST_ROWS, _CELLS = 4096, 128, 1 << 17
_GOLDEN = 0.6180339887498949  # its multiples fill [0, 1) evenly, out of step with any period
_ERRORS = 2.0
"""A bias counts once it passes this many standard errors."""
_DRIFT = 6.0
"""In random order the usual row's score has moved by about one standard error, and never this."""


@dataclass(frozen=True)
class Audit(Stored, name="linearisation_audit"):
    """An evenly spread sample of the `count` streamed rows, and how each was linearised.

    It serves to estimate how far a one-pass fit lies from the batch answer.
    """

    count: int
    rows: Batch
    draws: Floats
    """For each row, a number in [0, 1). The sample is the rows with the least."""
    scores: Floats
    reaches: Floats

    @staticmethod
    def start(problem: Problem) -> Audit:
        rows, none = Batch.empty(problem.features, problem.targets), np.empty((0, 1))
        return Audit(0, rows, np.empty(0), none, none)

    @staticmethod
    def most_bytes(problem: Problem) -> int:
        return 16 * _size(problem) * (problem.width + 3)

    def validated(self) -> Audit:
        sizes = {len(self.rows), len(self.draws), len(self.scores), len(self.reaches)}
        if len(sizes) > 1 or len(self.rows) > self.count or not (self.reaches > 0).all():
            raise ValueError("rows")
        return self

    def added(self, rows: Batch, scores: Floats, reach: Reach, problem: Problem) -> Audit:
        """Return the sample with more rows, which were linearised at these scores."""
        if problem.family.target == "classes" or not len(rows):
            return self
        count = self.count + len(rows)
        draws, share = np.arange(self.count, count) * _GOLDEN % 1, _size(problem) / count
        old, new = self.draws < share, draws < share
        return Audit(
            count,
            Batch.join([self.rows[old], rows[new]]),
            np.append(self.draws[old], draws[new]),
            np.vstack([self.scores[old], np.nan_to_num(scores[new])]),
            np.vstack([self.reaches[old], np.broadcast_to(reach, scores.shape)[new]]),
        )

    def pearson_ratio(self, x: Floats, problem: Problem) -> float:
        """Return the sample's Pearson statistic at x, divided by that at its linearisation
        scores."""
        family, rows = problem.smooth, self.rows
        if not (len(rows) and 0 < (counted := family.pearson(self.scores, rows)) < 1e300):
            return 1.0
        return family.pearson(rows.scores(x, problem.intercept), rows) / counted

    def verdict(
        self, fit: LeastSquares, dispersion: float, problem: Problem
    ) -> Literal["near", "biased", "unsure"]:
        """Return "biased" if some coefficient is several standard errors from the batch answer.

        The bias must stand out from the sample's own noise. Return "unsure" if the scores have
        plainly drifted and that noise could hide a bias, and otherwise "near".
        """
        if not len(rows := self.rows):
            return "near"
        family, root, scale = problem.smooth, fit.root[0], self.count / len(rows)
        with np.errstate(all="ignore"):
            scores = rows.scores(fit.x, problem.intercept)
            whitened = rows.times(root, problem.intercept)
            responses, curvatures = family.working(self.scores, rows.b, self.reaches)
            gaps = family.gradient(scores, rows.b) - curvatures * (scores - responses)
            gaps *= 1.0 if rows.weights is None else rows.weights[:, None]
            moves = scale * gaps * (whitened @ root.T)
            bias = np.abs(moves.sum(axis=0))
            noise = np.sqrt(len(rows) * (1 - 1 / scale) * moves.var(axis=0))
            allowed = _ERRORS * np.sqrt(dispersion * (root**2).sum(axis=1))
            score_errors = np.sqrt(dispersion * (whitened**2).sum(axis=1))
            drifted = np.median(np.abs(scores - self.scores)[:, 0] / score_errors) > _DRIFT
            chance = (1 + np.sqrt(2 * np.log(len(bias) + 1))) * noise
            if (bias > np.maximum(allowed, chance)).any():
                return "biased"
            return "unsure" if drifted and (bias + noise > allowed).any() else "near"

    def recode(self, change: Recode) -> Audit:
        sign = 1.0 if change.relabel is None else change.relabel.sign
        return replace(self, rows=change.batch(self.rows), scores=sign * self.scores)


def _size(problem: Problem) -> int:
    return max(_FEWEST_ROWS, min(_ROWS, _CELLS // problem.width))
