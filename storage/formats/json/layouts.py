"""JSON tables that are not a list of records, as pandas and other writers lay them out."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from rowfit.core.errors import DataError
from rowfit.storage.cells.columns import from_objects
from rowfit.storage.cells.messages import Places, quoted
from rowfit.storage.cells.names import default_name, expected, fold, wanted
from rowfit.storage.cells.numerals import Marks
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.options import ReadOptions
from rowfit.storage.table import Table

Columns = list[tuple[str, Sequence[Any]]]
"""A row index has no name."""


def laid_out(
    document: dict[str, Any], options: ReadOptions, hint: Sequence[str] | None, where: Places
) -> Table | None:
    """Return the table in a whole document, or None if it holds none."""
    values, data = list(document.values()), document.get("data")
    lists = [value for value in values if isinstance(value, list) and _all_are(dict, value)]
    columns: Columns
    if isinstance(schema := document.get("schema"), dict) and _all_are(dict, data):
        columns = _of_table_schema(schema, document["data"])
    elif isinstance(document.get("columns"), list) and _all_are(list, data):
        names = list(map(str, document["columns"]))
        columns = _index(document.get("index")) + _of_rows(document["data"], names, where)
    elif len(lists) == 1:
        return records_table(lists[0], options, where, hint)
    elif _all_are(dict, values):
        if _lists_rows(document, hint):
            columns = _index(list(document)) + _of_records(values)
        else:
            keys = list({key: None for column in values for key in column})
            columns = [(name, list(map(own.get, keys))) for name, own in document.items()]
            columns = _index(keys) + columns
    elif _all_are(list, values):
        columns = list(document.items())
    else:
        return None
    return _table(columns, options, hint, where)


def rows_table(
    rows: list[Any], options: ReadOptions, hint: Sequence[str] | None, where: Places
) -> Table:
    """Return the table of a list of records, or of lists of cells."""
    if not _all_are(list, rows):
        return records_table(rows, options, where, hint)
    names = options.columns or list(map(default_name, range(len(rows[0]))))
    return _table(_of_rows(rows, names, where), options, hint, where)


def _all_are(kind: type, values: Any) -> bool:
    return isinstance(values, list) and set(map(type, values)) == {kind}


def _lists_rows(document: dict[str, Any], hint: Sequence[str] | None) -> bool:
    """Whether the outer keys label rows, and the inner ones columns."""
    inner, asked = next(iter(document.values())), set(map(fold, expected(hint)))
    outside, inside = (len(asked.intersection(map(fold, keys))) for keys in (document, inner))
    if outside != inside:
        return inside > outside
    numbered = [all(key.isdigit() for key in keys) for keys in (document, inner)]
    if numbered[0] == numbered[1]:
        raise DataError("the JSON's outer keys could be rows or columns; name the model's target")
    return numbered[0]


def _index(labels: Any) -> Columns:
    """One that only counts the rows says nothing."""
    if not isinstance(labels, list) or [*map(str, labels)] == [*map(str, range(len(labels)))]:
        return []
    return [("", labels)]


def _of_records(records: list[Any]) -> Columns:
    names = {name: None for record in records for name in record}
    return [(name, [record.get(name) for record in records]) for name in names]


def _of_table_schema(schema: dict[str, Any], records: list[Any]) -> Columns:
    columns = _of_records(records)
    count = len(keys) if isinstance(keys := schema.get("primaryKey"), list) else 0
    if not all(name == "index" or name.startswith("level_") for name, _ in columns[:count]):
        return columns
    return [own for _, labels in columns[:count] for own in _index(labels)] + columns[count:]


def _of_rows(rows: list[Any], names: Sequence[str], where: Places) -> Columns:
    for i, row in enumerate(rows):
        if len(row) != len(names):
            raise DataError(f"{where(i)} has {len(row):,} cells where the table has {len(names):,}")
    return list(zip(names, zip(*rows, strict=True), strict=True))


def _table(
    columns: Columns, options: ReadOptions, hint: Sequence[str] | None, where: Places
) -> Table:
    names = [name.encode(errors="backslashreplace").decode() for name, _ in columns]
    rows, decimal = len(columns[-1][1]) if columns else 0, Marks.of(options).decimal
    for name, (_, values) in zip(names, columns, strict=True):
        if len(values) != rows:
            raise DataError(
                f"{f'column {quoted(name)}' if name else 'the index'} has {len(values):,} values, "
                f"but column {quoted(names[-1])} has {rows:,}"
            )
    cells = {i: from_objects(columns[i][1], decimal) for i in wanted(names, hint)}
    return Table(names, cells, rows, options, where)
