"""Pick and type the columns of a table."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import DataError
from rowfit.engine.design.roles import Role
from rowfit.engine.design.schema import Feature, Schema, check_class_count, check_level_count
from rowfit.engine.rows.screening import ColumnGroup, Columns, ranked
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.cells.names import fold
from rowfit.storage.source import Arrays
from rowfit.storage.table import Kind, Labels, Numbers, Table

_ID_LIKE_LEVELS = 100


def columns(spec: ModelSpec, known: Schema | None, table: Table, training: bool) -> Columns:
    declared = {fold(name) for name in spec.categorical}
    classes, b = _targets(spec, known, table, declared) if training else (None, None)
    names = _feature_names(spec, known, table, training)
    if stray := declared - {fold(name) for name in (*names, *spec.targets)}:
        raise DataError(f"categorical lists {quoted(min(stray))}, which is not among the features")

    A = np.empty((len(table), len(names)), order="F")
    features = []
    for j, name in enumerate(names):
        before = None if known is None else known.features[j]
        kind: Kind | None = None
        if fold(name) in declared:
            kind = "category"
        elif before is not None:
            # To predict, a level only has to be known, however much it looks like a number.
            kind = "number" if before.levels is None else "text" if training else "category"
        if table.open_ended and not training and table.find(name) is None:
            raise DataError(f"no record has the feature {quoted(name)}")
        column = table.column(name, kind)
        if not isinstance(column, Labels):
            A[:, j] = np.nan if column is None else column.stored
            features.append(Feature(name))
            continue
        if training:
            _check_level_count(spec, name, column, inferred=kind is None)
        elif before is not None:
            _check_levels_known(table, before, column)
        features.append(Feature(name, ranked(column.levels, column.codes, A[:, j])))
    schema = Schema(len(names), len(spec.targets), tuple(features), classes)
    sides = spec.side_columns if training else {}
    found = {role: _side(table, role, name) for role, name in sides.items()}
    return Columns(schema, _group(table, names, A), b, found)


def check_header(spec: ModelSpec, table: Table) -> None:
    """A table with no rows is fine, unless its one line is no header of this model's."""
    wanted = (*spec.reserved, *(spec.features or ())) if spec.target is not None else ("x0",)
    absent = [name for name in wanted if table.find(name) is None]
    if absent and table.names and not table.open_ended:
        raise DataError(
            f"there are no rows, and no column {quoted(absent[0])} among {listed(table.names)}"
        )


def _targets(
    spec: ModelSpec, known: Schema | None, table: Table, declared: set[str]
) -> tuple[tuple[str, ...] | None, ColumnGroup]:
    """One text target, or any under a loss for classes, is a column of labels."""
    name = spec.targets[0]
    kind: Kind | None = None
    if spec.family.has_classes or fold(name) in declared:
        kind = "category"
    elif known is not None and known.classes is not None:
        kind = "text"
    if len(spec.targets) == 1 and (kind or known is None):
        _require(table, name)
        if isinstance(column := table.column(name, kind), Labels):
            check_class_count(name, len(column.levels), spec.max_levels)
            _check_level_count(spec, name, column, inferred=kind is None)
            classes = ranked(column.levels, column.codes, codes := np.empty(len(table)))
            return classes, _group(table, [name], codes[:, None])
    return None, _group(table, spec.targets, _numbers(table, spec.targets))


def _side(table: Table, role: Role, name: str) -> ColumnGroup:
    if role.kind == "number":
        return _group(table, [name], _numbers(table, [name]))
    _require(table, name)
    if not isinstance(column := table.column(name, "category"), Labels):
        column = Labels(np.full(len(table), -1), ())
    digests = (hashlib.blake2b(level.encode(), digest_size=8).digest() for level in column.levels)
    hashes = np.frombuffer(b"".join([*digests, bytes(8)]), "<i8").astype(np.int64)
    gaps = np.where(column.codes < 0, np.nan, 0.0)[:, None]
    return replace(_group(table, [name], gaps), hashes=hashes[column.codes])


