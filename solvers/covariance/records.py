"""What a wide model keeps of a segment, in place of its factor: O(n) numbers.

For each term, a segment has a score u and its information I, with Var u = σ²I under even,
independent noise. Both add up over neighbours, and the checked variance is vᵢ·Σu²/ΣI, where v is
the diagonal of (AᵀA)⁻¹. They come from the step that the estimate took over the segment,

    u = (x_after − x_before)/√(v_before·v_after),    I = 1/v_after − 1/v_before,

or, where one batch makes many segments, from its rows' residuals. Rows that are read out of
order always take that way, and add to the score of their stretch.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.covariance import segments
from rowfit.solvers.covariance.scores import centred, linear_residuals
from rowfit.solvers.covariance.segments import AIMED, MOST
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import plain_fit
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.solution import Bread


@dataclass(frozen=True)
class Records(Stored, name="segment_records"):
    """A row for each segment."""

    rows: Floats
    means: Floats
    scores: Floats
    """K × terms × targets."""
    information: Floats

    @staticmethod
    def none(problem: Problem, segments: int = 0) -> Records:
        """Return that many records of no rows."""
        terms = problem.terms
        shapes = ((), (problem.features,), (terms, problem.targets), (terms,))
        return Records(*(np.zeros((segments, *shape)) for shape in shapes))

    def validated(self) -> Records:
        if len({len(part) for part in vars(self).values()}) > 1 or (self.rows < 0).any():
            raise ValueError("rows")
        return self

    def __getitem__(self, chosen: slice | NDArray[np.bool_]) -> Records:
        return Records(*(part[chosen] for part in vars(self).values()))

    def added_at(self, places: Sequence[int], other: Records) -> Records:
        """Return these records, with each of the other's added to the one at its place."""
        into = np.eye(len(self.rows))[:, places]
        rows = self.rows + into @ other.rows
        sums = self.rows[:, None] * self.means + into @ (other.rows[:, None] * other.means)
        known = np.isfinite(other.scores).all(axis=2) & np.isfinite(other.information)
        scores = np.tensordot(into, np.where(known[..., None], other.scores, 0.0), 1)
        information = into @ np.where(known, other.information, 0.0)
        means = np.nan_to_num(sums / np.maximum(rows, 1)[:, None])
        return Records(rows, means, self.scores + scores, self.information + information)

    def recode(self, change: Recode, same: Floats) -> Records:
        scores = np.einsum("ij,kjt->kit", same, self.scores, optimize=True)
        return Records(self.rows, change.features(self.means), scores, self.information @ same.T)

    def extended(self, other: Records, least_span: int) -> Records:
        both = [
            np.concatenate(pair)
            for pair in zip(*(vars(r).values() for r in (self, other)), strict=True)
        ]
        if not all(np.isfinite(part).all() for part in both):
            return self
        rows, starts = self.rows.tolist(), list(range(len(self.rows)))
        span = max(least_span, int(both[0].sum()) // AIMED)
        for j, count in enumerate(other.rows.tolist(), len(rows)):
            if rows and segments.joins(rows[-1], count, span):
                rows[-1] += count
            else:
                rows.append(count)
                starts.append(j)
        while len(rows) > MOST:
            j = segments.smallest_pair(rows)
            rows[j : j + 2] = [rows[j] + rows[j + 1]]
            del starts[j + 1]
        if not rows:
            return self
        both[1] *= both[0][:, None]
        counts, sums, *rest = (np.add.reduceat(part, starts) for part in both)
        return Records(counts, sums / counts[:, None], *rest)


@dataclass(frozen=True)
class Mark(Stored, name="segment_mark"):
    """Where the estimate stood when the open segment began. No rows means that there is none."""

    rows: int
    weight: float
    aliased: int
    mean: Floats
    x: Floats
    variances: Floats
    """The diagonal of (AᵀA)⁻¹; 0 where a term had no estimate."""

    @staticmethod
    def none(problem: Problem) -> Mark:
        x = problem.starting_point(None)
        return Mark(0, 0.0, 0, np.zeros(problem.features), x, np.zeros(problem.terms))

    @staticmethod
    def at(whole: Factor, problem: Problem) -> Mark:
        fit = plain_fit(whole, problem)
        with np.errstate(over="ignore", invalid="ignore"):
            variances = np.einsum("ij,ij->i", fit.root, fit.root)
        if not (np.isfinite(variances).all() and np.isfinite(fit.x).all()):
            return replace(Mark.none(problem), rows=whole.rows, weight=whole.weight)
        mean = whole.mean[: problem.features]
        return Mark(whole.rows, whole.weight, len(fit.aliased), mean, fit.x, variances)

    def step_to(self, later: Mark) -> Records:
        known = (self.variances > later.variances) & (later.variances > 0)
        known &= self.aliased == later.aliased  # else the terms have changed their meaning
        before, after = (np.where(known, mark.variances, 1.0) for mark in (self, later))
        with np.errstate(all="ignore"):
            scores = (later.x - self.x) * (known / np.sqrt(before) / np.sqrt(after))[:, None]
            mean = self.mean + (later.mean - self.mean) * later.weight / (
                later.weight - self.weight
            )
            parts = (np.array(float(later.rows - self.rows)), mean, scores, 1 / after - 1 / before)
        return Records(*(part[None] for part in parts))


def weighted_products(rows: Batch, residuals: Floats) -> Floats:
    """Return Σ w·[1, a]ᵀ·[residuals, 1]."""
    values = np.column_stack([residuals, np.ones(len(rows))])
    values *= 1.0 if rows.weights is None else rows.weights[:, None]
    return rows.transposed_times(values, True)


def _sums(part: Batch | Factor, whole: Factor, form: Floats, spread: Floats) -> Floats:
    """Return Σ w·[1, a − origin]ᵀ·[residuals, 1] over the rows."""
    n = len(spread)
    if isinstance(part, Factor):
        X = segments.as_rows(part, whole)
        return np.asarray(X[:, : n + 1].T @ np.column_stack([X @ form, X[:, 0]]))
    total = np.zeros((n + 1, form.shape[1] + 1))
    for rows, left in centred(part, whole.origin, spread):
        products = weighted_products(rows, linear_residuals(rows, left, form))
        products[1:] -= np.outer(left[:n], products[0])
        total += products
    return total


def of_residuals(
    whole: Factor, mark: Mark, parts: Sequence[Batch | Factor], problem: Problem
) -> Records:
    fit, n = plain_fit(whole, problem), problem.features
    form = segments.residual_form(whole, fit.x, whole.origin)
    rows = np.array([part.rows if isinstance(part, Factor) else len(part) for part in parts], float)
    with np.errstate(all="ignore"):
        spread = column_norms(whole.R[:, :n]) / np.sqrt(whole.weight)
        sums = np.array([_sums(part, whole, form, spread) for part in parts])
    return of_sums(whole, mark, rows, sums, problem, in_sample=True)


def of_sums(
    whole: Factor, mark: Mark, rows: Floats, sums: Floats, problem: Problem, in_sample: bool
) -> Records:
    """Return the records of parts with these `_sums`. Residuals that are `in_sample` are from a fit
    that includes their rows, and so are a little too small."""
    fit, n = plain_fit(whole, problem), problem.features
    with np.errstate(all="ignore"):
        whitening = Bread(fit.root, whole).whitening(whole.origin[:n], problem.intercept)[0]
        flat = sums[..., :-1].transpose(1, 0, 2).reshape(n + 1, -1)
        moves = (fit.root @ (whitening.T @ flat)).reshape(problem.terms, len(rows), -1)
        shares = sums[:, 0, -1] / whole.weight
        inverse = 1 / np.where(mark.variances > 0, mark.variances, np.inf)
        kept = np.sqrt((1 - shares) * (1 - fit.rank / whole.rows)) ** in_sample
        scores = moves.transpose(1, 0, 2) * (inverse / kept[:, None])[..., None]
        means = whole.origin[:n] + sums[:, 1:, -1] / sums[:, :1, -1]
    return Records(rows, means, scores, np.outer(shares, inverse))
