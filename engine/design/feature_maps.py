"""Feature maps: functions of one row, so they apply batch by batch."""

from __future__ import annotations

import itertools
import math
from abc import abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import lru_cache
from typing import Annotated, Literal, Self, TypeAlias

import numpy as np
import scipy
from pydantic import Field, model_validator
from scipy import sparse

from rowfit.core.batch import Floats, Matrix
from rowfit.core.errors import LimitError, SpecError
from rowfit.solvers.seeding import frozen_stream
from rowfit.solvers.settings import Positive, Settings

_MAX_DENSE_INPUTS = 10_000
_MAX_ELM_WEIGHTS = 50_000_000
_Bound = Annotated[float, Field(ge=-1e100, le=1e100)]
_Resolution = Annotated[int, Field(ge=0, le=20)]


class FeatureMap(Settings):
    name: str

    @abstractmethod
    def width(self, inputs: int) -> int: ...

    @abstractmethod
    def names(self, inputs: Sequence[str]) -> list[str]: ...

    @abstractmethod
    def apply(self, A: Matrix, seed: int) -> Matrix: ...

    def domain(self, inputs: int) -> Floats | None:
        """The lowest and highest value that each input may have, 2 × inputs."""
        return None


class Elm(FeatureMap):
    """An extreme learning machine's hidden layer: sigmoids of seeded uniform projections."""

    name: Literal["elm"] = "elm"
    nodes: int = Field(300, ge=1, le=1_000_000)
    scale: Positive = Field(1.0, description="Multiplies the inputs, such as 1/255 for pixels.")

    def width(self, inputs: int) -> int:
        if inputs * self.nodes > _MAX_ELM_WEIGHTS:
            raise LimitError(f"elm allows {_MAX_ELM_WEIGHTS:,} inputs × nodes; use fewer nodes")
        return self.nodes

    def names(self, inputs: Sequence[str]) -> list[str]:
        return [f"elm[{j}]" for j in range(self.nodes)]

    def apply(self, A: Matrix, seed: int) -> Matrix:
        weights = _elm_weights(A.shape[1], self.nodes, seed)
        hidden: Floats = scipy.special.expit(
            self.scale * np.asarray(A @ weights[1:], np.float64) - weights[0]
        )
        return hidden


@lru_cache(maxsize=4)
def _elm_weights(inputs: int, nodes: int, seed: int) -> Floats:
    return frozen_stream(seed).uniform(-1, 1, (inputs + 1, nodes))


class Haar(FeatureMap):
    """An additive model in Haar wavelets, as sparse columns: 2^(resolution + 1) − 1 per input."""

    name: Literal["haar"] = "haar"
    resolution: _Resolution | tuple[_Resolution, ...] = Field(
        3, description="The finest level, for all inputs or for each."
    )
    low: _Bound | tuple[_Bound, ...] = Field(0.0, description="The least value, of all or of each.")
    high: _Bound | tuple[_Bound, ...] = Field(1.0, description="The greatest value.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        given = (self.resolution, self.low, self.high)
        lengths = {len(values) for values in given if isinstance(values, tuple)}
        if len(lengths) > 1 or not np.all(np.less(self.low, self.high)):
            raise ValueError("low must be below high, and the lists must be of one length")
        return self

    def _each(self, values: float | tuple[float, ...], inputs: int) -> Floats:
        """Return one value per input, from a setting given once for all or as a list."""
        if isinstance(values, tuple) and len(values) != inputs:
            raise SpecError(f"feature_map lists {len(values)} values for {inputs} numeric features")
        return np.broadcast_to(np.array(values, np.float64), inputs)

    def domain(self, inputs: int) -> Floats:
        _check_dense(inputs)
        return np.vstack([self._each(self.low, inputs), self._each(self.high, inputs)])

    def width(self, inputs: int) -> int:
        if isinstance(self.resolution, int):
            return inputs * ((2 << self.resolution) - 1)
        return int((2 ** (self._each(self.resolution, inputs) + 1) - 1).sum())

    def names(self, inputs: Sequence[str]) -> list[str]:
        return [
            f"haar({name})[{level},{shift}]"
            for name, finest in zip(inputs, self._each(self.resolution, len(inputs)), strict=True)
            for level in range(int(finest) + 1)
            for shift in range(1 << level)
        ]

    def apply(self, A: Matrix, seed: int) -> Matrix:
        rows, inputs = A.shape
        low, high = self.domain(inputs)
        unit = (_dense(A) - low) / (high - low)
        counts = self._each(self.resolution, inputs).astype(np.int64) + 1
        source = np.repeat(np.arange(inputs), counts)
        level = np.arange(counts.sum()) - np.repeat(np.cumsum(counts) - counts, counts)
        first = np.repeat(np.cumsum(2**counts - 1) - (2**counts - 1), counts) + 2**level - 1
        halves = np.minimum(unit[:, source] * 2 ** (level + 1), 2 ** (level + 1) - 1).astype(
            np.int64
        )
        values = (1 - 2 * (halves % 2)) * 2 ** (level / 2)
        parts = (values.ravel(), (first + halves // 2).ravel(), np.arange(rows + 1) * len(level))
        return sparse.csr_array(parts, shape=(rows, self.width(inputs)))


class Polynomial(FeatureMap):
    """Powers of the inputs up to `degree`, and their products."""

    name: Literal["polynomial"] = "polynomial"
    degree: int = Field(2, ge=1, le=30)
    interactions: bool = Field(True, description="Whether to include products of different inputs.")

    def width(self, inputs: int) -> int:
        return (
            math.comb(inputs + self.degree, inputs) - 1
            if self.interactions
            else inputs * self.degree
        )

    def domain(self, inputs: int) -> Floats:
        _check_dense(inputs)
        return np.outer([-1, 1], np.full(inputs, 1e150 ** (1 / self.degree)))

    def _products(self, inputs: int) -> list[tuple[int, ...]]:
        degrees = range(1, self.degree + 1)
        if not self.interactions:
            return [(j,) * degree for degree in degrees for j in range(inputs)]
        return [
            c for d in degrees for c in itertools.combinations_with_replacement(range(inputs), d)
        ]

    def names(self, inputs: Sequence[str]) -> list[str]:
        return [
            "*".join(
                f"{inputs[j]}^{power}" if power > 1 else inputs[j]
                for j, power in Counter(product).items()
            )
            for product in self._products(len(inputs))
        ]

    def apply(self, A: Matrix, seed: int) -> Matrix:
        X, places = np.asfortranarray(_dense(A)), {}
        mapped = np.empty((len(X), self.width(X.shape[1])), order="F")
        for place, product in enumerate(self._products(X.shape[1])):
            places[product] = place
            lower = mapped[:, places[product[:-1]]] if len(product) > 1 else 1.0
            mapped[:, place] = lower * X[:, product[-1]]
        return mapped


def _check_dense(inputs: int) -> None:
    if inputs > _MAX_DENSE_INPUTS:
        raise LimitError(f"this feature map takes at most {_MAX_DENSE_INPUTS:,} columns")


def _dense(A: Matrix) -> Floats:
    return A if isinstance(A, np.ndarray) else A.toarray()


AnyFeatureMap: TypeAlias = Annotated[Elm | Haar | Polynomial, Field(discriminator="name")]