def as_arrays(spec: ModelSpec, known: Schema | None, table: Table, training: bool) -> Arrays:
    """A table for a matrix model: no header and b last, or the columns x0, x1, … and b."""
    names = list(table.names)
    weights = None
    if training and spec.weight is not None:
        weights = _numbers(table, [spec.weight])[:, 0]
        names = [name for name in names if name != table.find(spec.weight)]
    if names[:1] != ["column1"]:
        inputs = len(names) - (table.find("b") is not None)
        expected = [*(f"x{j}" for j in range(inputs)), *(["b"] if training else [])]
        if any(table.find(name) is None for name in expected):
            raise DataError(
                f"the rows are a table with the columns {listed(names)}; "
                "name the one to predict as the model's target"
            )
        names = expected
    values = _numbers(table, names)
    if not training:
        return Arrays(values, where=table.where)
    targets = 1 if known is None else known.targets
    if len(names) <= targets:
        raise DataError("the rows need at least one column of A before b")
    return Arrays(values[:, :-targets], values[:, -targets:], weights, table.where)


def _feature_names(
    spec: ModelSpec, known: Schema | None, table: Table, training: bool
) -> Sequence[str]:
    if spec.features is not None:
        names = list(spec.features)
    else:
        reserved = {table.find(name) for name in (*spec.reserved, *spec.exclude)}
        absent = [name for name in spec.exclude if table.find(name) is None]
        if absent and known is None and not table.open_ended:
            raise DataError(
                f"exclude lists {quoted(absent[0])}, but the columns are {listed(table.names)}"
            )
        names = [name for name in table.names if name not in reserved]
    if known is not None:
        fixed = [feature.name for feature in known.features]
        if training and (new := {*map(fold, names)} - {*map(fold, fixed)}):
            raise DataError(
                f"column {quoted(min(new))} was not in the model's first rows; "
                "remove it, or name the model's features so that other columns are ignored"
            )
        return fixed
    if "" in names:
        raise DataError(
            f"column {table.names.index('') + 1} has no name, like a saved row index; "
            "name it, or name the model's features"
        )
    if spec.intercept and "intercept" in names:
        raise DataError('a column is called "intercept"; leave it out, or set intercept to false')
    if not (names or spec.intercept):
        raise DataError("there is nothing to fit: no features and no intercept")
    return names


def _require(table: Table, name: str) -> None:
    """A lone record without a key has a gap. Several without it are a misspelling."""
    if table.open_ended and table.find(name) is None and len(table) > 1:
        raise DataError(f"no record has {quoted(name)}; the keys are {listed(table.names)}")


def _numbers(table: Table, names: Sequence[str]) -> Floats:
    values = np.empty((len(table), len(names)), order="F")
    for j, name in enumerate(names):
        _require(table, name)
        column = table.column(name, "number")
        values[:, j] = column.stored if isinstance(column, Numbers) else np.nan
    return values


def _group(table: Table, names: Sequence[str], values: Floats) -> ColumnGroup:
    return ColumnGroup(
        values, lambda row, j: f"column {quoted(names[j])}, {table.where(row)}", names.__getitem__
    )


def _check_level_count(spec: ModelSpec, name: str, column: Labels, inferred: bool) -> None:
    count = len(column.levels)
    check_level_count(name, count, spec.max_levels)
    if not inferred or count < _ID_LIKE_LEVELS:
        return
    if count > 0.9 * (rows := int((column.codes >= 0).sum())):
        raise DataError(
            f"column {quoted(name)} has {count:,} levels in {rows:,} rows, like an id or a "
            "timestamp; list it under exclude, or under categorical if it is a category"
        )


def _check_levels_known(table: Table, feature: Feature, column: Labels) -> None:
    known = set(feature.levels or ())
    unseen = [code for code, level in enumerate(column.levels) if level not in known]
    if unseen:
        row = int(np.flatnonzero(np.isin(column.codes, unseen))[0])
        raise DataError(
            f"column {quoted(feature.name)}, {table.where(row)}: the model has never seen the "
            f"level {quoted(column.levels[column.codes[row]])}; it knows "
            f"{listed(feature.levels or ())}"
        )
