"""sqn's closed form on sketches: x_k = (λ₁I + Σ AᵀWWᵀA)⁻¹(λ₁x₀ + Σ AᵀWWᵀb).

It keeps the normal equations, at half the cost of a QR factor. Their extra rounding error is far
below the sampling error unless the columns are nearly dependent, and then the solution warns.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import cho_solve, lapack

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DataError
from rowfit.core.stored import Stored
from rowfit.solvers.inference import Inference
from rowfit.solvers.linalg import blas
from rowfit.solvers.problem import Recode
from rowfit.solvers.protocol import Method, Size
from rowfit.solvers.solution import Notice, Solution

_SLICE_ROWS = 4096
_WEAKEST_PIVOT = 1e-10
_DEPENDENT = Notice(
    "In the sketches so far, other columns all but explain {terms}, so those coefficients were "
    "left at their starting values. Without a sketch, sqn resolves far closer columns."
)


@dataclass(frozen=True)
class NormalEquations(Stored, name="normal_equations"):
    rows: int
    gram: Floats
    """AᵀA."""
    moment: Floats
    """Aᵀb."""


@dataclass(frozen=True)
class SketchedSums(Method[NormalEquations]):
    lambda1: float
    x0: tuple[float, ...] | None

    def start(self) -> NormalEquations:
        n = self.problem.terms
        return NormalEquations(0, np.zeros((n, n)), np.zeros((n, self.problem.targets)))

    def update(self, state: NormalEquations, batch: Batch) -> NormalEquations:
        G, moment = state.gram, state.moment
        with np.errstate(over="ignore", invalid="ignore"):
            for start in range(0, len(batch), _SLICE_ROWS):
                A, b = batch[start : start + _SLICE_ROWS].design(self.problem.intercept)
                G, moment = G + A.T @ A, moment + A.T @ b
        if not (np.isfinite(np.diag(G)).all() and np.isfinite(moment).all()):
            raise DataError("the squares of these rows overflow; rescale the columns")
        return NormalEquations(state.rows + len(batch), G, moment)

    def solution(self, state: NormalEquations) -> Solution:
        x0, n = self.problem.starting_point(self.x0), self.problem.terms
        G = state.gram.copy().T  # symmetric, and now in the order that LAPACK wants
        diagonal = np.diag(G) + self.lambda1
        np.fill_diagonal(G, diagonal)
        right = state.moment + self.lambda1 * x0
        R = blas.cholesky(G)
        if R is not None and (np.diag(R) ** 2 > _WEAKEST_PIVOT * diagonal).all():
            x = cho_solve((R, False), right, check_finite=False)
            return Solution(x, Inference(state.rows - n))
        scale = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))[:, None]
        right = (right - G @ x0) / scale
        R, order, rank, _ = lapack.dpstrf(G / scale / scale.T, tol=_WEAKEST_PIVOT)
        kept, x = order[:rank] - 1, x0.copy()
        if rank:
            x[kept] += cho_solve((R[:rank, :rank], False), right[kept]) / scale[kept]
        left = tuple(sorted((order[rank:] - 1).tolist()))
        warnings = (Notice(_DEPENDENT.text, left),) if left else ()
        freedom = state.rows - rank
        return Solution(x, Inference(freedom), unsettled=bool(left), warnings=warnings)

    def recode(self, state: NormalEquations, change: Recode) -> NormalEquations:
        old = state.gram
        basis: Any = change.basis[: len(old)]
        moment = state.moment
        if change.relabel is not None:
            if not change.intercept:
                raise DataError("under a sketch, a text target needs an intercept")
            moment = change.targets(moment, 0.0) + old[:, :1] * change.targets(0 * moment[:1])
        return NormalEquations(state.rows, basis.T @ old @ basis, np.asarray(basis.T @ moment))

    def size(self, state: object = None) -> Size:
        return Size.of_factors(self.problem)
