"""Checked rows in a schema's columns, before they become the terms of a design matrix."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Ints
from rowfit.core.coded import rows_of
from rowfit.engine.design.schema import Schema


@dataclass(frozen=True)
class EncodedRows:
    values: Batch
    """The numeric features in A, and the targets in b, where a class is given by its index."""
    codes: Ints
    """rows × categorical features: the index of each row's level."""

    @staticmethod
    def of_numbers(values: Batch) -> EncodedRows:
        return EncodedRows(values, np.empty((len(values), 0), np.int64))

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, rows: slice | NDArray[np.bool_] | Ints) -> EncodedRows:
        return EncodedRows(self.values[rows], rows_of(self.codes, rows))

    @property
    def nbytes(self) -> int:
        A = self.values.matrix
        numbers = A.nbytes if isinstance(A, np.ndarray) else 16 * A.nnz
        return numbers + self.values.b.nbytes + self.codes.nbytes

    @staticmethod
    def join(parts: Sequence[EncodedRows]) -> EncodedRows:
        """Return the rows of all `parts`, which have the same schema."""
        values = Batch.join([part.values for part in parts])
        return EncodedRows(values, np.concatenate([part.codes for part in parts]))

    def recoded(self, old: Schema, new: Schema) -> EncodedRows:
        """Return rows of the schema `old` in `new`, which may have more levels."""
        if old is new:
            return self
        codes, values = np.empty_like(self.codes), self.values
        for j, (before, after) in enumerate(zip(old.categories, new.categories, strict=True)):
            codes[:, j] = _places(before.levels or (), after.levels or ())[self.codes[:, j]]
        if old.classes is not None:
            classes = _places(old.classes, new.classes or ())[values.b.astype(np.int64)]
            values = replace(values, b=classes.astype(np.float64))
        return EncodedRows(values, codes)

    def as_stored(self, schema: Schema) -> Batch:
        """Return the rows as the journal stores them: a float per feature, in schema order."""
        if not schema.categorical:
            return self.values
        A, is_category = np.empty((len(self), schema.inputs)), _are_categories(schema)
        A[:, ~is_category], A[:, is_category] = self.values.dense(), self.codes
        return replace(self.values, A=A)

    @staticmethod
    def of_stored(rows: Batch, schema: Schema) -> EncodedRows:
        """Return encoded rows from the journal's layout: a float per feature, in schema order."""
        if not schema.categorical:
            return EncodedRows.of_numbers(rows)
        A, is_category = rows.dense(), _are_categories(schema)
        return EncodedRows(replace(rows, A=A[:, ~is_category]), A[:, is_category].astype(np.int64))


def _places(levels: Sequence[str], among: Sequence[str]) -> Ints:
    if levels is among:
        return np.arange(len(levels))
    place = dict(zip(among, range(len(among)), strict=True))
    return np.array([place[level] for level in levels], np.int64)


def _are_categories(schema: Schema) -> NDArray[np.bool_]:
    return np.array([feature.levels is not None for feature in schema.features])
