"""Choose a ridge or a lasso by cross-validation, from a factor of each fold.

As in scikit-learn, the lasso's penalty goes with the weight of the rows that it is fitted to, and
the folds' mean squared errors count alike.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import NamedTuple

import numpy as np
import scipy

from rowfit.core.batch import Floats
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.penalised import elastic_net, profiled, with_intercept
from rowfit.solvers.problem import Problem

_STEPS, _RIDGES_BESIDE_A_LASSO, _MOST_PIVOTS = 100, 8, 12
_STILL_FALLING = 0.995  # in one step, so that some 4% of the error is the penalty's


class Choice(NamedTuple):
    ridge: float
    l1: float
    too_strong: bool = False
    """Whether the error was still falling at the least l1 that is tried."""


def cross_validated(
    folds: Sequence[Factor], whole: Factor, problem: Problem, ridge: float | None, l1: float | None
) -> Choice:
    """Return the penalties with the least cross-validated error. Only those given as None vary."""
    A, b = profiled(whole, problem)
    if not (A.T @ b).any():
        return Choice(ridge or 0.0, l1 or 0.0)
    ridges = ridge_grid(A, _STEPS if l1 == 0 else _RIDGES_BESIDE_A_LASSO)
    ridges = ridges if ridge is None else np.array([ridge])
    l1s = 2 * np.abs(A.T @ b).max() * np.logspace(0, -3, _STEPS) if l1 is None else np.array([l1])
    errors = np.zeros((len(ridges), len(l1s)))
    for fold, rest in zip(folds, _all_but_each(folds), strict=True):
        if l1 == 0:
            slopes = _ridge_path(rest, problem, ridges)
        else:
            share = rest.weight / whole.weight
            paths = (
                _lasso_path(rest, replace(problem, ridge=share * r), share * l1s) for r in ridges
            )
            slopes = (x for path in paths for x in path)
        fits = (with_intercept(x, rest, problem) for x in slopes)
        sums = [fold.squared_error(x, problem.intercept).sum() for x in fits]
        errors += np.reshape(sums, errors.shape) / fold.weight
    i, j = np.unravel_index(np.nanargmin(errors), errors.shape)
    at_end = j == _STEPS - 1 and errors[i, j] < _STILL_FALLING * errors[i, j - 1]
    return Choice(float(ridges[i]), float(l1s[j]), bool(at_end))


def ridge_grid(A: Floats, steps: int) -> Floats:
    """Return a geometric grid of ridges, from one that shrinks almost fully to a negligible one."""
    squares = np.linalg.svd(A, compute_uv=False) ** 2
    least = squares[squares > 1e-24 * squares[0]][-1]
    return np.geomspace(min(1e100, 100 * squares[0]), 1e-6 * least, steps)


def _all_but_each(folds: Sequence[Factor]) -> Iterator[Factor]:
    empty = Factor.empty(len(folds[0].R))
    before = accumulate(folds[:-1], Factor.merge, initial=empty)
    after = list(accumulate(folds[:0:-1], Factor.merge, initial=empty))
    return map(Factor.merge, before, reversed(after))


def _ridge_path(factor: Factor, problem: Problem, ridges: Floats) -> Iterator[Floats]:
    A, b = profiled(factor, problem)
    U, singular, Vt = np.linalg.svd(A, full_matrices=False)
    seen = U.T @ b
    return (Vt.T @ ((singular / (singular**2 + ridge))[:, None] * seen) for ridge in ridges)


def _lasso_path(factor: Factor, problem: Problem, l1s: Floats) -> Iterator[Floats]:
    """Yield the slopes for each l1 penalty, starting each solve from the previous one's signs."""
    A, b = profiled(factor, problem)
    scale = np.where((norms := blas.column_norms(A)) > 0, norms, 1.0)
    G, c = (
        (A / scale).T @ (A / scale) + np.diag(problem.ridge / scale**2 + 1e-13),
        (A / scale).T @ b,
    )
    signs = np.zeros(c.shape)
    for l1 in l1s:
        by_target = [_pivoted(G, c[:, t], l1 / 2 / scale, signs[:, t]) for t in range(c.shape[1])]
        if len(settled := [x for x in by_target if x is not None]) == len(by_target):
            x = np.column_stack(settled) / scale[:, None]
        else:
            x = elastic_net(factor, problem, l1)[int(problem.intercept) :]
        signs = np.sign(x)
        yield x


def _pivoted(G: Floats, c: Floats, bounds: Floats, signs: Floats) -> Floats | None:
    """Minimise ½xᵀGx − cᵀx + Σ boundsⱼ|xⱼ| by block pivoting. Return None if that does not
    settle."""
    for _ in range(_MOST_PIVOTS):
        x, active = np.zeros(len(c)), np.flatnonzero(signs)
        if len(active):
            pull = c[active] - bounds[active] * signs[active]
            _, x[active], failed = scipy.linalg.lapack.dposv(G[active][:, active], pull)
            if failed:
                return None
        correlation = c - G @ x
        enters, leaves = (signs == 0) & (np.abs(correlation) > bounds * (1 + 1e-9)), x * signs < 0
        if not (enters.any() or leaves.any()):
            return x
        signs = np.where(enters, np.sign(correlation), signs * ~leaves)
    return None
