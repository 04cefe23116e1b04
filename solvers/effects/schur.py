"""Solve DᵀWD·α = s, where D is the indicators of all effects' levels.

The largest effect's block is diagonal, so it is eliminated exactly. Conjugate gradients solve for
the rest. They take a few steps where levels mix well, and thousands where the graph is like a
chain. But that is just where a sparse factorisation has little fill, so it then becomes the
preconditioner. A small system is factorised at once.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import scipy
from scipy import sparse

from rowfit.core.batch import Floats, Ints
from rowfit.core.lazy import lazy
from rowfit.solvers.effects.graph import Graph

_TOLERANCE = 1e-20
"""The bound on the squared residual, for right sides that are sums of columns of norm 1."""
_FIRST_STEPS, _MOST_STEPS = 15, 5000
_SHIFT = 1e-10  # makes the system definite
_MOST_PRODUCTS, _MOST_FILL, _MOST_OPERATIONS = 3e8, 4e7, 3e10
DENSE_LEVELS = 3000
_FEW_LEVELS, _FEW_PAIRS = 500, 50_000


@dataclass(frozen=True)
class Schur:
    """A solver for the effects, by the Schur complement of the largest effect's block."""

    graph: Graph

    @lazy
    def _largest(self) -> int:
        return int(np.argmax(list(map(len, self.graph.weights))))

    @lazy
    def _others(self) -> list[int]:
        return [j for j in range(len(self.graph.weights)) if j != self._largest]

    @lazy
    def _weights(self) -> Floats:
        return np.concatenate([self.graph.weights[j] for j in self._others])

    def _split(self, v: Floats) -> dict[int, Floats]:
        ends = np.cumsum([len(self.graph.weights[j]) for j in self._others])
        return dict(zip(self._others, np.split(v, ends[:-1]), strict=True))

    def _means(self, parts: dict[int, Floats]) -> Floats:
        """Return the mean, within each level of the largest effect, of the others' values."""
        total: Floats = sum(self.graph.link(self._largest, j) @ part for j, part in parts.items())
        return total / self.graph.weights[self._largest][:, None]

    def _spread(self, means: Floats) -> Floats:
        """Return the weighted sum of the largest effect's `means` within each other level."""
        return np.vstack([self.graph.link(j, self._largest) @ means for j in self._others])

    def _times(self, v: Floats) -> Floats:
        """Return the Schur complement times v."""
        parts, product = self._split(v), self._weights[:, None] * v
        for j, block in self._split(product).items():
            block += sum(self.graph.link(j, k) @ parts[k] for k in self._others if k != j)
        return product - self._spread(self._means(parts))

    def solve(self, sums: list[Floats], rounding: Floats) -> tuple[list[Floats], Floats, bool]:
        """Return α for each effect, sᵀα (with a second-order error), and whether it converged.

        `rounding` bounds the error in each column of `sums`. The system is singular, so no α can
        remove that error, and the iteration stops once the residual is that small.
        """
        first = sums[self._largest] / self.graph.weights[self._largest][:, None]
        explained = sums[self._largest].T @ first
        if not self._others:
            return [first], explained, True
        right = np.vstack([sums[j] for j in self._others]) - self._spread(first)

        def by_weight(r: Floats) -> Floats:
            return r / self._weights[:, None]

        iterate = partial(self._iterate, tolerance=np.maximum(_TOLERANCE, rounding**2))
        pairs = sum(link.nnz for link in self.graph.links.values())
        is_small = len(self._weights) <= _FEW_LEVELS and pairs <= _FEW_PAIRS
        steps = 0 if is_small else _FIRST_STEPS
        v, residual, done = iterate(np.zeros_like(right), right, by_weight, steps)
        if not done:
            # With three effects, the rank takes the dense factor anyway.
            dense = self._dense_solver() if is_small or len(self._others) > 1 else None
            inverse = dense or self._sparse_solver() or by_weight
            v, residual, done = iterate(v, residual, inverse, _MOST_STEPS)
        explained += (right + residual).T @ v
        alpha = (parts := self._split(v)) | {self._largest: first - self._means(parts)}
        return [alpha[j] for j in range(len(sums))], (explained + explained.T) / 2, done

    def _iterate(
        self,
        v: Floats,
        residual: Floats,
        inverse: Callable[[Floats], Floats],
        steps: int,
        tolerance: Floats,
    ) -> tuple[Floats, Floats, bool]:
        """Run preconditioned conjugate gradients; return v, its residual and if it converged."""
        direction, previous_size = np.zeros_like(v), np.ones(v.shape[1])
        for step in range(steps + 1):
            z = inverse(residual)
            size = np.einsum("ij,ij->j", residual, z)
            if not (unconverged := size > tolerance).any() or step == steps:
                break
            direction = (z + size / previous_size * direction) * unconverged
            product, previous_size = self._times(direction), np.where(unconverged, size, 1.0)
            curvature = np.einsum("ij,ij->j", direction, product)
            length = np.divide(size, curvature, out=np.zeros_like(size), where=curvature > 0)
            v, residual = v + length * direction, residual - length * product
        return v, residual, not unconverged.any()

    @lazy
    def _matrix(self) -> Any:
        """The system for the other effects, scaled by their weights; None if it is too dense."""
        graph, others = self.graph, self._others
        links = sparse.hstack([graph.link(self._largest, j) for j in others], "csr")
        if (np.diff(links.indptr) ** 2.0).sum() > _MOST_PRODUCTS:
            return None
        blocks: Any = [[None if j == k else graph.link(j, k) for k in others] for j in others]
        for i, j in enumerate(others):
            blocks[i][i] = sparse.diags_array(graph.weights[j])
        through = links.T @ (sparse.diags_array(1 / graph.weights[self._largest]) @ links)
        scale = sparse.diags_array(self._weights**-0.5)
        return sparse.csr_array(scale @ (sparse.block_array(blocks) - through) @ scale)

    def _sparse_solver(self) -> Callable[[Floats], Floats] | None:
        """Return a sparse LU preconditioner, or None if its factor would be too large."""
        from scipy.sparse.csgraph import reverse_cuthill_mckee
        from scipy.sparse.linalg import splu

        if (S := self._matrix) is None:
            return None
        S, n = sparse.csr_array(S + _SHIFT * sparse.eye_array(S.shape[0])), S.shape[0]
        is_hub = np.diff(S.indptr) > max(100, n // 10)  # such as a year; it would widen every band
        rest = np.flatnonzero(~is_hub)
        order = rest[reverse_cuthill_mckee(S[rest][:, rest], True)] if len(rest) else rest
        S = S[order := np.append(order, np.flatnonzero(is_hub))][:, order]
        widths = np.arange(n) - np.minimum.reduceat(S.indices, S.indptr[:-1])
        if widths.sum() > _MOST_FILL or (widths**2.0).sum() > _MOST_OPERATIONS:
            return None
        factor = splu(S.tocsc(), "NATURAL", 0.0, options={"SymmetricMode": True})
        scale = self._weights[order, None] ** -0.5

        def inverse(r: Floats) -> Floats:
            # With M = S + shift, M⁻¹ would magnify rounding along the null space of S by 1/shift.
            # M⁻¹SM⁻¹ = M⁻¹ − shift·M⁻² is zero there, and the same elsewhere.
            z, once = np.empty_like(r), factor.solve(scale * r[order])
            z[order] = scale * (once - _SHIFT * factor.solve(once))
            return z

        return inverse

    @lazy
    def _pivoted(self) -> tuple[Floats, Ints] | None:
        """The Cholesky factor of as many levels as are independent, and which levels those are;
        None if there are too many."""
        if len(self._weights) > DENSE_LEVELS or self._matrix is None:
            return None
        if (S := self._matrix.toarray()).diagonal().max() <= _SHIFT:
            return np.empty((0, 0)), np.empty(0, np.int64)
        R, pivots, rank, _ = scipy.linalg.lapack.dpstrf(S, tol=_SHIFT)
        return np.asfortranarray(R[:rank, :rank]), pivots[:rank].astype(np.int64) - 1

    def _dense_solver(self) -> Callable[[Floats], Floats] | None:
        """Return a solver of this system that holds the dependent levels at zero."""
        if self._pivoted is None:
            return None
        R, levels = self._pivoted
        scale = self._weights[levels, None] ** -0.5

        def inverse(r: Floats) -> Floats:
            z = np.zeros_like(r)
            if len(levels):
                z[levels] = scale * scipy.linalg.lapack.dpotrs(R, scale * r[levels])[0]
            return z

        return inverse

    def rank(self) -> int | None:
        """Return the rank of D, or None if the smaller effects are too large to factorise."""
        if self._pivoted is None:
            return None
        return len(self.graph.weights[self._largest]) + len(self._pivoted[1])
