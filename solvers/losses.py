"""Losses as functions of the scores η = Ax, one row of η and of b per observation."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar

import numpy as np
import scipy

from rowfit.core.batch import Batch, Floats


class Loss(ABC):
    @abstractmethod
    def values(self, scores: Floats, b: Floats) -> Floats:
        """Each row's loss."""

    def total(self, scores: Floats, batch: Batch) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            values = self.values(scores, batch.b)
            return float(values.sum() if batch.weights is None else values @ batch.weights)


class Smooth(Loss):
    curvature: ClassVar[float]
    """A bound on the second derivative."""

    @abstractmethod
    def slope(self, scores: Floats, b: Floats) -> Floats:
        """The gradient with respect to the scores."""

    @abstractmethod
    def bend(self, scores: Floats, direction: Floats) -> Floats:
        """The Hessian with respect to the scores, times `direction`."""


class Squared(Smooth):
    """½‖η − b‖². Twice this is what a user sees as the squared loss."""

    curvature = 1.0

    def values(self, scores: Floats, b: Floats) -> Floats:
        values: Floats = ((scores - b) ** 2).sum(axis=1) / 2
        return values

    def slope(self, scores: Floats, b: Floats) -> Floats:
        return scores - b

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        return direction


class Classes(Smooth):
    @abstractmethod
    def probabilities(self, scores: Floats) -> Floats:
        """rows × classes."""


class Logistic(Classes):
    """b is 1 for the second class and 0 for the first."""

    curvature = 0.25

    def probabilities(self, scores: Floats) -> Floats:
        return np.column_stack([scipy.special.expit(-scores), scipy.special.expit(scores)])

    def values(self, scores: Floats, b: Floats) -> Floats:
        z = ((1 - 2 * b) * scores)[:, 0]
        values: Floats = np.maximum(z, 0.0) + np.log1p(np.exp(-np.abs(z)))  # logaddexp is slower
        return values

    def slope(self, scores: Floats, b: Floats) -> Floats:
        sign = 1 - 2 * b  # this form keeps the digits of a tiny residual
        return sign * scipy.special.expit(sign * scores)

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        bent: Floats = scipy.special.expit(scores) * scipy.special.expit(-scores) * direction
        return bent


class Multinomial(Classes):
    """b has a 1 in the column of the row's class."""

    curvature = 0.5

    def probabilities(self, scores: Floats) -> Floats:
        powers = np.exp(scores - scores.max(axis=1, keepdims=True))
        shares: Floats = powers / powers.sum(axis=1, keepdims=True)
        return shares

    def values(self, scores: Floats, b: Floats) -> Floats:
        shifted = scores - scores.max(axis=1, keepdims=True)
        values: Floats = np.log(np.exp(shifted).sum(axis=1)) - (shifted * b).sum(axis=1)
        return values

    def slope(self, scores: Floats, b: Floats) -> Floats:
        return self.probabilities(scores) - b

    def bend(self, scores: Floats, direction: Floats) -> Floats:
        p = self.probabilities(scores)
        bent: Floats = p * (direction - (p * direction).sum(axis=1, keepdims=True))
        return bent


class Hinge(Loss):
    def values(self, scores: Floats, b: Floats) -> Floats:
        values: Floats = np.maximum(0.0, 1 - (2 * b - 1) * scores)[:, 0]
        return values


class Mistakes(Loss):
    """1 for a row whose class does not score highest."""

    def values(self, scores: Floats, b: Floats) -> Floats:
        values: Floats = 1.0 * (scores.argmax(axis=1) != b.argmax(axis=1))
        return values


SMOOTH: dict[str, Smooth] = {
    "squared": Squared(),
    "logistic": Logistic(),
    "multinomial": Multinomial(),
}
LOSSES: dict[str, Loss] = {**SMOOTH, "hinge": Hinge(), "classes": Mistakes()}
