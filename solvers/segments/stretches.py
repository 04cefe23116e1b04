"""Segments for rows that are read out of order.

A stop rule reads its source in random order, so rows that arrive together are not neighbours. Each
row then carries its stretch: which of `STRETCHES` equal runs of the source it lies in. The rows of
one stretch make one segment, whenever they come.
"""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from rowfit.core.batch import Batch, Ints

STRETCHES = 24
SIDE = "stretch"
"""The name of the stretches among a batch's sides."""


def stretches_of(spans: Sequence[tuple[int, int]], source_rows: int, rows: range) -> Ints:
    """Return, for each row in `rows`, its stretch: which of the source's equal runs it lies in.

    `spans` are the source's row ranges in the order read, and `rows` counts rows in that order.
    """
    starts, stops = np.array(spans, np.int64).T
    read_after = np.cumsum(stops - starts)
    counts = np.diff(read_after.clip(rows.start, rows.stop), prepend=rows.start)
    places: Ints = np.arange(rows.start, rows.stop) + np.repeat(stops - read_after, counts)
    return places * STRETCHES // source_rows


def by_stretch(batch: Batch, count: int = STRETCHES) -> tuple[list[int], list[Batch]]:
    """Cut a batch into parts that each lie in one stretch. Return the stretches and the parts.

    With a smaller `count`, neighbouring stretches are joined to make that many.
    """
    stretches = batch.sides[SIDE] * count // STRETCHES
    if np.count_nonzero(np.diff(stretches)) >= count:
        order = np.argsort(stretches.astype(np.uint8), kind="stable")
        batch, stretches = batch[order], stretches[order]
    edges = [0, *(np.flatnonzero(np.diff(stretches)) + 1).tolist(), len(batch)]
    parts = [batch[start:stop] for start, stop in pairwise(edges)]
    return stretches[edges[:-1]].tolist(), parts
