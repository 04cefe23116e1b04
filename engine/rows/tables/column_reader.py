"""Read a table's columns in the kinds that a spec and a model's earlier rows call for."""

from __future__ import annotations

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from rowfit.core.batch import Floats, LabelType
from rowfit.core.errors import DataError
from rowfit.engine.design.provenance import Provenance
from rowfit.engine.design.schema import Schema, sorted_levels
from rowfit.engine.rows.screening import ColumnGroup
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells import numerals
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.cells.names import fold
from rowfit.storage.table import Kind, Labels, Numbers, Table


def read_column(
    table: Table, name: str, kind: Kind | None, max_levels: int
) -> Numbers | Labels | None:
    """Parse a column. Undeclared text such as 0930 is a code, unless there are too many."""
    column = table.column(name, kind)
    if kind or not isinstance(column, Labels) or table.cells(name).categorical:
        return column
    if all(map(numerals.is_plain, column.levels)) and _expected_levels(column) > max_levels:
        return table.column(name, "number")
    return column


def _expected_levels(column: Labels) -> float:
    """Estimate how many levels all rows like these have, by the bias-corrected Chao1."""
    counts = np.bincount(column.codes + 1)[1:]
    once, twice = np.count_nonzero(counts == 1), np.count_nonzero(counts == 2)
    return len(column.levels) + once * (once - 1) / (2 * (twice + 1))


class ColumnReader:
    """Reads a table's columns for a spec, and collects their units and notes on what was
    assumed."""

    def __init__(self, spec: ModelSpec, known: Schema | None, table: Table) -> None:
        old = known is not None and known.provenance.first_release
        self.spec, self.table = spec, table.as_first_released() if old else table
        self.units = dict(known.provenance.units) if known else {}
        self.notes: list[str] = []
        self.truths: set[str] = set()
        """The undeclared columns that hold true and false."""
        self.respelled = set(known.provenance.respelled if known else ())
        self._old = old

    def kind_of(self, name: str, levels: tuple[str, ...] | None, training: bool) -> Kind | None:
        """Return the kind to read a column as, from its declaration and its known `levels`."""
        declared = self.spec.declared.get(fold(name))
        if levels is None:
            return declared
        spelled, all_numerals = _spelling(levels)
        if spelled and not self._old:
            return "code"
        if name in self.respelled:
            return "numeral"
        # To predict, a level only has to be known, however much it looks like a number.
        return "category" if declared or all_numerals or not training else "text"

    def read(self, name: str, kind: Kind | None) -> Numbers | Labels | None:
        column = read_column(self.table, name, kind, self.spec.max_levels)
        if column is not None and column.note and self.spec.declared.get(fold(name)) != "number":
            self.notes.append(f"Column {quoted(name)} {column.note}")
        if kind is None and isinstance(column, Numbers) and column.is_boolean:
            self.truths.add(name)
        if isinstance(column, Labels) and column.respelled:
            self.respelled.add(name)
        elif isinstance(column, Numbers) and column.unit:
            self.units[name] = column.unit
        elif isinstance(column, Numbers) and name in self.units and (abs(column.values) > 0).any():
            del self.units[name]
        return column

    def provenance(self, label_type: LabelType) -> Provenance:
        units, respelled = tuple(sorted(self.units.items())), tuple(sorted(self.respelled))
        return Provenance(units, label_type, respelled=respelled)

    def require(self, name: str) -> None:
        """Raise DataError if there are several records and none has the key `name`.

        In a single record, an absent key is only a missing value.
        """
        table = self.table
        if table.open_ended and table.find(name) is None and len(table) > 1:
            raise DataError(f"no record has {quoted(name)}; the keys are {listed(table.names)}")

    def labels(self, name: str) -> Labels:
        self.require(name)
        column = self.read(name, "numeral" if name in self.respelled else "category")
        return column if isinstance(column, Labels) else Labels(np.full(len(self.table), -1), ())

    def numbers(self, names: Sequence[str]) -> Floats:
        values = np.empty((len(self.table), len(names)), order="F")
        for j, name in enumerate(names):
            self.require(name)
            column = self.read(name, "number")
            values[:, j] = column.stored if isinstance(column, Numbers) else np.nan
        return values

    def group(
        self, names: Sequence[str], values: Floats, counted_as: Sequence[str] | None = None
    ) -> ColumnGroup:
        def place(row: int, j: int) -> str:
            return f"column {quoted(names[j])}, {self.table.where(row)}"

        return ColumnGroup(values, place, (counted_as or names).__getitem__)

    def note_order(self, name: str, column: Labels) -> None:
        """Add a note if the category's first listed level is not the one that sorts first."""
        if column.order and fold(name) not in map(fold, self.spec.reference):
            first, usual = (
                numerals.as_spelled(column.order[0].strip()),
                sorted_levels(column.order)[0],
            )
            if column.order[0] != usual:
                self.notes.append(
                    f"The categories of column {quoted(name)} are listed from {quoted(first)}, but "
                    "the reference is the level that sorts first. Name a level under reference."
                )


@lru_cache(maxsize=256)
def _spelling(levels: tuple[str, ...]) -> tuple[bool, bool]:
    """Return whether any level is a non-canonical numeral such as 2.50, and whether all levels
    are numerals."""
    numeric = list(filter(numerals.is_plain, levels))
    return any(numerals.canonical(level) != level for level in numeric), len(numeric) == len(levels)
