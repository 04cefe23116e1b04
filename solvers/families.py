"""Families: what kind of target a model has, and how the scores η = Ax are judged against it.

The spec's `loss` names one. η and b have a row per observation.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, Literal

import numpy as np
import scipy

from rowfit.core.batch import Batch, Floats

Reach = float | Floats
"""One for all rows, or a column of them."""

_LEAST_WEIGHT = 1e-30


@dataclass(frozen=True)
class Family(ABC):
    name: ClassVar[str]
    target: ClassVar[Literal["numbers", "two classes", "classes"]]
    """Two classes reach a solver as one 0/1 column of b. More get a column each."""
    absent: ClassVar[float] = 0.0
    """With a column per class, what b holds for the classes that a row is not in."""
    only_solver: ClassVar[str | None] = None
    is_least_squares: ClassVar[bool] = False

    @property
    def has_classes(self) -> bool:
        """Whether the target is read as labels, even where they are numbers."""
        return self.target != "numbers"

    @abstractmethod
    def losses(self, scores: Floats, b: Floats) -> Floats:
        """Return each row's loss. Where there is a likelihood, it is half the unit deviance."""

    def total(self, scores: Floats, batch: Batch) -> float:
        """Return the weighted sum of the losses, which is what solvers minimise."""
        with np.errstate(over="ignore", invalid="ignore"):
            losses = self.losses(scores, batch.b)
            return float(losses.sum() if batch.weights is None else losses @ batch.weights)

    def deviance(self, scores: Floats, batch: Batch) -> float:
        return 2 * self.total(scores, batch)

    def reported_loss(self, scores: Floats, batch: Batch) -> float:
        """Return the summed loss that a model's history shows."""
        return self.total(scores, batch)

    def mean(self, scores: Floats) -> Floats:
        """Return the expected b: the inverse of the link."""
        return scores

    def probabilities(self, scores: Floats) -> Floats | None:
        """Return rows × classes, or None if the family has no probabilities."""
        return None


class Smooth(Family):
    """A generalised linear model: its loss has two derivatives."""

    curvature: ClassVar[float]
    """A bound on the second derivative."""
    dispersion: ClassVar[float | None] = 1.0
    """None if it is estimated from the residuals."""

    @abstractmethod
    def slope(self, scores: Floats, b: Floats) -> Floats:
        """Return the gradient of each row's loss with respect to its scores."""

    @abstractmethod
    def bend(self, scores: Floats, direction: Floats) -> Floats:
        """Return the expected Hessian with respect to the scores, times `direction`."""

    def working(self, scores: Floats, b: Floats, reach: Reach) -> tuple[Floats, Floats]:
        """Return the working response and weights: the least-squares problem of one Newton step.

        A row pulls its score by at most `reach`. A confident mistake has almost no curvature, so
        its weight is raised; its gradient stays exact.
        """
        slope, bend = self.slope(scores, b), self.bend(scores, np.ones(1))
        weights = np.maximum(np.maximum(bend, np.abs(slope) / reach), _LEAST_WEIGHT)
        return scores - slope / weights, weights

    def total_at_start(self, batch: Batch) -> float:
        """Return the summed loss at x = 0, where Newton's method starts."""
        return self.total(np.zeros(batch.b.shape), batch)


class Squared(Smooth):
    """½‖η − b‖². A target of labels gets a column per class, of 1 and −1."""

    name, target, absent, is_least_squares = "squared", "numbers", -1.0, True
    curvature, dispersion = 1.0, None

    def losses(self, scores: Floats, b: Floats) -> Floats:
        losses: Floats = ((scores - b) ** 2).sum(axis=1) / 2
        return losses

    def reported_loss(self, scores: Floats, batch: Batch) -> float:
        return self.deviance(scores, batch)

    def slope(self, scores: Floats, b: Floats) -> Floats:
        return scores - b

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        return direction


class Logistic(Smooth):
    """b is 1 for the second class and 0 for the first."""

    name, target, curvature = "logistic", "two classes", 0.25

    def mean(self, scores: Floats) -> Floats:
        return scipy.special.expit(scores)

    def probabilities(self, scores: Floats) -> Floats:
        return np.column_stack([self.mean(-scores), self.mean(scores)])

    def losses(self, scores: Floats, b: Floats) -> Floats:
        z = ((1 - 2 * b) * scores)[:, 0]
        losses: Floats = np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))  # logaddexp is slower
        return losses

    def slope(self, scores: Floats, b: Floats) -> Floats:
        sign = 1 - 2 * b  # this form keeps the digits of a tiny residual
        return sign * self.mean(sign * scores)

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        return self.mean(scores) * self.mean(-scores) * direction

    def total_at_start(self, batch: Batch) -> float:
        return batch.weight * float(np.log(2))


class Multinomial(Smooth):
    """b has a 1 in the column of the row's class."""

    name, target, curvature = "multinomial", "classes", 0.5

    def mean(self, scores: Floats) -> Floats:
        powers = np.exp(scores - scores.max(axis=1, keepdims=True))
        shares: Floats = powers / powers.sum(axis=1, keepdims=True)
        return shares

    def probabilities(self, scores: Floats) -> Floats:
        return self.mean(scores)

    def losses(self, scores: Floats, b: Floats) -> Floats:
        shifted = scores - scores.max(axis=1, keepdims=True)
        losses: Floats = np.log(np.exp(shifted).sum(axis=1)) - (shifted * b).sum(axis=1)
        return losses

    def slope(self, scores: Floats, b: Floats) -> Floats:
        return self.mean(scores) - b

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        p = self.mean(scores)
        bent: Floats = p * (direction - (p * direction).sum(axis=1, keepdims=True))
        return bent

    def working(self, scores: Floats, b: Floats, reach: Reach) -> tuple[Floats, Floats]:
        """Return a response and a weight for each row and class."""
        p = self.mean(scores)
        weights = np.maximum(np.maximum(p, b / reach), _LEAST_WEIGHT)
        return scores - (p * scores).sum(axis=1, keepdims=True) + b / weights, weights

    def total_at_start(self, batch: Batch) -> float:
        return batch.weight * float(np.log(batch.b.shape[1]))


class Hinge(Family):
    name, target, only_solver = "hinge", "two classes", "homotopy"

    def losses(self, scores: Floats, b: Floats) -> Floats:
        losses: Floats = np.maximum(0.0, 1 - (2 * b - 1) * scores)[:, 0]
        return losses


class Mistakes(Family):
    """1 for a row whose class does not score highest."""

    name, target, only_solver = "classes", "classes", "scb"

    def losses(self, scores: Floats, b: Floats) -> Floats:
        losses: Floats = 1.0 * (scores.argmax(axis=1) != b.argmax(axis=1))
        return losses


SQUARED = Squared()
FAMILIES: dict[str, Family] = {
    family.name: family for family in (SQUARED, Logistic(), Multinomial(), Hinge(), Mistakes())
}
