"""From encoded rows to the design matrix: the terms, the feature map, and a column per class."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Matrix
from rowfit.core.coded import Category, CodedMatrix
from rowfit.engine.design.design import Design
from rowfit.engine.design.schema import Schema
from rowfit.engine.design.terms import TermFactor

_DENSE_LEVELS = 64
_SLICE_ROWS = 16_384
_SLICE_BYTES = 64 << 20


def design_rows(
    design: Design, rows: Batch, encoded_as: Schema, coded: bool = False
) -> Iterator[Batch]:
    """Yield `rows` as bounded batches in the terms of `design`, which includes `encoded_as`.

    With `coded`, categories stay codes wherever the design allows it.
    """
    schema, feature_map = design.schema, design.feature_map
    coded = coded and schema.categorical and design.columns > 0
    coded = coded and not feature_map and (not design.formula or _can_stay_coded(design))
    as_encoded = schema.features == encoded_as.features
    as_encoded = as_encoded and not (schema.categorical or design.has_interactions)
    if design.family.is_least_squares and "offset" in rows.sides and rows.b.shape[1]:
        sides = dict(rows.sides)
        rows = replace(rows, b=rows.b - sides.pop("offset")[:, None], sides=sides)
    if not schema.features:
        rows = replace(rows, A=_padded(rows.matrix, schema.inputs))
    width = (
        design.mapped + design.outputs + (schema.inputs if isinstance(rows.A, np.ndarray) else 0)
    )
    step = max(1, _SLICE_BYTES // (8 * width))
    if feature_map is not None or not (as_encoded or coded):
        step = min(step, _SLICE_ROWS)
    for start in range(0, len(rows), step):
        part = rows if step >= len(rows) else rows[start : start + step]
        if coded:
            yield replace(
                part, A=_coded(design, part, encoded_as), b=_targets(design, part.b, encoded_as)
            )
            continue
        A = part.matrix if as_encoded else _terms(design, part, encoded_as)
        if feature_map is not None and design.mapped:
            numeric = [j for j, feature in enumerate(encoded_as.features) if feature.levels is None]
            mapped = feature_map.apply(A if as_encoded else part.matrix[:, numeric], design.seed)
            A = mapped if as_encoded else _beside(mapped, A)
        yield replace(part, A=A, b=_targets(design, part.b, encoded_as))


def _can_stay_coded(design: Design) -> bool:
    """Whether no category is part of an interaction."""
    joined = (name for p in design.products if len(p.columns) > 1 for name in p.columns)
    return not any(design.levels[name] for name in joined)


def _targets(design: Design, b: Floats, encoded_as: Schema) -> Floats:
    if design.schema.classes is None or encoded_as.classes is None or not b.shape[1]:
        return b
    index = {label: i for i, label in enumerate(design.schema.classes)}
    places = np.array([index[label] for label in encoded_as.classes])[b.astype(np.int64)]
    if design.absent is None:
        return places.astype(np.float64)
    return np.where(places == np.arange(design.outputs), 1.0, design.absent)


def _coded(design: Design, rows: Batch, encoded_as: Schema) -> CodedMatrix:
    given, column = rows.dense(), 0
    found = {feature.name: (j, feature.levels) for j, feature in enumerate(encoded_as.features)}
    numeric, places, categories = [], [], list[Category]()
    codes = np.empty((sum(own is not None for _, own in found.values()), len(rows)), np.int64)
    for product in design.products:
        (j, own), levels = found[product.columns[0]], design.levels[product.columns[0]]
        if own is None or levels is None:
            numeric.append([found[name][0] for name in product.columns])
            places.append(column)
            column += 1
            continue
        if own == levels:
            codes[len(categories)] = given[:, j]
        else:
            index = {level: i for i, level in enumerate(levels)}
            moved = np.array([index[level] for level in own])
            moved.take(given[:, j].astype(np.int64), out=codes[len(categories)], mode="clip")
        categories.append(Category(column, len(levels), bool(product.contrasted)))
        column = categories[-1].columns.stop
    if numeric == [[j] for j in range(len(numeric))]:
        numbers = given[:, : len(numeric)]
    else:
        numbers = given.T[[factors[0] for factors in numeric]].T
        for own_column, factors in zip(numbers.T, numeric, strict=True):
            for j in factors[1:]:
                own_column *= given[:, j]
    return CodedMatrix(numbers, tuple(places), codes, tuple(categories), column)


def _terms(design: Design, rows: Batch, encoded_as: Schema) -> Matrix:
    """In each row, a product has one term that is not zero: the one of the row's levels."""
    index = {term: i for i, term in enumerate(design.terms)}
    if not index:
        return np.empty((len(rows), 0))
    given, shape = rows.dense(), (len(rows), len(design.products))
    found = {feature.name: (j, feature.levels) for j, feature in enumerate(encoded_as.features)}
    values, columns = np.ones(shape), np.empty(shape, np.int64)
    for k, product in enumerate(design.products):
        factors, cell = [], np.zeros(len(rows), np.int64)
        for name in product.columns:
            j, levels = found[name]
            factors.append([TermFactor(name, level) for level in levels or [None]])
            if levels is None:
                values[:, k] *= given[:, j]
            else:
                cell = cell * len(levels) + given[:, j].astype(np.int64)
        places = [index.get(term, -1) for term in itertools.product(*factors)]
        columns[:, k] = np.array(places)[cell]
    # What has no term here, such as a reference level, becomes a zero added to the first column.
    values[columns < 0] = 0.0
    starts = np.arange(len(rows) + 1) * shape[1]
    parts = (values.ravel(), np.maximum(columns, 0).ravel(), starts)
    A = sparse.csr_array(parts, shape=(len(rows), len(index)))
    if len(index) - encoded_as.inputs <= _DENSE_LEVELS:
        return A.toarray()
    A.eliminate_zeros()
    return A


def _beside(left: Matrix, right: Matrix) -> Matrix:
    if isinstance(left, np.ndarray) and isinstance(right, np.ndarray):
        return np.hstack([left, right])
    both: Matrix = sparse.hstack([sparse.csr_array(left), sparse.csr_array(right)], "csr")
    return both


def _padded(A: Matrix, width: int) -> Matrix:
    if A.shape[1] == width:
        return A
    compressed = sparse.csr_array(A)
    parts = (compressed.data, compressed.indices, compressed.indptr)
    return sparse.csr_array(parts, shape=(A.shape[0], width))
