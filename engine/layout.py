"""A model's columns: which features it has, their levels, and the terms that they make."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Matrix
from rowfit.core.errors import DataError
from rowfit.solvers.problem import Recode

Term = tuple[str, str | None]
"""A feature's name, and a level if it is categorical."""

_DENSE_LEVELS = 64
_SLICE_ROWS = 16_384


def sorted_levels(levels: set[str] | tuple[str, ...]) -> tuple[str, ...]:
    """Numbers first, by value, so that month 2 precedes month 10; then text by code point."""

    def key(level: str) -> tuple[float, str]:
        try:
            number = float(level)
        except ValueError:
            number = math.inf
        return number if math.isfinite(number) else math.inf, level

    return tuple(sorted(levels, key=key))


@dataclass(frozen=True)
class Feature:
    name: str
    levels: tuple[str, ...] | None = None
    """Sorted. None for a numeric feature."""


@dataclass(frozen=True)
class Layout:
    """Encoded rows have one column per feature, in which a category is its level's index.

    A matrix model has no named features, only a width.
    """

    inputs: int
    targets: int
    intercept: bool
    features: tuple[Feature, ...] = ()
    ragged: bool = False
    """Whether columns past `inputs` are zeros rather than an error, as in LIBSVM text."""

    @cached_property
    def terms(self) -> list[Term]:
        """A table's terms, less the intercept. Each category leaves out its first level, but
        without an intercept the first category keeps all of its own."""
        terms: list[Term] = []
        has_constant = self.intercept
        for feature in self.features:
            if feature.levels is None:
                terms.append((feature.name, None))
            else:
                terms += [(feature.name, level) for level in feature.levels[has_constant:]]
                has_constant = True
        return terms

    @property
    def columns(self) -> int:
        """The width of the design matrix, less the intercept."""
        return len(self.terms) if self.features else self.inputs

    @property
    def categorical(self) -> bool:
        return any(feature.levels is not None for feature in self.features)

    def names(self) -> list[str]:
        if not self.features:
            return ["intercept"] * self.intercept + [f"x{j}" for j in range(self.inputs)]
        named = [name if level is None else f"{name}[{level}]" for name, level in self.terms]
        return ["intercept"] * self.intercept + named

    def union(self, other: Layout, max_levels: int) -> Layout:
        """This layout, widened to hold rows of `other` too."""
        if other == self:
            return self
        if other.targets != self.targets:
            raise DataError(f"b has {other.targets:,} columns but the model has {self.targets:,}")
        if not (self.features or other.features):
            wider, narrower = sorted((self, other), key=lambda layout: -layout.inputs)
            if wider.inputs > narrower.inputs and not narrower.ragged:
                raise DataError(
                    f"A, row 0: {other.inputs:,} columns, but the model has {self.inputs:,}; "
                    f"column {narrower.inputs:,} is {'missing' if wider is self else 'extra'}"
                )
            return replace(wider, ragged=self.ragged and other.ragged)
        theirs = {feature.name: feature for feature in other.features}
        if odd := set(theirs).symmetric_difference(feature.name for feature in self.features):
            raise DataError(f'column "{min(odd)}" is a feature of only one of the two')
        joined = (_joined(mine, theirs[mine.name], max_levels) for mine in self.features)
        return replace(self, features=tuple(joined))

    def recode_to(self, wider: Layout) -> Recode:
        """The change from this layout's terms to those of a union that includes it."""
        size = wider.columns + self.intercept
        added = wider.columns - self.columns
        if not self.features:
            return Recode(sparse.eye_array(size, format="csr"), added, self.intercept)
        old = {feature.name: feature.levels or () for feature in self.features}
        fresh = [
            (feature.name, level)
            for feature in wider.features
            for level in sorted(set(feature.levels or ()) - set(old[feature.name]))
        ]
        index = {term: i for i, term in enumerate([*self.terms, *fresh], int(self.intercept))}

        def indicators(name: str) -> list[int]:
            return [i for (owner, _), i in index.items() if owner == name]

        basis = sparse.dok_array((size, size))
        if self.intercept:
            basis[0, 0] = 1
        for column, term in enumerate(wider.terms, int(self.intercept)):
            if term in index:
                basis[index[term], column] = 1
                continue
            # The old reference level is the constant less every other level of its feature.
            constant = [0] if self.intercept else indicators(next(n for n in old if old[n]))
            for rows, sign in ((constant, 1), (indicators(term[0]), -1)):
                for row in rows:
                    basis[row, column] = sign
        return Recode(basis.tocsr(), added, self.intercept)

    def design(self, rows: Batch, encoded_as: Layout) -> Iterator[Batch]:
        """Encoded `rows` as batches of this layout's terms. It must include `encoded_as`."""
        if not self.features:
            yield replace(rows, A=_padded(rows.A, self.inputs))
        elif not self.categorical and self.features == encoded_as.features:
            yield rows
        else:
            for start in range(0, len(rows), _SLICE_ROWS):
                part = rows[start : start + _SLICE_ROWS]
                yield replace(part, A=self._indicators(part, encoded_as))

    def _indicators(self, rows: Batch, encoded_as: Layout) -> Matrix:
        index = {term: i for i, term in enumerate(self.terms)}
        values = rows.dense().copy()
        columns = np.empty(values.shape, np.int64)
        for j, feature in enumerate(encoded_as.features):
            if feature.levels is None:
                columns[:, j] = index[feature.name, None]
            else:
                places = [index.get((feature.name, level), -1) for level in feature.levels]
                columns[:, j] = np.array(places)[values[:, j].astype(np.int64)]
                values[:, j] = columns[:, j] >= 0
        # A reference level becomes a zero added to the first column.
        starts = np.arange(len(rows) + 1) * encoded_as.inputs
        parts = (values.ravel(), np.maximum(columns, 0).ravel(), starts)
        if not self.columns:
            return np.empty((len(rows), 0))
        A = sparse.csr_array(parts, shape=(len(rows), self.columns))
        if self.columns - self.inputs <= _DENSE_LEVELS:
            return A.toarray()
        A.eliminate_zeros()
        return A


def _padded(A: Matrix, width: int) -> Matrix:
    if A.shape[1] == width:
        return A
    compressed = sparse.csr_array(A)
    parts = (compressed.data, compressed.indices, compressed.indptr)
    return sparse.csr_array(parts, shape=(A.shape[0], width))


def _joined(mine: Feature, theirs: Feature, max_levels: int) -> Feature:
    if mine.levels is None and theirs.levels is None:
        return mine
    if mine.levels is None or theirs.levels is None:
        example = (mine.levels or theirs.levels or ("",))[0]
        raise DataError(
            f'column "{mine.name}" holds numbers in some rows and text, such as "{example}", in '
            f'others; fix it, or list "{mine.name}" under categorical'
        )
    levels = {*mine.levels, *theirs.levels}
    if len(levels) > max_levels:
        raise too_many_levels(mine.name, f"more than {max_levels:,} levels", "raise max_levels")
    return mine if len(levels) == len(mine.levels) else Feature(mine.name, sorted_levels(levels))


def too_many_levels(name: str, count: str, remedy: str) -> DataError:
    return DataError(
        f'column "{name}" has {count}, like an id or a timestamp; '
        f"leave it out of features, or {remedy}"
    )
