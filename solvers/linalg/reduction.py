"""Add any rows to a factor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rowfit.core.batch import Batch
from rowfit.core.coded import CodedMatrix
from rowfit.solvers.linalg.dense import add_dense_rows, reduce_parts
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.slopes import reduce_with_slopes
from rowfit.solvers.linalg.table import reduce_coded


def add_rows(factor: Factor, batch: Batch) -> Factor:
    """Return `factor` with the rows of `batch` added."""
    # Fewer rows than columns are appended in O(n²) each, which beats making a factor of them.
    if isinstance(batch.A, CodedMatrix) and len(batch) >= max(128, len(factor.R)):
        reduced = reduce_with_slopes(batch) if batch.A.slopes else reduce_coded(batch)
        if reduced is not None:
            return factor.merge(reduced)
        batch = replace(batch, A=batch.matrix)
    return add_dense_rows(factor, batch)


def factors_of(parts: Sequence[Batch]) -> list[Factor]:
    """Return the factor of each of these parts of one batch."""
    if isinstance(parts[0].A, np.ndarray):
        return list(reduce_parts(parts))
    width = parts[0].A.shape[1] + parts[0].b.shape[1]
    return [add_rows(Factor.empty(width), part) for part in parts]
