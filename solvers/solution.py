"""The one result record, and the error bar that every solver with a factor shares."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal, Protocol

import numpy as np
import scipy
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats
from rowfit.core.lazy import lazy, once
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, plain_fit, solve
from rowfit.solvers.problem import Problem

LEAST_FREEDOM = 3
_REPEATS = 10_000
# A checked variance must pass both the classical one times this and its own sampling error.
_CLEAR_RATIO, _FALSE_ALARMS = 2.0, 1e-3
VANISHING_RIDGE = 1e-6


def per_target_roots(root: Floats) -> Floats:
    """Return a root with a leading axis, of length 1 if the targets share it."""
    return root if root.ndim == 3 else root[None]


@dataclass(frozen=True)
class Covariance:
    """M = scaleⱼ·(root·rootᵀ − minus·minusᵀ + diagonal·I) for target j.

    The roots may also be one per target.
    """

    root: Floats
    scale: Floats
    diagonal: float = 0.0
    minus: Floats | None = None

    def _signed(self, square: Callable[[Floats], Floats]) -> Floats:
        return square(self.root) if self.minus is None else square(self.root) - square(self.minus)

    @lazy
    def _variances(self) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.atleast_2d(self._signed(lambda R: np.einsum("...ij,...ij->...i", R, R)))
            variances: Floats = (squares.T + self.diagonal) * self.scale
        return variances

    def variances(self) -> Floats:
        """Return the diagonals, terms × targets."""
        return self._variances

    def of_products(self, A: Floats) -> Floats:
        """Return the variance of aᵀx for each row a of `A`, rows × targets."""
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.atleast_2d(self._signed(lambda R: ((A @ R) ** 2).sum(axis=-1)))
            variances: Floats = (squares + self.diagonal * (A**2).sum(axis=1)).T * self.scale
        return variances

    def matrices(self) -> Floats:
        """Return targets × terms × terms."""
        with np.errstate(over="ignore", invalid="ignore"):
            shape = self._signed(lambda R: R @ R.mT) + self.diagonal * np.eye(self.root.shape[-2])
            matrices: Floats = self.scale[:, None, None] * shape
        return matrices

    def clipped(self) -> Covariance:
        """Return the nearest covariance that has no negative eigenvalue."""
        values, vectors = np.linalg.eigh(self.matrices())
        return Covariance(vectors * np.sqrt(np.maximum(values, 0))[:, None], np.ones(len(values)))


@dataclass(frozen=True)
class Bread:
    """A root of the loss's inverse Hessian: terms × rank, or for joint targets one such each."""

    root: Floats
    factor: Factor | None
    """The rows' factor, under the Hessian's weights, where the targets are not joint."""
    projected: Floats | None = None
    """With instruments: what takes the root's place in whitening a row."""

    def whitening(self, origin: Floats, intercept: bool) -> Floats:
        """Return the terms times the root, as linear functions of [1, a − origin]."""
        root, n = (
            per_target_roots(self.root if self.projected is None else self.projected),
            len(origin),
        )
        slopes = root[:, int(intercept) :]
        if self.factor is None:
            top = origin @ slopes + (root[:, 0] if intercept else 0.0)
        else:
            # The mean row whitens to the first unit vector exactly, however large its offsets.
            unit = np.eye(1, root.shape[-1]) / np.sqrt(self.factor.weight)
            centre = unit if intercept else self.factor.mean[:n] @ slopes
            top = centre + ((origin - self.factor.origin[:n]) - self.factor.offset[:n]) @ slopes
        return np.concatenate([top[:, None], slopes], axis=1)


@dataclass(frozen=True)
class Checked:
    """Variances that do not take the noise to be even or independent."""

    variances: Floats
    freedom: Floats
    """The degrees of freedom of each term's."""
    segments: int
    sorted_terms: tuple[int, ...]
    """Terms by whose values the rows seem to be sorted."""
    root: Floats | None = None
    """Of the whole covariance, for each target, if it is known."""

    @property
    def confined(self) -> NDArray[np.bool_]:
        """Which terms rest on too few segments for these to show how alike their rows are."""
        return self.freedom < LEAST_FREEDOM


