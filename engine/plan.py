"""Cut a source into tasks, and the tasks into waves. Nothing here holds more than one wave."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal

import numpy as np

from rowfit.core.batch import Ints
from rowfit.core.errors import RowfitError, SourceError
from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block
from rowfit.engine.encode import encode, encode_reduced
from rowfit.engine.layout import Layout
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.blas import single_thread
from rowfit.solvers.protocol import Sweep
from rowfit.solvers.seeding import frozen_stream
from rowfit.storage.ledger import Ledger, Sighting
from rowfit.storage.source import IndexedSource, Piece, SequentialSource, Span

_TASK_BYTES = 32 << 20
_LARGEST_TASK_BYTES = 512 << 20
_ENOUGH_TASKS = 2048
_ROWS_BYTES = 8 << 20  # for tasks that send their rows back, several of which wait at a time
_FIRST_TASK_ROWS = 32

Returns = Literal["sums", "branches", "rows"]
"""What tasks send back, which decides their size."""


@dataclass(frozen=True)
class Cursor:
    """How far a fit has got. Stored with the model that it describes, it lets the fit go on."""

    epoch: int = 0
    position: int = 0
    """The units or pieces of this epoch that are done."""
    rows_read: int = 0
    """In this epoch, dropped rows included."""
    learned: int = 0
    """The rows that this fit has added to the model."""
    last_learned: int = 0
    """How many of them came from the task that ends at `position`."""
    sweeps: int | None = None
    """Once every row is learned, the full passes made over them since."""
    finished: bool = False

    @property
    def passes(self) -> int:
        """The passes over the source so far, the one under way included."""
        return self.epoch + 1 + (0 if self.sweeps is None else self.sweeps + (not self.finished))


@dataclass(frozen=True)
class Cut:
    """Some rows of a source, and the cursor after them."""

    pieces: Callable[[], Iterable[Piece]]
    rows: int
    cursor: Cursor
    draw: Callable[[int], Ints] | None = None
    """Given how many rows a piece has, those to learn, in order. Default: all, as they come."""


@dataclass(frozen=True)
class Done:
    """A task's result. An error travels as a value, so that the blocks before it still count."""

    cursor: Cursor
    blocks: tuple[Block, ...] = ()
    error: RowfitError | None = None
    total: Any = None
    rows: int = 0
    """For a sweep: its sum over these rows, and how many they were."""
    sightings: tuple[Sighting, ...] = ()
    """The versions of the Zarr chunks that a worker read."""


@dataclass(frozen=True)
class Task:
    """Read, check and, if order does not matter, reduce: only an n × n factor comes back."""

    spec: ModelSpec
    layout: Layout | None
    admit: Admit
    cut: Cut
    reduce: bool
    branch: Any = None
    """A state in `layout` to learn the rows from, for a method that allows it."""

    def __call__(self) -> Done:
        blocks: list[Block] = []
        layout = self.layout
        try:
            with single_thread():
                for piece in self.cut.pieces():
                    if self.reduce:
                        block = encode_reduced(self.spec, layout, piece, self.admit)
                        blocks = [blocks[0].merge(block, self.spec) if blocks else block]
                    else:
                        block = encode(self.spec, layout, piece)
                        if self.cut.draw and len(block):
                            block = block.take(self.cut.draw(len(block)))
                        if self.branch is not None and layout is not None:
                            block = block.branched(self.spec, layout, self.branch)
                        blocks.append(block)
                    layout = layout or block.layout
                    del piece  # so that the next one can take its memory
        except RowfitError as error:
            return Done(self.cut.cursor, error=error)
        return Done(self.cut.cursor, tuple(blocks))


@dataclass(frozen=True)
class SweepTask:
    """Sum a sweep over the first `most` learnable rows of a cut."""

    spec: ModelSpec
    layout: Layout
    sweep: Sweep[Any]
    cut: Cut
    most: int

    def __call__(self) -> Done:
        total, rows = None, 0
        try:
            with single_thread():
                for piece in self.cut.pieces():
                    block = encode(self.spec, self.layout, piece).take(slice(0, self.most - rows))
                    wider = self.layout.union(block.layout or self.layout, self.spec.max_levels)
                    if wider != self.layout:
                        raise changed_between_passes()
                    for part in map(self.sweep.over, block.batches(self.layout)):
                        total = part if total is None else self.sweep.combine(total, part)
                    rows += len(block)
        except RowfitError as error:
            return Done(self.cut.cursor, error=error)
        return Done(self.cut.cursor, total=total, rows=rows)


