"""Segments for a model too wide to keep a factor of each: O(n) numbers a segment.

For each term, a segment has a score u and its information I, with Var u = σ²I under even,
independent noise. Both add up over neighbours, and the checked variance is vᵢ·Σu²/ΣI, where v is
the diagonal of (AᵀA)⁻¹. They come from the step that the estimate took over the segment,

    u = (x_after − x_before)/√(v_before·v_after),    I = 1/v_after − 1/v_before,

or, where one batch makes many segments, from its rows' residuals.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.solvers.covariance import segments
from rowfit.solvers.covariance.scores import centred, linear_residuals
from rowfit.solvers.covariance.segments import AIMED, MOST, Folds, Segments
from rowfit.solvers.linalg.blas import column_norms
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import plain_fit
from rowfit.solvers.linalg.reduction import add_rows, factors_of
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.solution import LEAST_FREEDOM, Bread, Checked, Solution

_LONG_SPAN = 4096
_MAX_FOLDED_WIDTH = 258
"""Up to here a wide model keeps folds too, which take at most 3.3 MB."""


@dataclass(frozen=True)
class Records(Stored, name="segment_records"):
    """A row for each segment."""

    rows: Floats
    means: Floats
    scores: Floats
    """K × terms × targets."""
    information: Floats

    @staticmethod
    def none(problem: Problem) -> Records:
        terms = problem.terms
        shapes = ((), (problem.features,), (terms, problem.targets), (terms,))
        return Records(*(np.empty((0, *shape)) for shape in shapes))

    def validated(self) -> Records:
        if len({len(part) for part in vars(self).values()}) > 1 or (self.rows < 1).any():
            raise ValueError("rows")
        return self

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


@dataclass(frozen=True)
class WideSegments(Stored, name="wide_segments"):
    """A state of at most `span` rows has no mark and no records, and merges as one segment."""

    span: int
    records: Records
    mark: Mark
    folds: Folds

    @staticmethod
    def start(problem: Problem, span: int) -> WideSegments:
        folds = Folds.start(problem, span * AIMED // Folds.aimed)
        return WideSegments(span, Records.none(problem), Mark.none(problem), folds)

    @staticmethod
    def of(narrow: Segments, solution: Solution | None, problem: Problem) -> WideSegments:
        """Return the segments of a model that new levels have made wide."""
        wide = WideSegments.start(problem, narrow.span)
        if has_folds(problem):
            wide = replace(wide, folds=wide.folds.extended([], narrow.factors))
        if solution is None or problem.ridge or (bread := solution.bread) is None:
            return wide
        with np.errstate(all="ignore"):
            moves, shares, _ = narrow.moves(solution, problem)
            variances = (bread.root**2).sum(axis=1)
            inverse = 1 / np.where(variances > 0, variances, np.inf)
            scores = moves * (np.sqrt(np.maximum(0, 1 - shares)) * inverse)[..., None]
        rows = np.array([float(factor.rows) for factor in narrow.factors])
        means = np.array([factor.mean[: problem.features] for factor in narrow.factors])
        found = Records(rows, means, scores, np.where(shares < 0.999, shares, 0) * inverse)
        return replace(wide, records=wide.records.extended(found, 0))

    def _span_for(self, rows: int, problem: Problem) -> int:
        # Closing a segment takes a solve, which half as many rows as columns outweigh.
        return max(self.span, problem.width // 2, (int(self.records.rows.sum()) + rows) // AIMED)

    def updated(self, whole: Factor, batch: Batch, problem: Problem) -> tuple[Factor, WideSegments]:
        """Return `whole` and its segments with the rows added."""
        span = self._span_for(len(batch), problem)
        if len(batch) < 3 * span or whole.rows + len(batch) < 2 * problem.terms:
            whole, folds = self._folded(whole, batch, problem)
            return whole, replace(self._stepped(whole, problem), folds=folds)
        cuts = [batch[start:stop] for start, stop in segments.cut(len(batch), span)]
        parts: Sequence[Batch | Factor] = cuts
        # A long segment's own factor costs less than a second look at its rows.
        if span >= max(_LONG_SPAN, problem.width**2 // 16):
            parts = factors = factors_of(cuts)
            folds, before = self.folds, list(self.folds.of(whole))
            folds = folds.extended(before, factors) if has_folds(problem) else folds
            whole = reduce(Factor.merge, factors, whole)
        else:
            whole, folds = self._folded(whole, batch, problem)
        mark = Mark.at(whole, problem)
        records = self.records.extended(_of_residuals(whole, mark, parts, problem), span)
        return whole, replace(self, records=records, mark=mark, folds=folds)

    def _folded(self, whole: Factor, batch: Batch, problem: Problem) -> tuple[Factor, Folds]:
        if has_folds(problem):
            return self.folds.updated(whole, batch, problem)
        return add_rows(whole, batch), self.folds

    @property
    def factors(self) -> tuple[Factor, ...]:
        return self.folds.factors

    def _stepped(self, whole: Factor, problem: Problem) -> WideSegments:
        """Close the open segment if it is long enough."""
        span = self._span_for(0, problem)
        least = span if self.mark.rows else max(3 * self.span, problem.terms + 1)
        if whole.rows - self.mark.rows < least:
            return self
        mark, records = Mark.at(whole, problem), self.records
        if self.mark.rows:
            records = records.extended(self.mark.step_to(mark), span)
        return replace(self, records=records, mark=mark)

    def merged(
        self, mine: Factor, other: WideSegments, theirs: Factor, both: Factor, problem: Problem
    ) -> WideSegments:
        """Return the segments of `both`, the factors `mine` and `theirs` merged."""
        folds = self.folds
        if has_folds(problem):
            folds = folds.merged(mine, other.folds, theirs, both, problem)
        if not len(other.records.rows):
            return replace(self._stepped(both, problem), folds=folds)
        records = self.records.extended(other.records, self._span_for(0, problem))
        return replace(self, records=records, mark=Mark.at(both, problem), folds=folds)

    def recode(self, change: Recode, problem: Problem) -> WideSegments:
        """A term keeps its records if its coefficient keeps its meaning."""
        fresh, old, mark = WideSegments.start(problem, self.span), self.records, self.mark
        if has_folds(problem):
            fresh = replace(fresh, folds=self.folds.recode(change, problem))
        if change.refits or change.relabel is not None or not (mark.rows or len(old.rows)):
            return fresh
        same = change.unchanged_terms()
        scores = np.einsum("ij,kjt->kit", same, old.scores, optimize=True)
        records = Records(old.rows, change.features(old.means), scores, old.information @ same.T)
        mean = change.features(mark.mean[None])[0]
        mark = replace(mark, mean=mean, x=same @ mark.x, variances=same @ mark.variances)
        return replace(fresh, records=records, mark=mark)

    def checked(self, solution: Solution, problem: Problem) -> Checked | None:
        """Return the checked variances, or None while there are too few segments."""
        found, whole, noise = self.records, solution.factor, solution.noise_variance
        if not segments.has_enough(found.rows) or whole is None or noise is None:
            return None
        assert solution.variances is not None
        with np.errstate(all="ignore"):
            total = found.information.sum(axis=0)
            freedom = segments.freedom_of(found.information / np.where(total > 0, total, 1.0))
            if problem.ridge:  # The scores are those of the fit without it.
                plain = plain_fit(whole, problem)
                noise = plain.rss / max(1, whole.rows - plain.rank)
            ratios = ((found.scores / np.sqrt(total)[:, None]) ** 2).sum(axis=0) / noise
            ratios = np.where((freedom >= LEAST_FREEDOM)[:, None] & (noise > 0), ratios, 1.0)
            # Residuals sum to zero over a level, so its few segments may show too little.
            freedom = np.minimum(freedom, _freedom_of_values(found, whole, problem))
            ratios = np.where((freedom < LEAST_FREEDOM)[:, None], np.maximum(ratios, 1.0), ratios)
            in_order = segments.sorted_terms(found.means, found.rows, whole, problem)
            return Checked(solution.variances * ratios, freedom, len(found.rows), in_order)


def has_folds(problem: Problem) -> bool:
    return problem.width <= _MAX_FOLDED_WIDTH


def _freedom_of_values(found: Records, whole: Factor, problem: Problem) -> Floats:
    """By how each column's spread lies among the segments, as far as their means show it."""
    shares = found.rows[:, None] / found.rows.sum()
    between = shares * (found.means - shares.T @ found.means) ** 2
    total = column_norms(whole.R[:, : problem.features]) ** 2 / whole.weight
    spreads = between + shares * np.maximum(total - between.sum(axis=0), 0.0)
    freedom = segments.freedom_of(np.nan_to_num(spreads / spreads.sum(axis=0)))
    return np.concatenate([np.full(int(problem.intercept), np.inf), freedom])


