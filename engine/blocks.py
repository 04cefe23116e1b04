"""A block: checked rows, or their reduction, and the count of rows left out."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowfit.core.batch import Batch, Floats, Ints
from rowfit.engine.design import design
from rowfit.engine.layout import Feature, Layout
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.protocol import Mergeable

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
class Reduced:
    """The state that a method reaches from some rows alone."""

    rows: int
    state: Any

    def __len__(self) -> int:
        return self.rows


@dataclass(frozen=True)
class Block:
    """`content` is rows encoded in `layout`, or what they reduce to.

    A block with no rows has neither, only a tally.
    """

    layout: Layout | None = None
    content: Batch | Reduced | None = None
    tally: Tally = _NOTHING

    def __len__(self) -> int:
        return 0 if self.content is None else len(self.content)

    @property
    def nbytes(self) -> int:
        """The size of rows that have not been reduced."""
        if not isinstance(self.content, Batch):
            return 0
        A = self.content.A
        return self.content.b.nbytes + (A.nbytes if isinstance(A, np.ndarray) else 16 * A.nnz)

    def batches(self, layout: Layout) -> Iterator[Batch]:
        """The rows in the terms of `layout`, which must include the block's own."""
        if self.layout is not None and isinstance(self.content, Batch):
            yield from design(layout, self.content, self.layout)

    def state(self, spec: ModelSpec, layout: Layout) -> Any:
        """What the spec's method makes of these rows alone, in `layout`."""
        method = spec.method(layout)
        if self.layout is None or not isinstance(self.content, Reduced):
            return reduce(method.update, self.batches(layout), method.start())
        if replace(layout, ragged=self.layout.ragged) == self.layout:
            return self.content.state
        return method.recode(self.content.state, self.layout.recode_to(layout))

    def reduced(self, spec: ModelSpec) -> Block:
        if self.layout is None:
            return self
        return replace(self, content=Reduced(len(self), self.state(spec, self.layout)))

    def branched(self, spec: ModelSpec, layout: Layout, branch: Any) -> Block:
        """The rows as a `branch` in `layout` learns them. Those with a new level stay whole."""
        if self.layout is None or layout.union(self.layout, spec.max_levels) != layout:
            return self
        state = reduce(spec.method(layout).update, self.batches(layout), branch)
        return Block(layout, Reduced(len(self), state), self.tally)

    def merge(self, other: Block, spec: ModelSpec) -> Block:
        """One reduced block for the rows of both."""
        tally = self.tally + other.tally
        if self.layout is None or other.layout is None:
            return replace((other if self.layout is None else self).reduced(spec), tally=tally)
        layout = self.layout.union(other.layout, spec.max_levels)
        method = spec.method(layout)
        assert isinstance(method, Mergeable)
        state = method.merge(self.state(spec, layout), other.state(spec, layout))
        return Block(layout, Reduced(len(self) + len(other), state), tally)

    def take(self, chosen: slice | NDArray[np.bool_] | Ints) -> Block:
        """Some of the rows, with only the levels and classes that they have. The tally goes with
        a mask, or with the slice that has row 0."""
        if self.layout is None or not isinstance(self.content, Batch):
            return self
        if isinstance(chosen, slice) and not chosen.start and chosen.stop >= len(self):
            return self
        rows, layout = self.content[chosen], self.layout
        tally = _NOTHING if isinstance(chosen, slice) and chosen.start else self.tally
        if not len(rows):
            return Block(tally=tally)
        if layout.categorical:
            A, features = rows.dense().copy(order="F"), list(layout.features)
            for j, feature in enumerate(features):
                if feature.levels is not None:
                    levels, A[:, j] = _used(feature.levels, A[:, j])
                    features[j] = Feature(feature.name, levels)
            rows, layout = replace(rows, A=A), replace(layout, features=tuple(features))
        if layout.classes is not None and rows.b.shape[1]:
            classes, b = _used(layout.classes, rows.b)
            rows, layout = replace(rows, b=b), replace(layout, classes=classes)
        return Block(layout, rows, tally)

    def split_at_new_levels(self, known: Layout | None) -> Iterator[Block]:
        """Cut before each row that brings a level or class which `known` lacks.

        A solver that depends on row order then gains each column at the same row, however the
        rows were cut into batches.
        """
        cuts = {0}
        if self.layout is not None and isinstance(self.content, Batch):
            seen = {feature.name: feature.levels for feature in known.features} if known else {}
            coded = [(self.layout.classes, known.classes if known else None, self.content.b[:, 0])]
            for j, feature in enumerate(self.layout.features):
                coded.append((feature.levels, seen.get(feature.name), self.content.dense()[:, j]))
            for levels, old, codes in coded:
                if new := set(levels or ()).difference(old or ()):
                    firsts = zip(levels or (), np.unique(codes, return_index=True)[1], strict=True)
                    cuts.update(int(row) for level, row in firsts if level in new)
        starts = sorted(cuts)
        for start, stop in zip(starts, [*starts[1:], len(self)], strict=True):
            yield self.take(slice(start, stop))


def _used(levels: tuple[str, ...], codes: Floats) -> tuple[tuple[str, ...], Floats]:
    """The levels that occur, and `codes` counted among those."""
    whole = codes.astype(np.int64)
    occurs = np.bincount(whole.ravel(), minlength=len(levels)) > 0
    return tuple(compress(levels, occurs)), (np.cumsum(occurs) - 1).astype(np.float64)[whole]