@dataclass(frozen=True)
class Witnessed:
    """A task and its source's ledger. Pickled together, they still share it on the worker."""

    task: Callable[[], Done]
    ledger: Ledger

    def __call__(self) -> Done:
        return replace(self.task(), sightings=self.ledger.sightings())


def changed_between_passes() -> SourceError:
    return SourceError("the source's rows changed between two passes over it")


def task_bytes(total: int) -> int:
    """A task holds one piece at a time, so a huge source can spare the scheduler with long ones."""
    return min(max(_TASK_BYTES, total // _ENOUGH_TASKS), _LARGEST_TASK_BYTES)


def indexed_cuts(
    source: IndexedSource, spec: ModelSpec, start: Cursor, returns: Returns, shuffle: bool
) -> Iterator[Cut]:
    """One epoch, from `start`. The cuts depend only on the arguments, so they can be made again."""
    edges = source.edges()
    order = np.arange(len(edges) - 1)
    if shuffle:
        order = frozen_stream(spec.seed, start.epoch).permutation(order)
    ends = np.cumsum(np.diff(edges)[order])
    size = _TASK_BYTES
    if returns == "sums" and spec.stop.max_rows is None:  # else a task's rows may come back whole
        size = task_bytes(source.rows * source.row_bytes)
    # Merging costs n³, so wide rows get enough of them in a task to dwarf that.
    most = max(size // source.row_bytes, 2 * source.row_bytes)
    most = most if shuffle else max(most, source.piece_bytes // source.row_bytes)
    few = max(1, _ROWS_BYTES // source.row_bytes)
    most = few if returns == "rows" else most
    position, done = start.position, start.rows_read
    while position < len(order):
        # Under a stop rule tasks start small and grow, so that it overshoots by about 6%.
        size = min(most, max(_FIRST_TASK_ROWS, done // 16)) if spec.stop.may_end_early else most
        if returns == "branches":  # each starts from the rows before it, which must outweigh it
            size = min(most, max(few, done // 8))
        stop = max(position + 1, int(np.searchsorted(ends, done + size, side="right")))
        if not spec.stop.may_end_early and ends[-1] - ends[stop - 1] < size // 16:
            stop = len(order)  # a small remainder is not worth a task
        read = int(ends[stop - 1])
        pieces = partial(source.read, _spans(edges, order[position:stop]))
        yield Cut(pieces, read - done, replace(start, position=stop, rows_read=read))
        position, done = stop, read


def _spans(edges: Ints, units: Ints) -> list[Span]:
    """The rows of `units`, with neighbours joined."""
    breaks = np.flatnonzero(np.diff(units) != 1)
    firsts, lasts = units[np.append(0, breaks + 1)], units[np.append(breaks, -1)]
    return list(zip(edges[firsts].tolist(), edges[lasts + 1].tolist(), strict=True))


def sequential_cuts(source: SequentialSource, start: Cursor) -> Iterator[Cut]:
    """One epoch, from `start`. The pieces before it are read again and passed over."""
    cursor = replace(start, position=0, rows_read=0)
    try:
        for piece in source.pieces():
            rows = len(piece)
            cursor = replace(
                cursor, position=cursor.position + 1, rows_read=cursor.rows_read + rows
            )
            if cursor.position > start.position:
                yield Cut(partial(list, [piece]), rows, cursor)
            elif cursor.position == start.position and cursor.rows_read != start.rows_read:
                break
        if cursor.position <= start.position and cursor.rows_read != start.rows_read:
            raise SourceError(
                f"the source's first {start.rows_read:,} rows are not where they were, "
                "so the job cannot go on from there"
            )
    except RowfitError as error:
        yield Cut(partial(_fail, error), 0, cursor)


def _fail(error: RowfitError) -> Iterable[Piece]:
    raise error


def waves(cuts: Iterable[Cut], width: Callable[[], int], cautious: bool) -> Iterator[list[Cut]]:
    """Lists of at most `width()` cuts. If `cautious`, a wave adds about a quarter to the rows
    read, so that little is read past a stop."""
    wave: list[Cut] = []
    rows = 0
    for cut in cuts:
        wave.append(cut)
        rows += cut.rows
        if len(wave) >= width() or (
            cautious and len(wave) > 1 and 5 * rows >= cut.cursor.rows_read
        ):
            yield wave
            wave, rows = [], 0
    if wave:
        yield wave
