"""From encoded rows to the design matrix: indicators, the feature map, and a column per class."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Matrix
from rowfit.engine.layout import Layout

_DENSE_LEVELS = 64
_SLICE_ROWS = 16_384
_SLICE_BYTES = 64 << 20


def design(layout: Layout, rows: Batch, encoded_as: Layout) -> Iterator[Batch]:
    """`rows` as batches of bounded size in the terms of `layout`, which includes `encoded_as`."""
    as_encoded = not layout.categorical and layout.features == encoded_as.features
    if not layout.features:
        rows = replace(rows, A=_padded(rows.A, layout.inputs))
    width = layout.mapped + layout.outputs + layout.inputs * isinstance(rows.A, np.ndarray)
    step = max(1, _SLICE_BYTES // (8 * width))
    if layout.feature_map is not None or not as_encoded:
        step = min(step, _SLICE_ROWS)
    for start in range(0, len(rows), step):
        part = rows if step >= len(rows) else rows[start : start + step]
        A = part.A if as_encoded else _indicators(layout, part, encoded_as)
        if layout.feature_map is not None and layout.mapped:
            numeric = [j for j, feature in enumerate(encoded_as.features) if feature.levels is None]
            mapped = layout.feature_map.apply(A if as_encoded else part.A[:, numeric], layout.seed)
            A = mapped if as_encoded else _beside(mapped, A)
        yield replace(part, A=A, b=_targets(layout, part.b, encoded_as))


def _targets(layout: Layout, b: Floats, encoded_as: Layout) -> Floats:
    if layout.classes is None or encoded_as.classes is None or not b.shape[1]:
        return b
    index = {label: i for i, label in enumerate(layout.classes)}
    places = np.array([index[label] for label in encoded_as.classes])[b.astype(np.int64)]
    if layout.absent is None:
        return places.astype(np.float64)
    return np.where(places == np.arange(layout.outputs), 1.0, layout.absent)


def _indicators(layout: Layout, rows: Batch, encoded_as: Layout) -> Matrix:
    index = {term: i for i, term in enumerate(layout.terms)}
    if not index:
        return np.empty((len(rows), 0))
    values = np.array(rows.dense(), order="C")
    columns = np.empty(values.shape, np.int64)
    for j, feature in enumerate(encoded_as.features):
        if feature.levels is None:
            columns[:, j] = index.get((feature.name, None), -1)
        else:
            places = [index.get((feature.name, level), -1) for level in feature.levels]
            columns[:, j] = np.array(places)[values[:, j].astype(np.int64)]
            values[:, j] = 1.0
    # What has no term here, such as a reference level, becomes a zero added to the first column.
    values[columns < 0] = 0.0
    starts = np.arange(len(rows) + 1) * encoded_as.inputs
    parts = (values.ravel(), np.maximum(columns, 0).ravel(), starts)
    A = sparse.csr_array(parts, shape=(len(rows), len(index)))
    if len(index) - layout.inputs <= _DENSE_LEVELS:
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
