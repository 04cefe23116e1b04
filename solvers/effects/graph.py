"""The graph whose nodes are levels, and whose edges are the pairs of them that share a row."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from rowfit.core.batch import Floats, Ints
from rowfit.core.lazy import lazy
from rowfit.solvers.accumulators.level_sums import ROWS, WEIGHT, LevelSums


@dataclass(frozen=True)
class Graph:
    """The total row weight of each level, by effect, and of each pair, by pair of effects."""

    weights: list[Floats]
    links: dict[tuple[int, int], sparse.csr_array]

    @staticmethod
    def of(sums: LevelSums) -> Graph:
        weights = [table.values[:, WEIGHT] for table in sums.levels]
        both = zip(combinations(range(len(weights)), 2), sums.pairs, strict=True)
        links = {(i, j): pairs.matrix((len(weights[i]), len(weights[j]))) for (i, j), pairs in both}
        return Graph(weights, links)

    def link(self, i: int, j: int) -> Any:
        """Return the weights of the pairs, levels of effect i × levels of effect j."""
        return self.links[i, j] if i < j else self._transposed[j, i]

    @lazy
    def _transposed(self) -> dict[tuple[int, int], Any]:
        return {effects: link.T for effects, link in self.links.items()}

    def components(self, i: int, j: int) -> tuple[Ints, Ints]:
        """Return the connected component of each level of effects i and j, where i < j.

        A level of i connects all its partners in j. One edge per level of i nearly always gives the
        components, so those edges are tried first, and then only the ones that still join two
        components.
        """
        link = self.links[i, j]
        partners, n = link.indices, link.shape[1]
        starts, counts = link.indptr[:-1], np.diff(link.indptr)
        firsts = partners[starts]
        labels = _joined(n, firsts, partners[starts + np.arange(len(starts)) % counts])
        if labels.any():
            ends = np.repeat(labels[firsts], counts), labels[partners]
            apart = ends[0] != ends[1]
            labels = _joined(int(labels.max()) + 1, ends[0][apart], ends[1][apart])[labels]
        return labels[firsts].astype(np.int64), labels.astype(np.int64)


def _joined(nodes: int, one: NDArray[Any], other: NDArray[Any]) -> NDArray[np.int32]:
    """Return each node's connected component, given edges from `one` to `other`."""
    from scipy.sparse.csgraph import connected_components  # slow to load

    edges = sparse.coo_array((np.ones(len(one)), (one, other)), (nodes, nodes))
    return connected_components(edges, directed=False)[1]


def emptied_levels(sums: LevelSums) -> tuple[list[NDArray[np.bool_]], int]:
    """Return masks of the levels emptied by repeatedly dropping singletons, and the rows dropped.

    Each level keeps the sum, over its rows, of their level indices in each other effect. With one
    row left, that sum is the row's index, so no row need be read again.
    """
    left = [table.values[:, ROWS].astype(np.int64) for table in sums.levels]
    if not any((counts == 1).any() for counts in left):
        return [counts == 0 for counts in left], 0
    effects, partners = range(len(left)), {}
    for (i, j), pairs in zip(combinations(effects, 2), sums.pairs, strict=True):
        partners[i, j], partners[j, i] = np.zeros_like(left[i]), np.zeros_like(left[j])
        for run in pairs.runs:
            (first, second), rows = run.ends, run.rows.astype(np.int64)
            np.add.at(partners[i, j], first, rows * second)
            np.add.at(partners[j, i], second, rows * first)
    waiting, dropped = [(i, np.flatnonzero(left[i] == 1)) for i in effects], 0
    while waiting:
        i, lone = waiting.pop()
        if not len(lone := np.unique(lone[left[i][lone] == 1])):
            continue
        places, dropped = (
            [lone if j == i else partners[i, j][lone] for j in effects],
            dropped + len(lone),
        )
        if not all(((at >= 0) & (at < len(left[j]))).all() for j, at in enumerate(places)):
            raise ValueError("the pairs of levels disagree with the levels")
        for j in effects:
            np.subtract.at(left[j], places[j], 1)
            if j != i:
                waiting.append((j, places[j]))
        for j, k in partners:
            np.subtract.at(partners[j, k], places[j], places[k])
    return [counts == 0 for counts in left], dropped