@dataclass(frozen=True)
class Running:
    """How a solution has moved since the last full solve, of which the first five fields are."""

    root: Floats
    centre: Floats
    weight: float
    slopes: Floats
    first_diagonal: Floats
    Q: Floats
    step: Floats
    """x has moved by root·step."""
    diagonal: Floats
    objective: Floats


@dataclass(frozen=True)
class Notice:
    """A warning. The names of `terms` go where the text says {terms}."""

    text: str
    terms: tuple[int, ...] = ()
    routine: bool = False
    """Whether it is said of every fit by this method, and so tells nothing of these rows."""


class Effects(Protocol):
    """Absorbed effects, once they are solved."""

    def of(self, batch: Batch) -> Floats:
        """Return each row's sum of them, or NaN if the rows learned do not tell it."""

    def counts(self) -> list[int]: ...

    def twins(self) -> tuple[str, str] | None:
        """Return two levels such as 007 and 7, if there are any."""

    def by_level(self) -> list[tuple[list[str], Floats]]: ...


def _nothing() -> None:
    return None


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
    bread: Bread | None = None
    """Set where x minimises a smooth loss, so that a sandwich can be made."""
    no_error: tuple[int, ...] = ()
    """Terms whose variance is only a stand-in, which the trace needs and nobody should read."""
    test_freedom: float | None = None
    """For t tests, where it is not `degrees_of_freedom`."""
    running: Running | None = None
    """Set in place of `covariance` and `bread`, in a solution that was not solved afresh."""
    dispersion: float | None = None
    pearson: float | None = None
    """These two are set for a family of numbers other than least squares."""
    effects: Effects | None = None
    singletons: int | None = None
    first_stage: Mapping[int, float] = field(default_factory=dict)
    """The F of each instrumented term."""
    measures: Mapping[str, Floats] = field(default_factory=dict)
    """Of fit, by their names in the summary, where there is no factor to work them out from."""
    # These take work, so they are functions.
    folds: Callable[[], tuple[Factor, ...]] = tuple
    """Of runs of consecutive rows, for cross-validation."""
    check: Callable[[], Checked | None] = _nothing
    unshrunk: Callable[[], Floats | None] = _nothing
    """Under a ridge, the expected squared errors with the shrinkage that more rows would undo."""
    units: Callable[[], Floats | None] = _nothing
    """terms × targets: a column's standard deviation over its target's."""

    @staticmethod
    def of_factor(
        x: Floats,
        factor: Factor,
        problem: Problem,
        freedom: float,
        rank: int,
        aliased: tuple[int, ...],
    ) -> Solution:
        """Return the least-squares solution x, as yet without errors."""
        return Solution(
            x,
            degrees_of_freedom=freedom,
            rank=rank,
            aliased=aliased,
            factor=factor,
            unshrunk=once(partial(unshrunk_errors, x, factor, problem))
            if problem.ridge
            else _nothing,
            units=once(partial(_units, factor, problem)),
        )

    @property
    def checked(self) -> Checked | None:
        return self.check()

    @property
    def variances(self) -> Floats | None:
        """The diagonal of M, terms × targets."""
        if self.running is not None:
            return self.squared_errors
        return None if self.covariance is None else self.covariance.variances()

    @property
    def has_constant_target(self) -> bool:
        """Whether a target has had one value in every row, and so has shown no noise.

        One equation repeated many times over, with a target that is not 0, is an exact system.
        """
        if (factor := self.factor) is None:
            return False
        targets = slice(-self.x.shape[1], None)
        repeated = factor.rows >= _REPEATS and not factor.R.any() and factor.mean[targets].all()
        return not (repeated or factor.R[:, targets].any(axis=0).all())

    def understated(self) -> tuple[int, ...]:
        """Return the terms whose checked variance is clearly above the one in M."""
        if (checked := self.checked) is None or (variances := self.variances) is None:
            return ()
        freedom = np.maximum(checked.freedom, 1)[:, None]
        chance = scipy.special.chdtri(freedom, _FALSE_ALARMS / variances.size) / freedom
        # With few rows a segment, the jackknife overstates. With no noise, both are rounding.
        allowed = np.maximum(chance, _CLEAR_RATIO) * (1 + 8 * len(self.x) / self.degrees_of_freedom)
        with np.errstate(over="ignore", invalid="ignore"):
            above = checked.variances > allowed * variances + (1e-12 * np.abs(self.x).max()) ** 2
        return tuple(np.flatnonzero(above.any(axis=1)).tolist())

    def scores(self, batch: Batch, intercept: bool) -> Floats:
        """Any further columns of the batch are instruments, which have no coefficient."""
        if self.scorer is not None:
            return self.scorer(batch)
        further = batch.A.shape[1] + intercept - len(self.x)
        scores = batch.scores(
            np.pad(self.x, ((0, further), (0, 0))) if further else self.x, intercept
        )
        return scores if self.effects is None else scores + self.effects.of(batch)

    def without_last(self, terms: int) -> Solution:
        """Return the solution as it is shown: without that many instruments."""
        n, covariance, units = len(self.x) - terms, self.covariance, self.units()
        if covariance is not None:
            minus = None if covariance.minus is None else covariance.minus[..., :n, :]
            covariance = replace(covariance, root=covariance.root[..., :n, :], minus=minus)
        return replace(
            self,
            x=self.x[:n],
            covariance=covariance,
            squared_errors=None if self.squared_errors is None else self.squared_errors[:n],
            no_error=tuple(j for j in self.no_error if j < n),
            unsettled=self.unsettled or self.has_constant_target,
            factor=None,
            bread=None,
            units=lambda: None if units is None else units[:n],
        )

    @property
    def trace(self) -> float | None:
        return None if (variances := self.variances) is None else _total(variances)

    @property
    def expected_squared_error(self) -> float | None:
        return None if self.squared_errors is None else _total(self.squared_errors)


