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

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.inference import Bread
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.centring import as_rows, centred, residual_form, values_of
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import plain_fit
from rowfit.solvers.problem import Problem, Recode


@dataclass(frozen=True)
class Records:
    """The row count, column means, scores and information of each segment of a wide model."""

    rows: Floats
    means: Floats
    scores: Floats
    """K × terms × targets."""
    information: Floats

    @staticmethod
    def width(problem: Problem) -> int:
        return 1 + problem.features + problem.terms * (problem.targets + 1)

    def as_sums(self) -> Floats:
        """Return a row of numbers for each segment, in a form that adds up over neighbours."""
        rows = self.rows[:, None]
        scores = self.scores.reshape(len(rows), self.scores.shape[1] * self.scores.shape[2])
        with np.errstate(over="ignore", invalid="ignore"):
            return np.hstack([rows, rows * self.means, scores, self.information])

    @staticmethod
    def of(sums: Floats, features: int, terms: int) -> Records:
        """Return the records from their additive rows, as `as_sums` lays them out."""
        rows, totals, scores, information = np.hsplit(
            sums, [1, 1 + features, sums.shape[1] - terms]
        )
        scores = scores.reshape(len(sums), terms, scores.shape[1] // terms)
        return Records(rows[:, 0], totals / rows, scores, information)

    def known(self) -> Records:
        """Return the records with zero scores and information wherever either is not finite."""
        known = np.isfinite(self.scores).all(axis=2) & np.isfinite(self.information)
        scores = np.where(known[..., None], self.scores, 0.0)
        information = np.where(known, self.information, 0.0)
        return Records(
            self.rows, np.nan_to_num(self.means, posinf=0, neginf=0), scores, information
        )

    def recode(self, change: Recode, same: Floats) -> Records:
        """Return the records in new columns. `same` maps each old term to a new one equal to it."""
        scores = np.einsum("ij,kjt->kit", same, self.scores, optimize=True)
        return Records(self.rows, change.features(self.means), scores, self.information @ same.T)


@dataclass(frozen=True)
class Mark(Stored, name="segment_mark"):
    """The estimate at the start of the open segment. With `rows` 0, there is no mark yet."""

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
        """Return the record of the segment between this mark and a later one."""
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
        X = as_rows(part, whole.origin)
        return np.asarray(X[:, : n + 1].T @ np.column_stack([X @ form, X[:, 0]]))
    total = np.zeros((n + 1, form.shape[1] + 1))
    for rows, left in centred(part, whole.origin, spread):
        products = weighted_products(rows, values_of(form, rows, left))
        products[1:] -= np.outer(left[:n], products[0])
        total += products
    return total


def of_residuals(
    whole: Factor, mark: Mark, parts: Sequence[Batch | Factor], problem: Problem
) -> Records:
    """Return a record for each of `parts`, from its residuals at the fit of `whole`."""
    fit, n = plain_fit(whole, problem), problem.features
    form = residual_form(whole, fit.x, whole.origin)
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
