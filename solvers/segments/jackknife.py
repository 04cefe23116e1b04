"""How far a linear estimate moves when one group of rows, a segment or a cluster, is left out.

With Xⱼ the group's terms times the root of (AᵀA)⁻¹, and eⱼ its residuals, the estimate moves by
root·(I − XⱼᵀXⱼ)⁻¹Xⱼᵀeⱼ. With instruments, both stages are solved again. Either takes only the
products of the group's columns.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.inference import Bread
from rowfit.solvers.linalg.centring import as_rows, form_of, residual_form
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import FirstStage
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

# A direction that only one group informs has no move. Below this share it counts as such.
_LONE = 1e-7

Products = Callable[[Floats, Floats], Floats]
"""Gives Σ w·(z·left)ᵀ(z·right) for each group, and last for all rows."""


@dataclass(frozen=True)
class Regression:
    """A regression, with its variables as linear functions of z = [1, a − origin, b − origin]."""

    root: Floats
    regressors: Floats
    """The terms times `root`, which makes them orthonormal but for a ridge or instruments."""
    residuals: Floats
    instruments: Floats | None = None
    """An orthonormal basis of all instruments, the ordinary terms included."""
    projected: Floats | None = None
    """With instruments: the first stage's fitted values of `regressors`."""


@dataclass(frozen=True)
class LeftOut:
    """The effect on an estimate of leaving out each group of rows."""

    moves: Floats
    """groups × terms × targets."""
    shares: Floats
    """groups × terms: each group's share of the information on each term."""
    unseen: Floats
    """A root of the part of (AᵀA)⁻¹ that rests on single groups, and that no move can show."""


def residual_forms(solution: Solution, origin: Floats, problem: Problem) -> Floats:
    """Return a least-squares fit's residuals, then any first stage's, as linear functions of a row.

    Each column holds the coefficients of one residual on z = [1, a − origin, b − origin].
    """
    bread, stage = solution.inference.bread, solution.part(FirstStage)
    assert bread is not None
    assert bread.factor is not None
    form = residual_form(bread.factor, solution.x, origin)
    if stage is None:
        return form
    multiples = np.eye(problem.terms)[:, stage.terms] - stage.x
    multiples = np.pad(multiples[int(problem.intercept) :], ((0, problem.targets), (0, 0)))
    return np.hstack([form, form_of(bread.factor, multiples, origin, problem.intercept)])


def regressions_of(
    solution: Solution, origin: Floats, residuals: Floats, problem: Problem
) -> list[Regression]:
    """Return the model's regression, then any first stage. `residuals` has the forms of both."""
    bread, stage = solution.inference.bread, solution.part(FirstStage)
    assert bread is not None

    def whitening(of: Bread) -> Floats:
        form = of.whitening(origin[: problem.features], problem.intercept)[0]
        return np.pad(form, ((0, len(residuals) - len(form)), (0, 0)))

    root = bread.root.reshape(bread.root.shape[-2:])
    if stage is None:
        return [Regression(root, whitening(bread), residuals)]
    plain, instruments = whitening(replace(bread, projected=None)), whitening(stage.bread)
    return [
        Regression(root, plain, residuals[:, : problem.targets], instruments, whitening(bread)),
        Regression(stage.bread.root, instruments, residuals[:, problem.targets :]),
    ]


def products_of_factors(factors: Sequence[Factor], whole: Factor) -> Products:
    """Return a function that gives leftᵀ·(Σ w·zzᵀ)·right for each of `factors`, then for `whole`.

    z is [1, a, b] with the origin of `whole` subtracted from [a, b].
    """
    rows = np.array([as_rows(factor, whole.origin) for factor in (*factors, whole)])

    def products(left: Floats, right: Floats) -> Floats:
        first = rows @ left
        return np.asarray(first.mT @ (first if right is left else rows @ right))

    return products


def left_out(
    regression: Regression, products: Products, penalty_shares: Floats | None = None
) -> LeftOut:
    """Return the effect of leaving out each group. Raise LinAlgError if that has no solution.

    Under a ridge, each group may take one of the `penalty_shares` away with it.
    """
    root, X = regression.root, regression.regressors
    fitted = X if regression.projected is None else regression.projected
    H, identity = products(fitted, fitted), np.eye(root.shape[1])
    if (Z := regression.instruments) is not None:
        steps = _two_stage_steps(*(products(Z, right) for right in (Z, X, regression.residuals)))
        H = H[:-1]
    else:
        scores = products(X, regression.residuals)
        if penalty_shares is not None:
            share = np.append(penalty_shares, 1.0)[:, None, None]
            H, scores = H + share * (identity - H[-1]), scores - share * scores[-1]
        H = H[:-1]
        steps = np.linalg.solve(identity * (1 + _LONE**1.5) - H, scores[:-1])
    total = (root**2).sum(axis=1)
    shares = np.einsum("kij,ij->ki", root @ H, root) / np.where(total > 0, total, 1.0)
    return LeftOut(root @ steps, shares, root @ _lone_directions(H))


def _two_stage_steps(ZZ: Floats, ZX: Floats, Ze: Floats) -> Floats:
    """Return the whitened move for each group, by two-stage least squares on the other rows."""
    ZZ, ZX, Ze = (each[-1] - each[:-1] for each in (ZZ, ZX, Ze))
    first_stage = np.linalg.solve(ZZ + _LONE**1.5 * np.eye(ZZ.shape[1]), ZX)
    gram = first_stage.mT @ ZX + _LONE**1.5 * np.eye(ZX.shape[2])
    return np.asarray(-np.linalg.solve(gram, first_stage.mT @ Ze))


def _lone_directions(H: Floats) -> Floats:
    """Return, as columns, the whitened directions on which one group has all the information."""
    # Most groups can be cleared by a bound on their largest eigenvalue.
    bounds = np.minimum(np.abs(H).sum(axis=2).max(axis=1, initial=0.0), np.einsum("kii->k", H))
    values, vectors = np.linalg.eigh(H[bounds > 1 - _LONE])
    return np.asarray(vectors.mT[values > 1 - _LONE].T)
