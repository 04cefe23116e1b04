"""The one result record, and the error bar that every solver with a factor shares."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, solve
from rowfit.solvers.problem import Problem


@dataclass(frozen=True)
class Covariance:
    """M = scaleⱼ·(root·rootᵀ + diagonal·I) for target j. `root` may also be one per target."""

    root: Floats
    scale: Floats
    diagonal: float = 0.0

    def variances(self) -> Floats:
        """The diagonals, terms × targets."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.atleast_2d(np.einsum("...ij,...ij->...i", self.root, self.root))
            variances: Floats = (squares.T + self.diagonal) * self.scale
        return variances

    def of_products(self, A: Floats) -> Floats:
        """The variance of aᵀx for each row a of `A`, rows × targets."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.atleast_2d(((A @ self.root) ** 2).sum(axis=-1))
            variances: Floats = (squares + self.diagonal * (A**2).sum(axis=1)).T * self.scale
        return variances

    def matrices(self) -> Floats:
        """targets × terms × terms."""
        with np.errstate(over="ignore", invalid="ignore"):
            shape = self.root @ self.root.mT + self.diagonal * np.eye(self.root.shape[-2])
            matrices: Floats = self.scale[:, None, None] * shape
        return matrices


@dataclass(frozen=True)
class Notice:
    """A warning. The names of `terms` go where the text says {terms}."""

    text: str
    terms: tuple[int, ...] = ()


@dataclass(frozen=True)
class Solution:
    """What a solver knows now. None stands for what is undefined."""

    x: Floats
    covariance: Covariance | None = None
    """The method's own M, whose trace the stop rules read."""
    squared_errors: Floats | None = None
    """The expected (x − x_true)² of each coefficient, whatever M says."""
    noise_variance: Floats | None = None
    degrees_of_freedom: float = 0.0
    rank: int | None = None
    aliased: tuple[int, ...] = ()
    """Terms left out of the fit, with a coefficient of zero."""
    undetermined: tuple[int, ...] = ()
    """Terms that would be aliased but for a prior."""
    stop_on_error: bool = False
    """Whether the stop rules must also hold for `squared_errors`, since M ignores the iterate."""
    unsettled: bool = False
    """Whether the method knows that x is no answer yet, so that no accuracy rule may hold."""
    margin: float | None = None
    """The distance from a separating plane to the nearest row; negative if one is misplaced."""
    scorer: Callable[[Batch], Floats] | None = None
    """For a method that has no coefficients."""
    verified: bool = False
    """Whether a pass over all rows found x optimal to the problem's tolerance."""
    warnings: tuple[Notice, ...] = ()
    factor: Factor | None = None
    """The least-squares factor of all rows, from which any penalty can be fitted."""
    exact: Solution | None = None
    """The batch solution of the same rows, where x is some other iterate."""
    inference: Literal["t", "normal"] | None = None
    """The distribution for tests and intervals, where x and its errors are exact."""
    clusters: int | None = None
    loss: float | None = None
    """The summed loss at x, where the last full pass measured it."""
    null_loss: float | None = None
    """The same for a model of the class shares alone."""

    def scores(self, batch: Batch, intercept: bool) -> Floats:
        return batch.times(self.x, intercept) if self.scorer is None else self.scorer(batch)

    @property
    def trace(self) -> float | None:
        return None if self.covariance is None else _total(self.covariance.variances())

    @property
    def expected_squared_error(self) -> float | None:
        return None if self.squared_errors is None else _total(self.squared_errors)


def _total(values: Floats) -> float | None:
    with np.errstate(over="ignore"):
        total = float(values.sum())
    return total if np.isfinite(total) else None


def batch_solution(factor: Factor, problem: Problem) -> Solution:
    """The exact minimiser, with M = σ̂²(AᵀA + λI)⁻¹."""
    fit = solve(factor, problem)
    rank, used = fit.rank, float(fit.rank)
    if problem.ridge:
        penalty = problem.ridge_penalty()
        fit = solve(factor, problem, penalty)
        used = fit.rank - float(((np.sqrt(penalty)[:, None] * fit.root) ** 2).sum())
    freedom = factor.rows - used
    known = Solution(
        fit.x, degrees_of_freedom=freedom, rank=rank, aliased=fit.aliased, factor=factor
    )
    if freedom < 0.5:
        return known
    covariance = Covariance(fit.root, fit.rss / freedom)
    return replace(
        known,
        covariance=covariance,
        squared_errors=covariance.variances(),
        noise_variance=covariance.scale,
        inference=None if problem.ridge else "t",
    )


def solve_with_prior(
    factor: Factor, problem: Problem, precision: float, x0: Floats
) -> LeastSquares:
    """Minimise the problem's objective plus precision·‖x − x0‖²."""
    penalty = precision + problem.ridge_penalty()
    share = np.divide(precision, penalty, out=np.zeros_like(penalty), where=penalty > 0)
    return solve(factor, problem, penalty, share[:, None] * x0)


def judged(x: Floats, covariance: Covariance | None, exact: Solution) -> Solution:
    """Give any iterate `x` an honest error bar, from the `exact` solution of the same rows.

    Given the rows, x_true scatters about the exact solution with its covariance, so the expected
    squared error of x is that variance plus the squared distance between the two.
    """
    squared_errors = None
    if exact.squared_errors is not None and not exact.aliased:
        with np.errstate(over="ignore", invalid="ignore"):
            squared_errors = exact.squared_errors + (x - exact.x) ** 2
    return replace(
        exact,
        x=x,
        covariance=covariance,
        squared_errors=squared_errors,
        aliased=(),
        undetermined=exact.aliased,
        inference=None,
        exact=exact,
    )
