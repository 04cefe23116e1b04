"""The Gauss-Newton subproblem of a family: weighted least squares at a point x.

With one score per row, a row becomes its working response and weight: for two classes, the target
η + (b − p)/w with the weight w = p(1 − p).

For K classes, x = θCᵀ, where C's orthonormal columns span the vectors that sum to zero. So the
coefficients are unique, no class is special, and ‖x‖ = ‖θ‖ for the ridge. A row becomes K rows over
the entries of θ: class c gives the features Cᵀ(e_c − p) ⊗ a, with the weight p_c.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse
from scipy.linalg import helmert

from rowfit.core.batch import Batch, Floats
from rowfit.core.lazy import lazy
from rowfit.solvers.families import Reach
from rowfit.solvers.glm.newton import Subproblem
from rowfit.solvers.inference import Bread
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, design_root, solve
from rowfit.solvers.linalg.penalised import elastic_net, lasso
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Problem, Recode

_SLICE_BYTES = 16 << 20


@dataclass(frozen=True)
class Linearised(Subproblem[Factor]):
    @property
    def _one_score(self) -> bool:
        return self.problem.family.target != "classes"

    @lazy
    def _contrasts(self) -> Floats:
        return _contrasts(self.problem.targets)

    @lazy
    def inner(self) -> Problem:
        """The least-squares problem that the factor belongs to."""
        problem, references = self.problem, self.problem.reference_terms
        if self._one_score:
            return Problem(problem.features, 1, problem.intercept, reference_terms=references)
        size = problem.terms * (problem.targets - 1)
        copies = (first + j for first in range(0, size, problem.terms) for j in references)
        return Problem(size, reference_terms=tuple(copies))

    def empty(self) -> Factor:
        return Factor.empty(self.inner.width)

    def add(
        self, sums: Factor, batch: Batch, scores: Floats, reach: Reach, observed: bool = False
    ) -> Factor:
        family, factor = self.problem.smooth, sums
        if self._one_score:
            return add_rows(factor, family.working_rows(batch, scores, reach, observed))
        targets, w = family.working(scores, batch.b, reach)
        if batch.weights is not None:
            w = w * batch.weights[:, None]
        classes, C, p = self.problem.targets, self._contrasts, family.mean(scores)
        step = max(1, _SLICE_BYTES // (8 * classes * self.inner.width))
        for start in range(0, len(batch), step):
            rows = slice(start, start + step)
            A, _ = replace(batch[rows], weights=None).design(self.problem.intercept)
            directions = C[None] - (p[rows] @ C)[:, None]
            features = (directions[..., None] * A[:, None, None]).reshape(len(A) * classes, -1)
            factor = add_rows(
                factor, Batch(features, targets[rows].reshape(-1, 1), w[rows].ravel())
            )
        return factor

    def merge(self, first: Factor, second: Factor) -> Factor:
        return first.merge(second)

    def weight(self, sums: Factor) -> float:
        return sums.weight

    def minimiser(self, sums: Factor) -> Floats:
        problem = self.problem
        if not problem.l1:
            return self.solve(sums, problem.ridge_penalty()).x
        if self._one_score:  # its squared error is twice the loss
            return elastic_net(sums, replace(self.inner, ridge=problem.ridge), 2 * problem.l1)
        # The penalty itself makes the classes' coefficients unique, so they need not add up to 0.
        T, n = design_root(sums, self.inner), problem.terms
        A = T[:, :-1] @ np.kron(self._contrasts.T, np.eye(n))
        is_slope = np.tile(np.arange(n) >= problem.intercept, problem.targets).astype(np.float64)
        x = lasso(A, T[:, -1:], problem.ridge * is_slope, 2 * problem.l1 * is_slope)
        x = np.ascontiguousarray(x.reshape(problem.targets, n).T)
        x[: int(problem.intercept)] -= x[0].mean()
        return x

    def solve(self, factor: Factor, penalty: Floats) -> LeastSquares:
        """Return the subproblem's minimiser as terms × targets, with a covariance root per target.

        `penalty` is per term. Aliased terms get a coefficient only if the problem has a ridge;
        under a weak prior alone they stay out of the fit.
        """
        inner, n = self.inner, self.problem.terms
        copies = 1 if self._one_score else self.problem.targets - 1
        fit = solve(factor, inner)
        rank = fit.rank
        if penalty.any():
            without = () if self.problem.ridge else fit.aliased
            fit = solve(factor, inner, np.tile(penalty, copies), without=without)
        if self._one_score:
            return replace(fit, root=fit.root[None], data_rank=rank)
        C = self._contrasts
        root = np.einsum("kc,cnr->knr", C, fit.root.reshape(copies, n, -1))
        aliased = tuple(sorted({j % n for j in fit.aliased}))
        x = np.ascontiguousarray(fit.x.reshape(copies, n).T @ C.T)
        return LeastSquares(x, root, fit.rss, aliased, rank // copies)

    def bread(self, fit: LeastSquares, factor: Factor) -> Bread:
        return Bread(fit.root, factor if self._one_score else None)

    def _flat(self, x: Floats) -> Floats:
        return x if self._one_score else (x @ self._contrasts).T.reshape(-1, 1)

    def value(self, factor: Factor, x: Floats) -> float:
        """Return the subproblem's approximation of twice the loss at x, up to a constant."""
        return float(factor.squared_error(self._flat(x), self.inner.intercept)[0])

    def curvature(self, sums: Factor, step: Floats) -> float:
        factor, flat = sums, self._flat(step)
        z = np.append(flat[int(self.inner.intercept) :, 0], 0.0)
        mean = factor.mean @ z + (flat[0, 0] if self.inner.intercept else 0.0)
        return float(((factor.R @ z) ** 2).sum() + factor.weight * mean**2)

    def recode(self, factor: Factor, change: Recode) -> Factor:
        """The same subproblem over the new terms and classes."""
        if self._one_score:
            factor = factor.recode(replace(change, relabel=None))
            if change.relabel is None or change.relabel.sign > 0:
                return factor
            return factor.mapped(lambda X, _: np.column_stack([X[:, :-1], -X[:, -1]]))
        # The old rows see only the scores of the old classes.
        places = range(self.problem.targets) if change.relabel is None else change.relabel.places
        mixing = _contrasts(len(places)).T @ self._contrasts[list(places)]
        old_terms = change.basis.shape[0] - change.added
        moves = sparse.csr_array(sparse.kron(mixing, change.basis[:old_terms]))
        return factor.mapped(
            lambda X, _: np.column_stack([np.asarray(X[:, :-1] @ moves), X[:, -1]])
        )


def _contrasts(classes: int) -> Floats:
    return np.asarray(helmert(classes), np.float64).T
