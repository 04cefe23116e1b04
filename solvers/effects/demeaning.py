"""Take the absorbed effects out of rows that are read again, as robust errors need."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from itertools import combinations

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.accumulators.keyed import Keyed
from rowfit.solvers.effects.graph import Graph
from rowfit.solvers.effects.schur import Schur
from rowfit.solvers.effects.within import Within

_Columns = tuple[tuple[int, ...], ...]
_ROUNDING = 1e-13


@dataclass(frozen=True)
class Demeaning:
    """What to subtract from a row [a, b]: the `centre`, and the `means` of each of its levels."""

    columns: _Columns
    centre: Floats
    means: tuple[Keyed, ...]

    @staticmethod
    def of(within: Within, with_singletons: bool) -> Demeaning:
        means = list(map(Keyed.with_values, within.sums.levels, within.means))
        if not with_singletons:
            both = zip(means, within.emptied, strict=True)
            means = [Keyed.of(table.keys[~gone], table.values[~gone]) for table, gone in both]
        return Demeaning(within.columns, within.sums.factor.mean, tuple(means))

    def applied(self, batch: Batch) -> tuple[Batch, NDArray[np.bool_]]:
        """Return the demeaned rows whose levels are all known here, and which rows those are."""
        places = [t.places(batch, c) for t, c in zip(self.means, self.columns, strict=True)]
        known = np.logical_and.reduce([at >= 0 for at in places])
        batch, n = batch if known.all() else batch[known], batch.A.shape[1]
        X = np.column_stack([batch.dense(), batch.b]) - self.centre
        for table, at in zip(self.means, places, strict=True):
            X -= table.values[at[known]]
        return replace(batch, A=X[:, :n], b=X[:, n:]), known


@dataclass(frozen=True)
class CrossingLevels:
    """The indicators of effects not nested in clusters, with the nested effects partialled out.

    Leaving out a cluster changes those effects, so an exact jackknife takes them as further terms.
    """

    columns: _Columns
    levels: tuple[Keyed, ...]
    """A table per crossing effect. A level's value scales its indicator to a norm of 1."""
    nested_columns: _Columns
    nested_means: tuple[Keyed, ...]

    @staticmethod
    def of(within: Within, nested: Collection[int]) -> CrossingLevels:
        graph, tables = Graph.of(within.sums), within.sums.levels
        inside = sorted(nested)
        crossing = [j for j in range(len(tables)) if j not in nested]
        scales = {j: graph.weights[j] ** -0.5 for j in crossing}
        means: list[Floats] = []
        if inside:
            sums = [
                np.hstack([graph.link(i, j).toarray() * scales[j] for j in crossing])
                for i in inside
            ]
            pairs = combinations(enumerate(inside), 2)
            links = {(a, b): graph.links[i, j] for (a, i), (b, j) in pairs}
            schur = Schur(Graph([graph.weights[i] for i in inside], links))
            means = schur.solve(sums, np.full(sums[0].shape[1], _ROUNDING))[0]
        return CrossingLevels(
            tuple(within.columns[j] for j in crossing),
            tuple(tables[j].with_values(scales[j][:, None]) for j in crossing),
            tuple(within.columns[i] for i in inside),
            tuple(tables[i].with_values(values) for i, values in zip(inside, means, strict=True)),
        )

    @property
    def width(self) -> int:
        return sum(map(len, self.levels))

    def values(self, batch: Batch) -> Floats:
        """Return the batch's indicators, as a matrix of rows × levels of all crossing effects."""
        values, start = np.zeros((len(batch), self.width)), 0
        for table, columns in zip(self.levels, self.columns, strict=True):
            places = table.places(batch, columns)
            values[np.arange(len(batch)), start + places] = table.values[places, 0]
            start += len(table)
        for table, columns in zip(self.nested_means, self.nested_columns, strict=True):
            values -= table.values[table.places(batch, columns)]
        return values
