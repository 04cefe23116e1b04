"""The within transformation: take absorbed effects out of the rows, using only sums by level.

The columns are whitened by the factor of their total scatter first. The scatter within levels is
then I − sᵀα, in which correlated columns lose no further digits. `scatter.py` makes a factor of it.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import combinations
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Floats
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.accumulators.level_sums import SUMS, WEIGHT, LevelSums
from rowfit.solvers.effects.fitted import Components, FittedEffects
from rowfit.solvers.effects.graph import Graph, emptied_levels
from rowfit.solvers.effects.scatter import Whitening, WithinScatter, within_scatter
from rowfit.solvers.effects.schur import Schur
from rowfit.solvers.linalg import blas
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.parts import Absorbed
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Notice

_TOO_LITTLE = 1e-9

_UNSOLVED = Notice(
    "The effects were not solved to full accuracy: their levels are too weakly connected."
)
_SWAMPED = Notice(
    "Do not trust this estimate: the effects explain all but a billionth of the target's "
    "variation, and the rest is lost in rounding. Look for a wild value, such as 99999999 for a "
    "gap."
)
_NEARLY_ALIASED = (
    "The effects and other terms explain all but a trace of {terms}, and the trace is too small "
    "to fit. If it is rounding, as of 32-bit floats, nothing is lost. If it is real variation, do "
    "not trust the other slopes: subtract from the column the part that the effects explain, such "
    "as each level's first value, and fit again."
)
_UNMEASURED = Notice(
    "The residuals are too small to measure beside the absorbed effects, so the standard errors "
    "show only rounding."
)


@dataclass(frozen=True)
class Within:
    """Some rows with their absorbed effects taken out."""

    sums: LevelSums
    columns: tuple[tuple[int, ...], ...]
    """For each effect, the numbers of its columns in `Batch.sides`."""
    factor: Factor
    """The factor of the demeaned rows. Its `rows` is the row count less the effects' rank."""
    means: list[Floats]
    """For each effect, levels × columns: what demeaning subtracts besides the overall mean."""
    components: Components
    emptied: list[NDArray[np.bool_]]
    singletons: int
    notices: tuple[Notice, ...]
    """Reasons not to trust the estimate."""
    scatter: WithinScatter

    def remarks(self, terms: int) -> tuple[Notice, ...]:
        """Return warnings of nearly collinear terms, and of residuals that are lost to rounding.

        Only the first `terms` columns, which the model reports, are named.
        """
        nearly = tuple(j for j in self.scatter.nearly_aliased if j < terms)
        remarks = [Notice(_NEARLY_ALIASED, nearly)] if nearly else []
        if self.scatter.residual_is_lost:
            remarks.append(_UNMEASURED)
        return tuple(remarks) if self.factor.rows > terms and not self.notices else ()

    def effects(self, x: Floats) -> list[Floats]:
        """Return the effects for the slopes x. The first takes the intercept's place, and in each
        component one level of each further effect is 0."""
        form = np.vstack([-x, np.eye(x.shape[1])])
        values = [means @ form for means in self.means]
        values[0] += self.sums.factor.mean @ form
        for effect, (first, other) in zip(values[1:], self.components, strict=True):
            shift = effect[np.unique(other, return_index=True)[1]]
            values[0] += shift[first]
            effect -= shift[other]
        return values

    def absorbed(self, x: Floats) -> Absorbed:
        """Return the results of the least-squares fit that has the slopes x."""
        tables = tuple(map(Keyed.with_values, self.sums.levels, self.effects(x)))
        effects = FittedEffects(tables, self.columns, self.components, self.sums.spellings)
        return Absorbed(effects, self.singletons, self.sums.factor, self.scatter.residual_is_lost)


_CACHE: WeakKeyDictionary[LevelSums, tuple[tuple[int, ...], Within]] = WeakKeyDictionary()


def within(sums: LevelSums, problem: Problem) -> Within:
    """Project the absorbed effects out of the rows that `sums` summarises.

    The result is cached for as long as `sums` exists.
    """
    if (known := _CACHE.get(sums)) is None or known[0] != problem.reference_terms:
        known = _CACHE[sums] = problem.reference_terms, _within(sums, problem)
    return known[1]


def _within(sums: LevelSums, problem: Problem) -> Within:
    total, graph, features = sums.factor, Graph.of(sums), problem.features
    whitening = Whitening.of(total)
    shift = (total.origin - sums.origin) + total.offset
    right = [
        (t.values[:, SUMS] - t.values[:, WEIGHT, None] * shift) @ whitening.forward
        for t in sums.levels
    ]
    solved, explained, converged = (schur := Schur(graph)).solve(right, whitening.rounding)
    scatter = within_scatter(total, whitening, explained, problem.judging_order())
    R, norms = scatter.R, blas.column_norms(total.R)
    swamped = features and (blas.column_norms(R) < np.sqrt(_TOO_LITTLE) * norms)[features:].any()

    effects = range(len(sums.levels))
    components = {pair: graph.components(*pair) for pair in combinations(effects, 2)}
    # With three effects, components may show only some of the levels that repeat others.
    repeated = sum(max(int(components[i, j][1].max()) + 1 for i in range(j)) for j in effects[1:])
    rank = (len(effects) > 2 and schur.rank()) or sum(map(len, sums.levels)) - repeated
    return Within(
        replace(sums),  # a copy, since the cache must not keep its own key alive
        problem.effects,
        replace(Factor.empty(len(R)), rows=max(0, total.rows - rank), weight=total.weight, R=R),
        [alpha @ whitening.back for alpha in solved],
        [components[0, j] for j in effects[1:]],
        *emptied_levels(sums),
        (
            *([] if converged else [_UNSOLVED]),
            *([_SWAMPED] if swamped and total.rows > rank else []),
        ),
        scatter,
    )
