"""A block: checked rows, or their factor, ready to be learned. Also the count of what was not."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch
from rowfit.engine.layout import Feature, Layout
from rowfit.solvers.factor import Factor
from rowfit.solvers.reduction import add_rows

_MAX_NOTES = 20


@dataclass(frozen=True)
class Tally:
    dropped: int = 0
    dropped_by_column: dict[str, int] = field(default_factory=dict)
    absent_chunks: int = 0
    notes: tuple[str, ...] = ()

    def __add__(self, other: Tally) -> Tally:
        if other == _NOTHING:
            return self
        return Tally(
            self.dropped + other.dropped,
            dict(Counter(self.dropped_by_column) + Counter(other.dropped_by_column)),
            self.absent_chunks + other.absent_chunks,
            tuple(dict.fromkeys(self.notes + other.notes))[:_MAX_NOTES],
        )


_NOTHING = Tally()


@dataclass(frozen=True)
class Block:
    """`content` is rows encoded in `layout`, or the factor of their design matrix.

    A block with no rows has neither, only a tally.
    """

    layout: Layout | None = None
    content: Batch | Factor | None = None
    tally: Tally = _NOTHING

    def __len__(self) -> int:
        if isinstance(self.content, Factor):
            return self.content.rows
        return 0 if self.content is None else len(self.content)

    @property
    def nbytes(self) -> int:
        if isinstance(self.content, Factor):
            return self.content.R.nbytes
        if self.content is None:
            return 0
        A = self.content.A
        return self.content.b.nbytes + (A.nbytes if isinstance(A, np.ndarray) else 16 * A.nnz)

    def factor(self, layout: Layout) -> Factor:
        """The factor of these rows in `layout`, which must include the block's own."""
        factor = Factor.empty(layout.columns + layout.targets)
        if self.layout is None or self.content is None:
            return factor
        if isinstance(self.content, Factor):
            same = (layout.features, layout.inputs) == (self.layout.features, self.layout.inputs)
            return self.content if same else self.content.recode(self.layout.recode_to(layout))
        for batch in layout.design(self.content, self.layout):
            factor = add_rows(factor, batch)
        return factor

    def reduced(self) -> Block:
        return self if self.layout is None else replace(self, content=self.factor(self.layout))

    def merge(self, other: Block, max_levels: int) -> Block:
        """One reduced block for the rows of both."""
        tally = self.tally + other.tally
        if self.layout is None or other.layout is None:
            return replace((other if self.layout is None else self).reduced(), tally=tally)
        layout = self.layout.union(other.layout, max_levels)
        return Block(layout, self.factor(layout).merge(other.factor(layout)), tally)

    def take(self, chosen: slice | NDArray[np.bool_]) -> Block:
        """Some of the rows, with only the levels that they have. The tally goes with a mask, or
        with the slice that has row 0."""
        if self.layout is None or not isinstance(self.content, Batch):
            return self
        rows, layout = self.content[chosen], self.layout
        tally = _NOTHING if isinstance(chosen, slice) and chosen.start else self.tally
        if len(rows) in (0, len(self)):
            return self if len(rows) else Block(tally=tally)
        if layout.categorical:
            A, features = rows.dense().copy(), list(layout.features)
            for j, feature in enumerate(features):
                if feature.levels is not None:
                    used, A[:, j] = np.unique(A[:, j], return_inverse=True)
                    features[j] = Feature(feature.name, tuple(feature.levels[int(i)] for i in used))
            rows, layout = replace(rows, A=A), replace(layout, features=tuple(features))
        return Block(layout, rows, tally)

    def split_at_new_levels(self, known: Layout | None) -> Iterator[Block]:
        """Cut before each row that brings a level which `known` lacks.

        A solver that depends on row order then gains each column at the same row, however the
        rows were cut into batches.
        """
        cuts = {0}
        if self.layout is not None and isinstance(self.content, Batch):
            seen = {f.name: set(f.levels or ()) for f in known.features} if known else {}
            for j, feature in enumerate(self.layout.features):
                if feature.levels is not None:
                    firsts = np.unique(self.content.dense()[:, j], return_index=True)[1].tolist()
                    old = seen.get(feature.name, ())
                    levels = zip(feature.levels, firsts, strict=True)
                    cuts.update(row for level, row in levels if level not in old)
        starts = sorted(cuts)
        for start, stop in zip(starts, [*starts[1:], len(self)], strict=True):
            yield self.take(slice(start, stop))