def _sums(part: Batch | Factor, whole: Factor, form: Floats, spread: Floats) -> Floats:
    """Return Σ w·[1, a − origin]ᵀ·[residuals, 1] over the rows."""
    n = len(spread)
    if isinstance(part, Factor):
        X = segments.as_rows(part, whole)
        return np.asarray(X[:, : n + 1].T @ np.column_stack([X @ form, X[:, 0]]))
    total = np.zeros((n + 1, form.shape[1] + 1))
    for rows, left in centred(part, whole.origin, spread):
        values = np.column_stack([linear_residuals(rows, left, form), np.ones(len(rows))])
        values *= 1.0 if rows.weights is None else rows.weights[:, None]
        products = rows.transposed_times(values, True)
        products[1:] -= np.outer(left[:n], products[0])
        total += products
    return total


def _of_residuals(
    whole: Factor, mark: Mark, parts: Sequence[Batch | Factor], problem: Problem
) -> Records:
    fit, n = plain_fit(whole, problem), problem.features
    form = segments.residual_form(whole, fit.x, whole.origin)
    rows = np.array([part.rows if isinstance(part, Factor) else len(part) for part in parts], float)
    with np.errstate(all="ignore"):
        spread = column_norms(whole.R[:, :n]) / np.sqrt(whole.weight)
        sums = np.array([_sums(part, whole, form, spread) for part in parts])
        whitening = Bread(fit.root, whole).whitening(whole.origin[:n], problem.intercept)[0]
        flat = sums[..., :-1].transpose(1, 0, 2).reshape(n + 1, -1)
        moves = (fit.root @ (whitening.T @ flat)).reshape(problem.terms, len(parts), -1)
        shares = sums[:, 0, -1] / whole.weight
        inverse = 1 / np.where(mark.variances > 0, mark.variances, np.inf)
        kept = np.sqrt((1 - shares) * (1 - fit.rank / whole.rows))
        scores = moves.transpose(1, 0, 2) * (inverse / kept[:, None])[..., None]
        means = whole.origin[:n] + sums[:, 1:, -1] / sums[:, :1, -1]
    return Records(rows, means, scores, np.outer(shares, inverse))