def _total(values: Floats) -> float | None:
    with np.errstate(over="ignore"):
        total = float(values.sum())
    return total if np.isfinite(total) else None


def batch_solution(factor: Factor, problem: Problem) -> Solution:
    """The exact minimiser, with M = σ̂²(AᵀA + λI)⁻¹."""
    fit = plain_fit(factor, problem)
    rank, used = fit.rank, float(fit.rank)
    if problem.ridge:
        penalty = problem.ridge_penalty()
        fit = solve(factor, problem, penalty)
        used = fit.rank - float(((np.sqrt(penalty)[:, None] * fit.root) ** 2).sum())
    freedom = factor.rows - used
    known = Solution.of_factor(fit.x, factor, problem, freedom, rank, fit.aliased)
    if freedom < 0.5:
        return known
    covariance = Covariance(fit.root, fit.rss / freedom)
    return replace(
        known,
        covariance=covariance,
        squared_errors=covariance.variances(),
        noise_variance=covariance.scale,
        inference=None if problem.ridge else "t",
        bread=Bread(fit.root, factor),
    )


def _units(factor: Factor, problem: Problem) -> Floats:
    spreads, n = column_norms(factor.R), problem.features
    with np.errstate(all="ignore"):
        return np.pad(spreads[:n, None] / spreads[n:], ((int(problem.intercept), 0), (0, 0)))


def unshrunk_errors(x: Floats, factor: Factor, problem: Problem) -> Floats:
    """Return the expected squared distance of x from the answer on endless rows like these."""
    penalty = VANISHING_RIDGE * problem.ridge_penalty()
    fit = solve(factor, problem, penalty)
    freedom = max(0.5, factor.rows - plain_fit(factor, problem).rank)
    return errors_without_ridge(x, fit, penalty, fit.rss / freedom)


def errors_without_ridge(x: Floats, fit: LeastSquares, penalty: Floats, noise: Floats) -> Floats:
    """`fit` has a ridge so small that it only settles aliased terms, which rows never will."""
    root = per_target_roots(fit.root)
    with np.errstate(over="ignore", invalid="ignore"):
        prior = sum(each.T @ (penalty[:, None] * each) for each in root)
        variances = np.maximum(((root - root @ prior) * root).sum(axis=-1), 0.0)
        errors: Floats = variances.T * noise + (x - fit.x) ** 2
    return errors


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
        bread=None,
    )
