"""The meat of a sandwich covariance: sums over the rows that give their final scores.

There are three ways to those scores:

- Products, for least squares while they are few enough: exact, in one pass.
- A summing pass over a stored source: exact.
- Running scores, each batch's at the estimate that it led to: approximate, for a stream.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.core.coded import CodedMatrix
from rowfit.core.stored import Stored
from rowfit.solvers.accumulators import products as packed
from rowfit.solvers.accumulators.scores import ScoreSums, Sums, added, faded, groupings
from rowfit.solvers.covariance.leave_out import Moves
from rowfit.solvers.covariance.lone_rows import (
    LoneRows,
    as_kept,
    most_lone_rows,
    tracks_lone_rows,
)
from rowfit.solvers.covariance.passes import ScorePass, ScoreTotals, aged
from rowfit.solvers.covariance.scoring import Scoring
from rowfit.solvers.effects.within import Within
from rowfit.solvers.linalg.factor import typical_row
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.segments.jackknife import residual_forms
from rowfit.solvers.solution import Solution

MAX_HC1_COLUMNS = 32
MAX_CLUSTER_PRODUCTS = 2_000_000
"""Also the most numbers in the clusters' running scores."""

Estimate = Callable[[], Solution]
"""Returns the solution of all rows so far. It is lazy because solving is costly."""


def product_count(problem: Problem) -> int:
    """Return how many products a row has; 0 if they are of no use, or too many to keep."""
    pairs = packed.pair_count(problem.width + 1)
    if not problem.family.is_least_squares or problem.effects:
        return 0
    if problem.cluster_ways:
        return pairs if 10 * pairs <= MAX_CLUSTER_PRODUCTS else 0
    return pairs if problem.width <= MAX_HC1_COLUMNS + 1 else 0


def score_count(problem: Problem) -> int:
    """Return how many scores a row has: [1, a] times each target's and first stage's residual."""
    return (problem.targets + problem.instrumented) * (problem.features + 1)


