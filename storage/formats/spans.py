"""Helpers for sources that can be read in any order."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from rowfit.core.batch import Ints
from rowfit.storage.source import Span

BATCH_BYTES = 1 << 23
_MAX_UNITS = 1 << 18


def rows_per_batch(row_bytes: int) -> int:
    """How many rows make a batch."""
    return max(BATCH_BYTES // max(row_bytes, 1), 1)


def grid(rows: int) -> Ints:
    """Even edges, for rows that cost the same to read from anywhere."""
    step = max(-(-rows // _MAX_UNITS), 256)
    return np.append(np.arange(0, rows, step, dtype=np.int64), rows)


def joined(spans: Sequence[Span], rows: int) -> list[Span]:
    """`spans` without the empty ones, and with those that continue each other as one."""
    result: list[Span] = []
    for start, stop in spans:
        if not 0 <= start <= stop <= rows:
            raise IndexError(f"rows {start} to {stop} are not within 0 to {rows}")
        if result and result[-1][1] == start:
            result[-1] = (result[-1][0], int(stop))
        elif start < stop:
            result.append((int(start), int(stop)))
    return result


def across(span: Span, edges: Ints) -> Iterator[tuple[int, int, int]]:
    """Each unit between `edges` that `span` touches, with the rows that it takes from it."""
    start, stop = span
    while start < stop:
        unit = int(np.searchsorted(edges, start, side="right")) - 1
        end = min(stop, int(edges[unit + 1]))
        yield unit, start, end
        start = end


def bundles(spans: Sequence[Span], size: int) -> Iterator[list[Span]]:
    """`spans` cut and gathered into lists of `size` rows, so that short ones share a batch."""
    bundle: list[Span] = []
    room = size
    for start, stop in spans:
        while start < stop:
            taken = min(stop - start, room)
            bundle.append((start, start + taken))
            start, room = start + taken, room - taken
            if not room:
                yield bundle
                bundle, room = [], size
    if bundle:
        yield bundle


def row_numbers(spans: Sequence[Span]) -> int | Ints:
    """The rows of `spans`, as `Places` takes them."""
    if len(spans) == 1:
        return spans[0][0]
    return np.concatenate([np.arange(start, stop, dtype=np.int64) for start, stop in spans])
