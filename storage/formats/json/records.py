"""A table from parsed JSON records."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, repeat
from typing import Any

from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import Cells, Column, from_objects
from rowfit.storage.cells.messages import Places
from rowfit.storage.cells.names import fold, wanted
from rowfit.storage.cells.nesting import Nesting, flattened
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.options import ReadOptions
from rowfit.storage.table import Table

NOT_A_RECORD = 'is not an object such as {"x": 1.5, "y": 2}'


@dataclass(frozen=True)
class _Field:
    """One key of all records, in each of the spellings it has."""

    records: list[Any]
    keys: list[str]
    decimal: str

    def load(self) -> Cells:
        if len(self.keys) == 1:
            found = map(dict.get, self.records, repeat(self.keys[0]))
            return from_objects(list(found), self.decimal)
        keys = set(self.keys)
        values = [next((r[key] for key in r if key in keys), None) for r in self.records]
        return from_objects(values, self.decimal)


@dataclass(frozen=True)
class _Values:
    values: list[Any]
    decimal: str

    def load(self) -> Cells:
        return from_objects(self.values, self.decimal)


def records_table(
    records: list[Any],
    options: ReadOptions,
    where: Callable[[int], str] | None = None,
    columns: Sequence[str] | None = None,
    *,
    text: bytes | None = None,
) -> Table:
    """A table with a row for each object. `columns`, if given, are all that will be asked for.

    `text` is JSON that includes these records. It may show quickly that they hold no objects.
    """
    where = where or Places("record", 0)
    if not set(map(type, records)) <= {dict}:
        for row, record in enumerate(records):
            if not isinstance(record, dict):
                raise DataError(f"{where(row)} {NOT_A_RECORD}")
        records = list(map(dict, records))
    nesting = Nesting.of(columns)
    if text is None or nesting.holders or text.count(b"{") > len(records):
        records = flattened(records, nesting)
    keys, first = list(chain.from_iterable(records)), list(records[0] if records else ())
    alike = keys == first * len(records)  # the same keys in the same order, as programs write them
    groups = _spellings(records[:1] if alike else records)
    names = [str(own[0]).encode(errors="backslashreplace").decode() for own in groups]
    decimal, used = Marks.of(options).decimal, wanted(names, columns)
    fields: dict[int, Column] = {i: _Field(records, groups[i], decimal) for i in used}
    if alike and 2 * len(used) > len(first) and len(records) > 8:
        values = list(chain.from_iterable(map(dict.values, records)))
        places = {key: place for place, key in enumerate(first)}
        fields = {i: _Values(values[places[groups[i][0]] :: len(first)], decimal) for i in used}
    return Table(names, fields, len(records), options, where, open_ended=True)


def _spellings(records: list[Any]) -> list[list[str]]:
    """Keys that differ only in case or spaces are one column, unless a record has two of them."""
    alike: dict[str, list[str]] = {}
    for key in dict.fromkeys(chain.from_iterable(records)):
        alike.setdefault(fold(str(key)), []).append(key)
    varied = {key: name for name, keys in alike.items() if len(keys) > 1 for key in keys}
    distinct: set[str] = set()
    for record in records if varied else ():
        seen: set[str] = set()
        for name in (varied[key] for key in record if key in varied):
            (distinct if name in seen else seen).add(name)
    groups: list[list[str]] = []
    for name, keys in alike.items():
        groups += [[key] for key in keys] if name in distinct else [keys]
    return groups
