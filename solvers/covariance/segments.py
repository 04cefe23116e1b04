"""An error bar that checks itself: the jackknife over consecutive segments of the rows.

σ̂²(AᵀA)⁻¹ takes the noise to be even and independent. How far the estimate moves when a segment is
left out assumes neither. With Zⱼ the segment's rows times the root of (AᵀA)⁻¹, and eⱼ their
residuals, the move is dⱼ = root·(I − ZⱼᵀZⱼ)⁻¹Zⱼᵀeⱼ, and the covariance is Σ (1 − shareⱼ)·dⱼdⱼᵀ.

A segment's factor is all that this needs, so it adds no work per row.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import ClassVar, Self

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.covariance.stretches import SIDE, STRETCHES, by_stretch
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.reduction import add_rows, factors_of
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.solution import Checked, Solution

AIMED, MOST, FEWEST = STRETCHES, 32, 8
"""How many segments new rows are cut for, how many are kept, and how many a check needs."""

LEAST_SPAN = 2
# A direction that only one segment informs has no move. Below this share it counts as such.
_LONE = 1e-7
_SORTED_SHARE = 0.9
_FEW_ROWS = 4096  # up to here, adding rows twice costs less than merging a factor of each stretch


@dataclass(frozen=True)
class Segments(Stored, name="segments"):
    """While a state has at most `span` rows, they are its one segment and `factors` is empty.

    More rows than that without factors were stored by a release that kept none. They stay out.
    """

    width: int
    span: int
    """The fewest rows at which a segment is closed."""
    factors: tuple[Factor, ...] = ()
    """Of the rows that came in their own order."""
    stretches: tuple[Factor, ...] = ()
    """Of the rows that did not, by their place in their source. Empty until some have come."""

    aimed: ClassVar[int] = AIMED
    most: ClassVar[int] = MOST

    @classmethod
    def start(cls, problem: Problem, span: int) -> Self:
        return cls(problem.width, max(LEAST_SPAN, span))

    def element(self) -> Factor:
        return Factor.empty(self.width)

    def validated(self) -> Self:
        if len(self.factors) > self.most or not all(factor.rows for factor in self.factors):
            raise ValueError("factors")
        if len(self.stretches) not in (0, self.aimed):
            raise ValueError("stretches")
        return self

    def of(self, whole: Factor) -> tuple[Factor, ...]:
        """Return the `factors` of the state whose factor is `whole`."""
        return (whole,) if self._is_unbegun and 0 < whole.rows <= self.span else self.factors

    @property
    def _is_unbegun(self) -> bool:
        return not (self.factors or self.stretches)

    def in_order(self) -> tuple[Factor, ...]:
        """Return the segments of all rows, at most `most` of them."""
        stretches = [factor for factor in self.stretches if factor.rows]
        if self.factors and stretches:
            return self.extended([], [*self.factors, *stretches]).factors
        return self.factors or tuple(stretches)

    def with_stretches(self, whole: Factor, added: Iterable[tuple[int, Factor]]) -> Self:
        """Return these segments of `whole`, with each added factor in its stretch."""
        stretches = list(self.stretches or [self.element()] * self.aimed)
        for place, factor in added:
            stretches[place] = stretches[place].merge(factor)
        return replace(self, factors=self.of(whole), stretches=tuple(stretches))

    def updated(self, whole: Factor, batch: Batch, problem: Problem) -> tuple[Factor, Self]:
        """Return `whole` and its segments with the rows added."""
        if len(batch) and SIDE in batch.sides:
            return self._updated_by_stretch(whole, batch)
        if not len(batch) or (self._is_unbegun and whole.rows + len(batch) <= self.span):
            return add_rows(whole, batch), self
        factors = list(self.of(whole))
        span = self._span_for(sum(factor.rows for factor in factors) + len(batch))
        if factors and factors[-1].rows < span and len(batch) <= min(span, self.width):
            whole, factors[-1] = Factor.each_with([whole, factors[-1]], batch)
            return whole, replace(self, factors=tuple(factors))
        added = factors_of([batch[start:stop] for start, stop in cut(len(batch), span)])
        for factor in added:
            whole = whole.merge(factor)
        return whole, self.extended(factors, added)

    def _updated_by_stretch(self, whole: Factor, batch: Batch) -> tuple[Factor, Self]:
        places, parts = by_stretch(batch, self.aimed)
        if len(batch) > _FEW_ROWS:
            added = factors_of(parts)
            after = self.with_stretches(whole, zip(places, added, strict=True))
            return reduce(Factor.merge, added, whole), after
        stretches = list((after := self.with_stretches(whole, [])).stretches)
        for place, part in zip(places, parts, strict=True):
            stretches[place] = add_rows(stretches[place], part)
        return add_rows(whole, batch), replace(after, stretches=tuple(stretches))

    def merged(
        self, mine: Factor, other: Segments, theirs: Factor, both: Factor, problem: Problem
    ) -> Self:
        """Return the segments of `both`, the factors `mine` and `theirs` merged."""
        if self._is_unbegun and other._is_unbegun and both.rows <= self.span:
            return self
        merged = self.with_stretches(mine, enumerate(other.stretches)) if other.stretches else self
        return merged.extended(list(self.of(mine)), other.of(theirs))

    def _span_for(self, rows: int) -> int:
        return max(self.span, rows // self.aimed)

    def extended(self, factors: list[Factor], added: Sequence[Factor]) -> Self:
        span = self._span_for(sum(factor.rows for factor in (*factors, *added)))
        for factor in added:
            if factors and joins(factors[-1].rows, factor.rows, span):
                factors[-1] = factors[-1].merge(factor)
            else:
                factors.append(factor)
        while len(factors) > self.most:
            j = smallest_pair([factor.rows for factor in factors])
            factors[j : j + 2] = [factors[j].merge(factors[j + 1])]
        return replace(self, factors=tuple(factors))

    def recode(self, change: Recode, problem: Problem) -> Self:
        factors, stretches = (
            tuple(own.recode(change) if own.rows else Factor.empty(problem.width) for own in some)
            for some in (self.factors, self.stretches)
        )
        return replace(self, width=problem.width, factors=factors, stretches=stretches)

    def checked(self, solution: Solution, problem: Problem) -> Checked | None:
        """Return the jackknife, or None while there are too few segments."""
        factors = self.in_order()
        rows, whole = np.array([factor.rows for factor in factors]), solution.factor
        if not has_enough(rows) or whole is None or solution.noise_variance is None:
            return None
        with np.errstate(all="ignore"):
            try:
                moves, shares, lone = moves_of(factors, solution, problem)
            except np.linalg.LinAlgError:
                return None
            weights = np.array([factor.weight for factor in factors]) / whole.weight
            scaled = moves.T * np.sqrt((1 - weights) / weights.sum())
            unseen = np.sqrt(solution.noise_variance)[:, None, None] * lone
            root = np.concatenate([scaled, unseen], axis=2)
            means = np.array([(f.origin - whole.origin) + f.offset for f in factors])
            by_value = sorted_terms(means[:, : problem.features], rows, whole, problem)
            variances = (root**2).sum(axis=2).T
        # Rows that are read in random order do not come sorted, whatever their source is.
        by_value = () if self.stretches else by_value
        return Checked(variances, freedom_of(shares), len(rows), by_value, root)


@dataclass(frozen=True)
class Folds(Segments, name="folds"):
    """A few long segments, for cross-validation alone."""

    aimed, most = 5, 6


def moves_of(
    segments: Sequence[Factor], solution: Solution, problem: Problem
) -> tuple[Floats, Floats, Floats]:
    """Return each segment's move, K × terms × targets; its share of the information on each
    term, K × terms; and a root of the part of (AᵀA)⁻¹ that no move can show."""
    bread, whole, n = solution.bread, solution.factor, problem.features
    assert bread is not None
    assert whole is not None
    whitening, root = bread.whitening(whole.origin[:n], problem.intercept)[0], bread.root
    residual = residual_form(whole, solution.x, whole.origin)
    factors = (*segments, whole)
    rows = np.array([as_rows(factor, whole) for factor in factors])
    Z, identity = rows[..., : n + 1] @ whitening, np.eye(root.shape[1])
    H, scores = Z.mT @ Z, Z.mT @ (rows @ residual)
    if problem.ridge:  # A segment takes its share of the penalty away with it.
        share = np.array([factor.weight / whole.weight for factor in factors])[:, None, None]
        H, scores = H + share * (identity - H[-1]), scores - share * scores[-1]
    H, scores = H[:-1], scores[:-1]
    inverse = np.linalg.inv(identity * (1 + _LONE**1.5) - H)
    moves = root @ inverse @ scores
    shares = np.einsum("kij,ij->ki", root @ H, root)
    total = (root**2).sum(axis=1)
    lone = np.zeros((len(root), 0))
    if np.abs(inverse).max(initial=0.0) * _LONE * len(identity) > 1:
        values, vectors = np.linalg.eigh(H)
        lone = root @ vectors.mT[values > 1 - _LONE].T
    return moves, shares / np.where(total > 0, total, 1.0), lone


def as_rows(factor: Factor, whole: Factor) -> Floats:
    """Return rows [1, a − origin, b − origin] with `factor`'s products, about `whole`'s origin."""
    rows = np.zeros((len(factor.R) + 1,) * 2)
    rows[0, 0], rows[0, 1:] = 1.0, (factor.origin - whole.origin) + factor.offset
    rows[0] *= np.sqrt(factor.weight)
    rows[1:, 1:] = factor.R
    return rows


def residual_form(factor: Factor, x: Floats, origin: Floats) -> Floats:
    """Return the residuals b − aᵀx as linear functions of [1, a − origin, b − origin]."""
    targets = x.shape[1]
    first = len(x) + targets - len(origin)
    slopes = np.vstack([-x[first:], np.eye(targets)])
    # A large intercept is rounded by more than a residual, so the mean residual stands in for it.
    mean = np.zeros(targets) if first else factor.mean @ slopes
    mean[np.abs(mean) <= 1e-14 * np.abs(factor.mean) @ np.abs(slopes)] = 0.0
    return np.vstack([mean + ((origin - factor.origin) - factor.offset) @ slopes, slopes])


def cut(rows: int, span: int) -> list[tuple[int, int]]:
    """Return the ends of even parts of at least `span` rows."""
    count = max(1, rows // span)
    return [(rows * j // count, rows * (j + 1) // count) for j in range(count)]


def joins(last: int, following: int, span: int) -> bool:
    """Whether rows belong in the last segment: that brings it nearer to `span`."""
    return 2 * last + following < 2 * span


def smallest_pair(rows: Sequence[int]) -> int:
    return min(range(len(rows) - 1), key=lambda j: rows[j] + rows[j + 1])


def has_enough(rows: Floats) -> bool:
    """Whether segments of these sizes are worth as much as the fewest even ones."""
    return len(rows) >= FEWEST and rows.sum() ** 2 >= (FEWEST - 0.5) * (rows**2.0).sum()


def freedom_of(shares: Floats) -> Floats:
    """Return the degrees of freedom of each term's checked variance, by Satterthwaite's rule."""
    squares = (shares**2).sum(axis=0)
    freedom: Floats = shares.sum(axis=0) ** 2 / np.where(squares > 0, squares, np.inf) - 1
    return np.maximum(freedom, 0.0)


def sorted_terms(means: Floats, rows: Floats, whole: Factor, problem: Problem) -> tuple[int, ...]:
    """Return the terms whose values lie nearly all between the segments, and not within them."""
    between = rows @ (means - rows @ means / rows.sum()) ** 2 / rows.sum()
    total = (whole.R[:, : problem.features] ** 2).sum(axis=0) / whole.weight
    found = np.flatnonzero((between > _SORTED_SHARE * total) & (total > 0))
    return tuple((found + problem.intercept).tolist()) if rows.sum() >= 4 * len(rows) else ()