@dataclass(frozen=True)
class Meat(Stored, name="meat"):
    """The sums from which a robust covariance is computed, taken over the rows less `origin`.

    Each kind of sum is empty unless it covers every row.
    """

    rows: int
    origin: Floats
    products: Sums
    scores: Sums
    """The score sums, kept only where `products` are not."""
    lone_rows: Batch
    """Candidates for rows that the fit passes through exactly."""
    moves: Moves
    """The cluster jackknife's moves, if a pass computed them."""
    whitened: Floats
    """The second-pass meat of a model stored in format version 1. It takes no more rows."""
    nested: Ints
    """The absorbed effects that a pass found to be nested in the clusters."""
    clusters: int = 0
    """The number of clusters behind `whitened`."""
    levels: int = 0
    """The absorbed levels that take a degree of freedom under clusters."""
    exact: bool = False
    """Whether `scores` were all taken at the present estimate."""
    has_first_stage: bool = True
    """Whether `scores` include those of any first stage."""
    is_part: bool = False
    """Whether the rows are learned apart from the model's, whose estimate is not at hand."""
    is_void: bool = False
    """Whether the scores were lost in a refit, which changed every residual."""

    @staticmethod
    def none(problem: Problem, is_part: bool = False) -> Meat:
        ways = 3 if problem.cluster_ways == 2 else 1
        return Meat(
            rows=0,
            origin=np.zeros(problem.width),
            products=(ScoreSums.empty(product_count(problem)),) * ways,
            scores=(ScoreSums.empty(score_count(problem)),) * ways,
            lone_rows=Batch.empty(problem.features, problem.targets),
            moves=Moves.none(problem),
            whitened=np.empty((0, problem.terms)),
            nested=np.empty(0, np.int64),
            is_part=is_part,
        )

    @staticmethod
    def most_bytes(problem: Problem) -> int:
        numbers = (product_count(problem) or score_count(problem)) ** 2
        if problem.cluster_ways and not problem.effects:
            numbers = max(MAX_CLUSTER_PRODUCTS * 4 // 3, 3 * score_count(problem) ** 2)
        elif problem.cluster_ways:
            numbers *= 4
        if tracks_lone_rows(problem):
            numbers += 2 * most_lone_rows(problem) * (problem.width + 8)
        return 8 * (numbers + problem.width)

    @property
    def has_products(self) -> bool:
        return self._covers(self.products)

    @property
    def takes_rows(self) -> bool:
        """Whether its sums stand for all rows so far, and can take more."""
        return self.has_products or self._covers(self.scores)

    def _covers(self, sums: Sums) -> bool:
        return not self.rows or (sums[0].has_rows and not sums[0].folded)

    def _emptied(self, rows: int, origin: Floats, problem: Problem) -> Meat:
        """Return a meat for that many rows, which has no sums yet."""
        return replace(
            Meat.none(problem),
            rows=rows,
            origin=origin,
            has_first_stage=self.has_first_stage,
            is_part=self.is_part,
            is_void=self.is_void,
        )

    def add(self, batch: Batch, problem: Problem, estimate: Estimate) -> Meat:
        """Return the meat with more rows. `estimate` must include them."""
        origin = self.origin if self.rows or problem.effects else _origin(batch)
        after = self._emptied(self.rows + len(batch), origin, problem)
        if problem.effects or not self.takes_rows:
            return after
        rate = problem.forgetting ** len(batch)
        old = replace(self, products=faded(self.products, rate), scores=faded(self.scores, rate))
        if self.has_products and (count := product_count(problem)):
            groups = groupings(batch)
            pairs = zip(self.products, groups, strict=True)
            if sum(sums.clusters_with(new) for sums, new in pairs) * count <= MAX_CLUSTER_PRODUCTS:
                rows = aged(batch, problem.forgetting)
                with np.errstate(over="ignore", invalid="ignore"):
                    sums = [packed.product_sums(rows, origin, each) for each in groups]
                after = after._with_candidates([self.lone_rows, rows], problem, estimate)
                return after._with_products(added(old.products, sums), problem, estimate)
        if self.is_part:
            return after
        if (solution := estimate()).inference.bread is None:
            return after._with_scores(
                added(old.scores_at(solution, problem), _zeros(batch, problem))
            )
        totals = after.score_pass(solution, problem).over(batch)
        after = after._with_candidates([self.lone_rows, *totals.lone_rows], problem, estimate)
        return after._with_scores(added(old.scores_at(solution, problem), totals.scores))

    def merge(self, other: Meat, problem: Problem, estimate: Estimate) -> Meat:
        """Return the meat of the rows of both. `estimate` must include them all."""
        if not (self.rows and other.rows):
            return replace(self if self.rows else other, is_part=self.is_part)
        after = replace(
            self._emptied(self.rows + other.rows, self.origin, problem),
            has_first_stage=self.has_first_stage and other.has_first_stage,
            is_void=self.is_void or other.is_void,
        )
        if not (self.takes_rows and other.takes_rows):
            return after
        after = after._with_candidates([self.lone_rows, other.lone_rows], problem, estimate)
        change, n = other.origin - self.origin, problem.features
        if self.has_products and other.has_products:
            moved = [packed.shifted(sums, change) for sums in other.products]
            return after._with_products(added(self.products, moved), problem, estimate)
        solution, shift = estimate(), np.eye(n + 1)
        shift[0, 1:] = change[:n]
        shifts = np.kron(np.eye(score_count(problem) // (n + 1)), shift)
        moved = [sums.times(shifts) for sums in other.scores_at(solution, problem)]
        return after._with_scores(added(self.scores_at(solution, problem), moved))

    def recode(self, change: Recode, problem: Problem, estimate: Estimate) -> Meat:
        """Return the meat in the new columns, which `problem` and `estimate` have."""
        n, wider = change.old_features, problem.features
        old, targets = self.origin[None], len(self.origin) - n
        origin = np.append(change.features(old[:, :n]), change.targets(old[:, n:]))
        after = self._emptied(self.rows, origin, problem)
        if not (self.rows and self.takes_rows):
            return replace(after, is_void=self.is_void or change.refits)
        after = replace(after, lone_rows=change.batch(self.lone_rows))
        moves = np.zeros((1 + n + targets, 1 + len(origin)))
        moves[0, 0], moves[1 : n + 1, 1 : wider + 1] = 1.0, change.features(np.eye(n), 0.0)
        moves[n + 1 :, wider + 1 :] = change.targets(np.eye(targets), 0.0)
        terms, count = moves[: n + 1, : wider + 1], product_count(problem)
        clusters = sum(sums.clusters for sums in self.products)
        if self.has_products and count and clusters * count <= MAX_CLUSTER_PRODUCTS:
            moved = tuple(packed.mapped(sums, moves) for sums in self.products)
            return after._with_products(moved, problem, estimate)
        if change.refits:
            return replace(after, is_void=True)
        if not self.has_products:
            # The first stage's scores cannot follow, since its targets may have changed.
            residuals = np.zeros(
                (self.scores[0].width // (n + 1), score_count(problem) // (wider + 1))
            )
            residuals[:targets, : problem.targets] = moves[n + 1 :, wider + 1 :]
            after, both = replace(after, has_first_stage=False), np.kron(residuals, terms)
            return after._with_scores(tuple(sums.times(both) for sums in self.scores))
        if self.is_part:
            return after
        # The old rows have the same residuals in either set of columns.
        forms = moves @ _forms(estimate(), origin, problem)
        both = np.kron(np.eye(forms.shape[1]), terms)
        scores = (packed.as_scores(sums, forms, n + 1).times(both) for sums in self.products)
        return after._with_scores(tuple(scores))

    def score_pass(self, solution: Solution, problem: Problem) -> ScorePass:
        lone = LoneRows.at(solution, self.origin, problem) if tracks_lone_rows(problem) else None
        return ScorePass(Scoring.at(solution, self.origin, problem), lone)

    def after_score_pass(
        self, totals: ScoreTotals, within: Within | None, problem: Problem
    ) -> Meat:
        nested, emptied = totals.nested_effects(), within.emptied if within else []
        levels = (int((~gone).sum()) - 1 for j, gone in enumerate(emptied) if j not in nested)
        scores = tuple(sums.finite() for sums in totals.scores) or Meat.none(problem).scores
        if problem.effects or not _are_sound(scores):
            scores = tuple(sums.fold() for sums in scores)
        return replace(
            self,
            scores=scores,
            lone_rows=Batch.join([self.lone_rows[:0], *totals.lone_rows]),
            nested=np.array(nested, np.int64),
            levels=max(0, 1 + sum(levels)),
            exact=True,
            has_first_stage=True,
            is_void=False,
        )

    def scores_at(self, solution: Solution, problem: Problem) -> Sums:
        """Return the scores at `solution` if products are kept, and else the stored score sums."""
        if not self.products[0].has_rows:
            return self.scores
        forms, size = _forms(solution, self.origin, problem), problem.features + 1
        return tuple(packed.as_scores(sums, forms, size) for sums in self.products)

    def _with_products(self, products: Sums, problem: Problem, estimate: Estimate) -> Meat:
        """Return the meat with these products, or with their scores if they overflow or are too
        many."""
        after = replace(self, products=products)
        if _are_sound(products):
            return after
        return self if self.is_part else self._with_scores(after.scores_at(estimate(), problem))

    def _with_scores(self, scores: Sums) -> Meat:
        return replace(self, scores=scores) if _are_sound(scores) else self

    def _with_candidates(self, parts: list[Batch], problem: Problem, estimate: Estimate) -> Meat:
        """Return the meat with `parts` as its candidates for lone (exactly fitted) rows.

        If they are too many, keep only those that still look lone at the current estimate.
        """
        if not tracks_lone_rows(problem):
            return self
        if sum(map(len, parts)) > most_lone_rows(problem):
            if (solution := estimate()).inference.bread is None:
                parts = [part[: most_lone_rows(problem) // 2] for part in parts]
            else:
                test = LoneRows.at(solution, self.origin, problem)
                near = (test.nearly_fitted(part, solution) for part in parts)
                scored = map(Scoring.at(solution, self.origin, problem).scored, near)
                parts = [parts[0][:0], *map(test.kept_of, filter(None, scored))]
        return replace(self, lone_rows=Batch.join(list(map(as_kept, parts))))


def _forms(solution: Solution, origin: Floats, problem: Problem) -> Floats:
    """Return the residuals as linear forms of the row, or zeros if the fit has no bread yet."""
    if solution.inference.bread is None:
        return np.zeros((problem.width + 1, problem.targets + problem.instrumented))
    return residual_forms(solution, origin, problem)


def _zeros(batch: Batch, problem: Problem) -> Sums:
    """Return scores of zero for each of the batch's clusters."""
    width = score_count(problem)
    return tuple(
        ScoreSums.of_rows(np.zeros((1, width)))
        if groups is None
        else ScoreSums.of_clusters(groups.names, np.zeros((len(groups.names), width)))
        for groups in groupings(batch)
    )


def _origin(batch: Batch) -> Floats:
    """Return a typical row, with zeros for the columns that are coded."""
    few = batch[:: max(1, len(batch) // 15)]
    origin = typical_row(np.column_stack([few.dense(), few.b]))
    if isinstance(batch.A, CodedMatrix):
        origin[np.setdiff1d(np.arange(batch.A.width), batch.A.places)] = 0.0
    return origin


def _are_sound(sums: Sums) -> bool:
    """Whether the sums are finite, and those by cluster fit within `MAX_CLUSTER_PRODUCTS`."""
    size = sum(len(each.by_cluster) * each.width for each in sums)
    return size <= MAX_CLUSTER_PRODUCTS and all(each.is_finite for each in sums)
