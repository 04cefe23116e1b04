"""From encoded rows to the design matrix: the terms, the feature map, and a column per class."""

from __future__ import annotations

import itertools
import operator
from collections.abc import Iterator
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Ints, Matrix
from rowfit.core.coded import Category, CodedMatrix, Slopes
from rowfit.engine.design.design import Design
from rowfit.engine.design.encoded_rows import EncodedRows
from rowfit.engine.design.schema import Schema
from rowfit.engine.design.terms import Product

_DENSE_LEVELS = 64
_SLICE_ROWS = 16_384
_SLICE_BYTES = 64 << 20


def design_rows(
    design: Design, encoded: EncodedRows, encoded_as: Schema, coded: bool = False
) -> Iterator[Batch]:
    """Yield the rows as bounded batches in the terms of `design`, which includes `encoded_as`.

    With `coded`, categories stay codes, unless the design has a feature map.
    """
    schema, feature_map, rows = design.schema, design.feature_map, encoded.values
    coded = coded and schema.categorical and design.columns > 0 and not feature_map
    as_encoded = schema.features == encoded_as.features
    as_encoded = as_encoded and not (schema.categorical or design.has_interactions)
    if design.family.is_least_squares and "offset" in rows.sides and rows.b.shape[1]:
        sides = dict(rows.sides)
        rows = replace(rows, b=rows.b - sides.pop("offset")[:, None], sides=sides)
    if not schema.features:
        rows = replace(rows, A=_padded(rows.matrix, schema.inputs))
    inputs = schema.inputs if isinstance(rows.A, np.ndarray) else 0
    step = max(1, _SLICE_BYTES // (8 * (design.mapped + design.outputs + inputs)))
    if feature_map is not None or not (as_encoded or coded):
        step = min(step, _SLICE_ROWS)
    for start in range(0, len(rows), step):
        part = rows if step >= len(rows) else rows[start : start + step]
        A: Matrix | CodedMatrix = part.A
        if not as_encoded:
            A = _terms(design, part.dense(), encoded.codes[start : start + step], encoded_as)
            if not (coded and (A.categories or A.slopes)):
                is_narrow = A.width - encoded_as.inputs <= _DENSE_LEVELS
                A = A.toarray() if is_narrow else A.tocsr()
        if feature_map is not None and design.mapped:
            mapped = feature_map.apply(part.matrix, design.seed)
            A = mapped if as_encoded else _beside(mapped, replace(part, A=A).matrix)
        yield replace(part, A=A, b=_targets(design, part.b, encoded_as))


def _targets(design: Design, b: Floats, encoded_as: Schema) -> Floats:
    """Return b for the design: class codes become its class indices, or one column per class."""
    if design.schema.classes is None or encoded_as.classes is None or not b.shape[1]:
        return b
    index = {label: i for i, label in enumerate(design.schema.classes)}
    places = np.array([index[label] for label in encoded_as.classes])[b.astype(np.int64)]
    if design.absent is None:
        return places.astype(np.float64)
    return np.where(places == np.arange(design.outputs), 1.0, design.absent)


def _terms(design: Design, numbers: Floats, codes: Ints, encoded_as: Schema) -> CodedMatrix:
    """Return the design's terms as a coded matrix.

    Each product of the formula has at most one nonzero term in a row: that of the row's levels.
    """
    numeric = {name: j for j, name in enumerate(encoded_as.numeric_names())}
    categories = {
        feature.name: (feature.levels or (), column)
        for feature, column in zip(encoded_as.categories, codes.T, strict=True)
    }
    factors, places, blocks, indicators, slopes, first = [], [], [], [], [], 0
    for product in design.products:
        multiplied = [numeric[name] for name in product.columns if name in numeric]
        if len(multiplied) == len(product.columns):
            factors.append(multiplied)
            places.append(first)
        elif size := product.size(design.levels):
            has_reference = bool(product.contrasted or product.omitted)
            category = Category(first, size + has_reference, has_reference)
            cells = _cells(product, design, categories, has_reference)
            if multiplied:
                slopes.append(Slopes(category, cells, _product(numbers, multiplied)))
            else:
                blocks.append(category)
                indicators.append(cells)
        first += product.size(design.levels)
    if factors == [[j] for j in range(len(factors))]:
        plain = numbers[:, : len(factors)]
    else:
        plain = np.array([_product(numbers, multiplied) for multiplied in factors]).T
    stacked, given = codes.T, [column for _, column in categories.values()]
    if len(indicators) != len(given) or any(map(operator.is_not, indicators, given)):
        stacked = np.array(indicators, np.int64).reshape(len(blocks), len(codes))
    return CodedMatrix(plain, tuple(places), stacked, tuple(blocks), first, tuple(slopes))


def _product(numbers: Floats, columns: list[int]) -> Floats:
    values: Floats = reduce(np.multiply, (numbers[:, j] for j in columns))
    return values


def _cells(
    product: Product,
    design: Design,
    categories: dict[str, tuple[tuple[str, ...], Ints]],
    has_reference: bool,
) -> Ints:
    """Return the index of each row's term in the product. With a reference, 0 stands for none."""
    names = [name for name in product.columns if name in categories]
    levels, cells = categories[names[0]]
    if len(names) == 1 and levels == design.levels[names[0]] and not product.omitted:
        return cells
    if len(names) == 1 and not product.omitted:
        place = {level: i for i, level in enumerate(design.levels[names[0]] or ())}
        return np.array([place.get(level, 0) for level in levels]).take(cells, mode="clip")
    for name in names[1:]:
        cells = cells * len(categories[name][0]) + categories[name][1]
    index = {
        tuple(factor.level for factor in term if factor.level is not None): i
        for i, term in enumerate(product.terms(design.levels), has_reference)
    }
    combinations = itertools.product(*(categories[name][0] for name in names))
    return np.array([index.get(each, 0) for each in combinations]).take(cells, mode="clip")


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
