"""What every reader hands to the engine: raw batches, and sources that are made of partitions."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Any, BinaryIO, Protocol, TypeAlias

from rowfit.core.batch import Floats, Ints, LabelType, Matrix
from rowfit.core.errors import DataError, RowfitError, SourceError
from rowfit.core.skipping import NONE_SKIPPED, Skipped
from rowfit.storage.cells.messages import Among, row_number

if TYPE_CHECKING:
    from rowfit.storage.table import Kind, Table

Span: TypeAlias = tuple[int, int]
RawBatch: TypeAlias = "Arrays | Table"
"""Rows as a reader gives them: of bounded size, and not yet checked."""
Position: TypeAlias = Any
"""A place in a source, as any JSON value that the source chooses. 0 is the start."""
Kinds: TypeAlias = Mapping[str, "Kind"]
"""By folded name, the columns that will be asked for as one kind and in no other way."""


def rows_of(spans: Sequence[Span]) -> Callable[[int], str]:
    """Return what names the rows of a batch that was put together from `spans` of its source."""

    def where(row: int) -> str:
        for start, stop in spans:
            if row < stop - start:
                return row_number(start + row)
            row -= stop - start
        raise IndexError(row)

    return where


@dataclass(frozen=True)
class Arrays:
    """Rows of A (m × n) and b (m × k) as float64, their values not yet checked.

    `b` is None when the rows came without targets. `ragged_width` says that the format does not
    record its width (LIBSVM), so that columns past the last one seen are zeros.
    """

    A: Matrix
    b: Floats | None = None
    weights: Floats | None = None
    where: Callable[[int], str] = row_number
    ragged_width: bool = False
    absent_chunks: int = 0
    classes: tuple[str, ...] | None = None
    """Set if b was text: it then holds indices into these."""
    label_type: LabelType = "any"
    """Of b, should it be taken as classes."""
    labels: tuple[str, ...] | None = None
    """What the columns of A were called in their frame."""
    notes: tuple[str, ...] = ()
    file: str | None = None
    skipped: Skipped = NONE_SKIPPED

    def __len__(self) -> int:
        return int(self.A.shape[0])

    def take(self, rows: Ints) -> Arrays:
        """Return some of the rows, which keep their places."""
        b, weights = (None if own is None else own[rows] for own in (self.b, self.weights))
        return replace(self, A=self.A[rows], b=b, weights=weights, where=Among(self.where, rows))


def sent_texts(name: str, value: Any) -> tuple[str, ...] | None:
    """Return the notes or labels that a request has beside its rows."""
    if value is None:
        return None
    if not (isinstance(value, list) and all(isinstance(text, str) for text in value)):
        raise DataError(f"{name} must be a list of strings")
    return tuple(text[:1000] for text in value)


class File(Protocol):
    """Bytes that can be read more than once: a file, an object in a store, an HTTP body."""

    @property
    def name(self) -> str:
        """The path or URL, for messages and for its suffix."""

    def open(self) -> BinaryIO:
        """A new, seekable reader at the first byte."""


@dataclass(frozen=True)
class Partition:
    """The rows of one task. It may be sent to a worker."""

    read: Callable[[], Iterable[RawBatch]]
    rows: int
    end: Position
    rows_read: int
    """From the start of the epoch to `end`."""
    epoch: int = 0
    draw: Callable[[int], Ints] | None = None
    """Given how many rows a batch has, returns those to learn. Default: all, as they come."""
    speculative: bool = False
    """It was cut without reading what lies before it, so `rows`, `end` and `rows_read` say nothing.
    `read` gives a `Speculation`."""
    spans: Sequence[Span] = ()
    """Where the rows of an indexed source lie, in the order that they are read."""


class Extent(ABC):
    """What a speculative partition turned out to cover."""

    rows: int

    @abstractmethod
    def follows(self, position: Position) -> bool:
        """Whether it began at `position`. If not, neither its rows nor its errors are real."""

    @abstractmethod
    def end(self, start: Position) -> Position:
        """Return where it ends, given the position that it follows."""

    def lines_above(self, start: Position) -> int:
        """Return what to add to the line numbers in it, given the position that it follows."""
        return 0


class Speculation(ABC):
    """One reading of a speculative partition. Its errors may name the wrong place."""

    extent: Extent | None = None
    """Has the start once a batch was asked for, and the rest once all have been given."""

    @abstractmethod
    def batches(self, kinds: Kinds) -> Iterator[RawBatch]: ...

    def __iter__(self) -> Iterator[RawBatch]:
        return self.batches({})


class IndexedSource(ABC):
    """Rows that can be read in any order. It is sent to dask workers, so it holds no open file."""

    bounded = True
    rows: int
    row_bytes: int
    """About how much memory one decoded row takes."""
    batch_bytes: int = 16 << 20
    """About the largest batch that `read` gives."""

    @abstractmethod
    def edges(self) -> Ints:
        """The rows, from 0 to `rows`, at which a read can start without decoding anything twice."""

    @abstractmethod
    def read(self, spans: Sequence[Span]) -> Iterator[RawBatch]:
        """The rows of `spans`, in that order, in one or more batches of bounded size."""


class SequentialSource(ABC):
    """Rows whose places are known only by reading from first to last."""

    bounded = True
    """Whether its rows come to an end, and can then be read again."""

    @abstractmethod
    def batches(self) -> Iterator[RawBatch]:
        """Yield all rows. Every call gives the same batches."""

    def partitions(self, after: Position, rows_read: int) -> Iterator[Partition | None]:
        """Yield what follows the first `rows_read` rows, which end at `after`. An unbounded source
        yields None whenever it has nothing more just now.

        Here a position counts batches, so those before it are read again and passed over.
        """
        position = done = 0
        try:
            for position, raw in enumerate(self.batches(), 1):
                done += len(raw)
                if position > after:
                    yield Partition(partial(list, [raw]), len(raw), position, done)
                elif position == after and done != rows_read:
                    break
            if position <= after and done != rows_read:
                raise moved_rows(rows_read)
        except RowfitError as error:
            yield failing(error, done)


class NoRows(SequentialSource):
    def batches(self) -> Iterator[RawBatch]:
        return iter(())


class SplittableSource(SequentialSource):
    """Rows that tasks can read for themselves, each from a guess at where its first one starts."""

    @property
    @abstractmethod
    def split_bytes(self) -> int:
        """About how much there is to share out, or 0 if the rows are better read in order."""

    @property
    @abstractmethod
    def least_batches(self) -> int:
        """How many batches its long partitions come to, at least."""

    @abstractmethod
    def split(self, after: Position, rows_read: int, size: int) -> Iterator[Partition]:
        """Yield the batches that `partitions` would, in speculative partitions of about `size`
        bytes; of at most one batch each if that is 0. The first is sure to follow `after`."""


def moved_rows(rows_read: int) -> SourceError:
    return SourceError(
        f"the source's first {rows_read:,} rows are not where they were, "
        "so the job cannot go on from there"
    )


def failing(error: RowfitError, rows_read: int) -> Partition:
    """Return a partition that raises `error` in its turn, so that the rows before it count."""
    return Partition(partial(_fail, error), 0, None, rows_read)


def _fail(error: RowfitError) -> Iterable[RawBatch]:
    raise error


Source: TypeAlias = IndexedSource | SequentialSource
