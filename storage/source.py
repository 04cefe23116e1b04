"""What every reader hands to the engine: pieces of rows, and the two kinds of source."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, BinaryIO, Protocol, TypeAlias

from rowfit.core.batch import Floats, Ints, Matrix

if TYPE_CHECKING:
    from rowfit.storage.table import Table

Span: TypeAlias = tuple[int, int]
Piece: TypeAlias = "Arrays | Table"


def row_number(row: int) -> str:
    """Name a row by its index, counted from 0."""
    return f"row {row:,}"


def rows_of(spans: Sequence[Span]) -> Callable[[int], str]:
    """Name the rows of a piece that was put together from `spans` of its source."""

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

    def __len__(self) -> int:
        return int(self.A.shape[0])


class File(Protocol):
    """Bytes that can be read more than once: a file, an object in a store, an HTTP body."""

    @property
    def name(self) -> str:
        """The path or URL, for messages and for its suffix."""

    def open(self) -> BinaryIO:
        """A new, seekable reader at the first byte."""


class IndexedSource(ABC):
    """Rows that can be read in any order. It is sent to dask workers, so it holds no open file."""

    rows: int
    row_bytes: int
    """About how much memory one decoded row takes."""
    piece_bytes: int = 16 << 20
    """About the largest piece that `read` gives."""

    @abstractmethod
    def edges(self) -> Ints:
        """The rows, from 0 to `rows`, at which a read can start without decoding anything twice."""

    @abstractmethod
    def read(self, spans: Sequence[Span]) -> Iterator[Piece]:
        """The rows of `spans`, in that order, in one or more pieces of bounded size."""


class SequentialSource(ABC):
    """Rows that can only be read from first to last."""

    @abstractmethod
    def pieces(self) -> Iterator[Piece]:
        """All rows, in pieces of bounded size. Every call gives the same pieces."""


Source: TypeAlias = IndexedSource | SequentialSource
