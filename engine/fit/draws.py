"""Sample a stored source with replacement, without paying a chunk read for each row.

A source that fits in one pool is read whole and sampled exactly. From a larger one, runs of
neighbouring rows about a chunk long are drawn with replacement, a pool at a time, and dealt out in
random order. Either way every row is equally likely, and an epoch is as many draws as there are
rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from rowfit.core.batch import Ints
from rowfit.engine.fit.progress import Cursor
from rowfit.solvers.seeding import frozen_stream
from rowfit.storage.source import IndexedSource, Partition, Span

_POOL_BYTES = 16 << 20
_MOST_RUNS = 4096
_MOST_DRAWS = 1 << 16
# Keep these streams apart from the one that shuffles an epoch.
_RUNS, _DEAL = 1, 2

Key = tuple[int, ...]


def drawn_partitions(
    source: IndexedSource, together: int, seed: int, start: Cursor, epochs: int
) -> Iterator[Partition]:
    """Yield randomly sampled partitions for all epochs from `start`.

    Each draw is `together` neighbouring rows.
    """
    pool = max(1, _POOL_BYTES // source.row_bytes)
    if source.rows > pool:
        for epoch in range(start.epoch, epochs):
            cursor = start if epoch == start.epoch else Cursor(epoch)
            yield from _from_runs(source, together, seed, cursor, pool)
        return
    # Later epochs of a small source share a task. The first has its own, to count the rows.
    epoch, m = start.epoch + start.position, source.rows
    while m and epoch < epochs:
        count = min(epochs - epoch, max(1, min(pool, _MOST_DRAWS) // m)) if epoch else 1
        draw = partial(_with_replacement, (seed, epoch, _DEAL), together, count)
        epoch += count
        yield Partition(partial(source.read, [(0, m)]), count * m, 1, m, epoch - 1, draw)


def _from_runs(
    source: IndexedSource, together: int, seed: int, start: Cursor, pool: int
) -> Iterator[Partition]:
    """Yield one epoch of a large source, as partitions of about `pool` rows in random runs."""
    m, unit = source.rows, int(source.edges()[1])
    run = min(m, together * math.ceil(max(unit, pool / _MOST_RUNS) / together))
    position, done = start.position, start.rows_read
    while done < m:
        key, rows = (seed, start.epoch, position), min(m - done, run * max(1, pool // run))
        spans: list[Span] = []
        for i, first in enumerate(_starts((*key, _RUNS), m, run, -(-rows // run)).tolist()):
            last = first + min(run, rows - i * run)
            spans += [(first, last)] if last <= m else [(first, m), (0, last - m)]
        position, done = position + 1, done + rows
        deal = partial(_dealt, (*key, _DEAL), together) if run > together else None
        yield Partition(partial(source.read, spans), rows, position, done, start.epoch, deal)


def _starts(key: Key, rows: int, size: int, count: int) -> Ints:
    """Return the random first rows of `count` runs of `size` rows.

    If `size` divides `rows`, the runs are aligned to multiples of `size`. If not, a run may wrap
    round the end, since a short last run would favour some rows.
    """
    grid = math.gcd(rows, size)
    return grid * frozen_stream(*key).randint(rows // grid, size=count, dtype=np.int64)


def _with_replacement(key: Key, together: int, epochs: int, rows: int) -> Ints:
    """Return `epochs * rows` row indices, drawn with replacement in runs of `together`."""
    size = min(together, rows)
    starts = _starts(key, rows, size, -(-epochs * rows // size))
    drawn: Ints = (starts[:, None] + np.arange(size)).ravel()[: epochs * rows] % rows
    return drawn


def _dealt(key: Key, together: int, rows: int) -> Ints:
    """Return a permutation of `rows` indices that keeps runs of `together` intact."""
    starts = together * frozen_stream(*key).permutation(rows // together)
    whole = (starts[:, None] + np.arange(together)).ravel()
    return np.append(whole, np.arange(len(whole), rows))
