"""A design matrix whose categories stay codes, so that a row does not grow with their levels."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

_Floats = NDArray[np.float64]
_Ints = NDArray[np.int64]


@dataclass(frozen=True)
class Category:
    """The indicator columns of one category: one per level, consecutive from column `first`.
    With `has_reference`, level 0 has no column."""

    first: int
    levels: int
    has_reference: bool

    @property
    def columns(self) -> slice:
        return slice(self.first, self.first + self.levels - self.has_reference)

    def per_level(self, x: _Floats) -> _Floats:
        """Return the rows of `x` for each level, with zeros for the reference."""
        rows = x[self.columns]
        return np.concatenate([np.zeros_like(x[:1]), rows]) if self.has_reference else rows


@dataclass(frozen=True)
class Slopes:
    """The interaction of a category with a number: each row's value lies in its level's column."""

    category: Category
    codes: _Ints
    values: _Floats

    def __getitem__(self, rows: Any) -> Slopes:
        return Slopes(self.category, self.codes[rows], self.values[rows])


@dataclass(frozen=True)
class CodedMatrix:
    """A design matrix of numeric columns, category indicators and slopes by level, with the last
    two stored as level codes.

    An interaction of categories is one category, whose levels are the combinations.
    """

    numbers: _Floats
    """The numeric columns, m × p."""
    places: tuple[int, ...]
    """The index in the full matrix of each numeric column."""
    codes: _Ints
    """Each row's level in each category, categories × m."""
    categories: tuple[Category, ...]
    width: int
    slopes: tuple[Slopes, ...] = ()

    def _blocks(self) -> Iterator[tuple[Category, _Ints, _Floats | None]]:
        """Yield each category with its codes, and the values that multiply it, if any."""
        for category, codes in zip(self.categories, self.codes, strict=True):
            yield category, codes, None
        for slopes in self.slopes:
            yield slopes.category, slopes.codes, slopes.values

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.numbers), self.width

    def __getitem__(self, rows: Any) -> CodedMatrix:
        numbers, codes = rows_of(self.numbers, rows), rows_of(self.codes.T, rows).T
        slopes = tuple(each[rows] for each in self.slopes)
        return CodedMatrix(numbers, self.places, codes, self.categories, self.width, slopes)

    def __matmul__(self, x: _Floats) -> _Floats:
        product = self.numbers @ x[list(self.places)]
        for category, codes, values in self._blocks():
            chosen = category.per_level(x).take(codes, axis=0, mode="clip")
            product += chosen if values is None else (chosen.T * values).T
        return product

    def sums_by(self, groups: _Ints, count: int, weights: _Floats) -> _Floats:
        """Return Σ weight·a over the rows of each of `count` groups."""
        sums = np.zeros((count, self.width))
        for place, column in zip(self.places, self.numbers.T, strict=True):
            sums[:, place] = np.bincount(groups, weights * column, count)
        for category, codes, values in self._blocks():
            summed = weights if values is None else weights * values
            table = np.bincount(groups * category.levels + codes, summed, count * category.levels)
            sums[:, category.columns] = table.reshape(count, -1)[:, int(category.has_reference) :]
        return sums

    def ends(self) -> tuple[_Floats, _Floats]:
        """Return the least and the greatest value of each column."""
        low, high = np.zeros((2, self.width))
        low[list(self.places)], high[list(self.places)] = self.numbers.min(0), self.numbers.max(0)
        for category, codes in zip(self.categories, self.codes, strict=True):
            counts = np.bincount(codes, minlength=category.levels)[int(category.has_reference) :]
            low[category.columns], high[category.columns] = counts == len(codes), counts > 0
        for slopes in self.slopes:
            ends, codes = np.zeros((2, slopes.category.levels)), slopes.codes
            if (codes == codes[0]).all():  # else each column also has zeros
                ends[:, codes[0]] = slopes.values[0]
            np.minimum.at(ends[0], codes, slopes.values)
            np.maximum.at(ends[1], codes, slopes.values)
            columns = slopes.category.columns
            low[columns], high[columns] = ends[:, int(slopes.category.has_reference) :]
        return low, high

    def toarray(self) -> _Floats:
        A = np.zeros(self.shape)
        A[:, self.places] = self.numbers
        for category, codes, values in self._blocks():
            rows = np.flatnonzero(codes >= category.has_reference)
            columns = category.first - category.has_reference + codes[rows]
            A[rows, columns] = 1.0 if values is None else values[rows]
        return A

    def tocsr(self) -> sparse.csr_array:
        m, p = self.numbers.shape
        slots = p + len(self.categories) + len(self.slopes)
        values, columns = np.empty((m, slots)), np.empty((m, slots), np.int64)
        values[:, :p], columns[:, :p] = self.numbers, self.places
        for k, (category, codes, times) in enumerate(self._blocks(), p):
            values[:, k] = (codes >= category.has_reference) * (1.0 if times is None else times)
            columns[:, k] = np.maximum(0, category.first - category.has_reference + codes)
        A = sparse.csr_array(
            (values.ravel(), columns.ravel(), np.arange(m + 1) * slots), self.shape
        )
        A.eliminate_zeros()
        A.sort_indices()
        return A

    def is_like(self, other: object) -> bool:
        """Whether `other` is coded in the same way."""
        return isinstance(other, CodedMatrix) and other._layout() == self._layout()

    def _layout(self) -> object:
        return self.places, self.categories, [slopes.category for slopes in self.slopes]

    @staticmethod
    def join(parts: Sequence[CodedMatrix]) -> CodedMatrix:
        numbers = np.concatenate([part.numbers.T for part in parts], axis=1).T
        slopes = tuple(
            Slopes(
                same[0].category,
                np.concatenate([each.codes for each in same]),
                np.concatenate([each.values for each in same]),
            )
            for same in zip(*(part.slopes for part in parts), strict=True)
        )
        codes = np.hstack([part.codes for part in parts])
        return replace(parts[0], numbers=numbers, codes=codes, slopes=slopes)


def rows_of(matrix: Any, rows: Any) -> Any:
    """Return `matrix[rows]`. A matrix stored by columns stays so, which is also much quicker."""
    if isinstance(rows, slice) or not (
        isinstance(matrix, np.ndarray) and matrix.flags.f_contiguous
    ):
        return matrix[rows]
    return (matrix.T.compress(rows, axis=1) if rows.dtype == np.bool_ else matrix.T.take(rows, 1)).T
