"""Rows of A and b, as the solvers take them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Matrix: TypeAlias = "Floats | sparse.csr_array[np.float64, tuple[int, int]]"


@dataclass(frozen=True)
class Batch:
    """m finite rows: `A` is m × n, `b` is m × k, and `weights`, if any, are positive.

    The arrays may be the caller's own, so nothing writes to them or keeps them.
    """

    A: Matrix
    b: Floats
    weights: Floats | None = None

    def __len__(self) -> int:
        return len(self.b)

    def __getitem__(self, rows: slice) -> Batch:
        weights = None if self.weights is None else self.weights[rows]
        return Batch(self.A[rows], self.b[rows], weights)

    def dense(self) -> Floats:
        """`A` as a dense array."""
        return self.A if isinstance(self.A, np.ndarray) else self.A.toarray()
