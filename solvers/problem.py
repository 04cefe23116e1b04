"""What a solver is asked to solve, and how its columns may change along the way."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from rowfit.core.batch import Batch, Floats, Matrix
from rowfit.core.errors import SpecError


@dataclass(frozen=True)
class Problem:
    """The shape of a regression. Batches never hold the intercept's column of ones."""

    features: int
    targets: int = 1
    intercept: bool = False
    ridge: float = 0.0

    @property
    def terms(self) -> int:
        """The number of coefficients per target, the intercept first."""
        return self.features + self.intercept

    @property
    def width(self) -> int:
        return self.features + self.targets

    def ridge_penalty(self) -> Floats:
        penalty = np.full(self.terms, self.ridge)
        penalty[: self.intercept] = 0.0
        return penalty

    def starting_point(self, x0: tuple[float, ...] | None) -> Floats:
        if x0 is None:
            return np.zeros((self.terms, self.targets))
        if len(x0) != self.terms:
            raise SpecError(
                f"solver.x0 has {len(x0)} values but the model has {self.terms} coefficients"
            )
        return np.tile(np.array(x0)[:, None], self.targets)


@dataclass(frozen=True)
class Recode:
    """A change of columns: append `added` columns that were zero so far, then multiply by `basis`.

    `basis` is square and invertible, over the terms, the intercept included. It covers a new
    category level, levels sorting into place, and a new reference level.
    """

    basis: sparse.csr_array[np.float64, tuple[int, int]]
    added: int
    intercept: bool

    @property
    def old_features(self) -> int:
        return self.basis.shape[0] - self.added - self.intercept

    def features(self, A: Floats, constant: float = 1.0) -> Floats:
        """Rows in the new columns. `constant` stands in the intercept's place."""
        first = int(self.intercept)
        moved = np.asarray(A @ self.basis[first : first + self.old_features, first:], np.float64)
        if self.intercept:
            moved += constant * self.basis[:1, 1:].toarray()
        return moved

    def batch(self, batch: Batch) -> Batch:
        A: Matrix = self.features(batch.dense())
        if not isinstance(batch.A, np.ndarray):
            A = sparse.csr_array(A)
        return Batch(A, batch.b, batch.weights)

    def coefficients(self, x: Floats) -> Floats:
        """Coefficients that predict the same from the new columns."""
        return self._undo(np.vstack([x, np.zeros((self.added, x.shape[1]))]))

    def root(self, S: Floats, prior: float) -> Floats:
        """A covariance root in the new columns; the added ones start at variance `prior`."""
        wider = np.sqrt(prior) * np.eye(len(S) + self.added)
        wider[: len(S), : len(S)] = S
        return self._undo(wider)

    def _undo(self, matrix: Floats) -> Floats:
        return np.ascontiguousarray(sparse.linalg.splu(self.basis.tocsc()).solve(matrix))
