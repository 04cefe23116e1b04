"""The targets b of a matrix, from a file of their own."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import DataError
from rowfit.storage.source import Arrays, IndexedSource, RawBatch, Source


def dense(raw: RawBatch) -> Floats:
    """Every column of a batch as a target."""
    if isinstance(raw, Arrays):
        if raw.ragged_width:
            raise DataError("the file of targets must be npy, Matrix Market or a table")
        return raw.A if isinstance(raw.A, np.ndarray) else raw.A.toarray()
    from rowfit.storage.table import Numbers

    columns = [raw.column(name, "number") for name in raw.names]
    if not columns:
        raise DataError("the file of targets has no columns")
    return np.column_stack([column.values for column in columns if isinstance(column, Numbers)])


def mismatch(rows: int, targets: str) -> DataError:
    """The error for files of different lengths."""
    return DataError(f"the matrix has {rows:,} rows, but the file of targets has {targets}")


class Targets:
    """Hands out b in step with the `rows` rows of A, whatever the size of either's batches."""

    def __init__(self, source: Source, rows: int) -> None:
        self._rows, self._taken = rows, 0
        self._held: list[Floats] = []
        if isinstance(source, IndexedSource):
            batches = source.read([(0, source.rows)])
        else:
            batches = source.batches()
        self._blocks: Iterator[Floats] = (dense(raw) for raw in batches if len(raw))

    def take(self, count: int) -> Floats:
        """The next `count` rows, at least one."""
        while (held := sum(map(len, self._held))) < count:
            block = next(self._blocks, None)
            if block is None:
                raise mismatch(self._rows, f"{self._taken + held:,}")
            if self._held and block.shape[1] != self._held[0].shape[1]:
                raise DataError("the rows of the file of targets differ in length")
            self._held.append(block)
        block = self._held[0] if len(self._held) == 1 else np.concatenate(self._held)
        self._held, self._taken = [block[count:]], self._taken + count
        if self._taken == self._rows and (extra := held - count + sum(map(len, self._blocks))):
            raise mismatch(self._rows, f"{self._rows + extra:,}")
        return block[:count]
