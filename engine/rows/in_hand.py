"""Open rows that the caller holds: a frame, a stream, records or arrays."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from rowfit.core.errors import DataError
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.engine.spec import ModelSpec
from rowfit.storage.cells.nesting import Nesting
from rowfit.storage.locations.access import Access
from rowfit.storage.matrices import GivenArray, MatrixSource, RowArray, as_labels
from rowfit.storage.source import RawBatch, SequentialSource, Source
from rowfit.storage.zarr.metadata import read_node

if TYPE_CHECKING:
    from rowfit.storage.zarr.opener import Opener


def open_given(given: Any, reading: Reading, access: Access) -> Opened:
    if reading.spec.is_table and _is_record(given, reading):
        given = [dict(given)]
    if (table := _table(given, reading)) is not None:
        notes = _unaligned(given.values()) if isinstance(given, Mapping) else ()
        return Opened(table, notes=notes, portable=False)
    parts = given if reading.training else (given, None)
    if not isinstance(parts, tuple | list) or len(parts) not in (2, 3):
        raise DataError(
            f"cannot read rows from a {type(given).__name__}; give a path, a URL, a data frame, "
            "or arrays as (A, b) or (A, b, weights)"
        )
    (targets, classes), weights = as_labels(parts[1]), (*parts, None)[2]
    zarr_arrays = _ZarrInHand(reading.spec, access)
    A, *others = (
        None if array is None else zarr_arrays.open(array) or GivenArray(name, array)
        for name, array in (("A", parts[0]), ("b", targets), ("weights", weights))
    )
    if A is None:
        raise DataError("A must be an array of numbers")
    source, notes = MatrixSource(A, others[0], others[1], classes), _unaligned(parts)
    portable, opener = hasattr(parts[0], "chunks"), zarr_arrays.opener
    if opener is None:
        return Opened(source, notes=notes, portable=portable)
    return Opened(source, "", notes, portable, "", opener.ledger, opener.documents())


def _table(given: Any, reading: Reading) -> Source | None:
    options = reading.spec.read
    if isinstance(given, list) and given and isinstance(given[0], dict):
        from rowfit.storage.formats.json.records import records_table

        return _OneBatch(records_table(given, options, None, reading.columns))
    if (
        isinstance(given, tuple | list)
        or hasattr(type(given), "dtype")
        or "dtype" in getattr(given, "__dict__", ())
    ):
        return None
    from rowfit.storage.formats.columnar.frames import open_frame
    from rowfit.storage.formats.columnar.lazy_frames import open_lazy

    # To predict from a matrix model, a frame is the matrix.
    by_name = reading.training or reading.spec.is_table
    if (frame := open_frame(given, options, reading.columns)) is not None:
        return frame if by_name else None
    if not by_name and hasattr(type(given), "to_dask_array"):
        return None
    return open_lazy(given, options, reading.columns, reading.rereads)


def _unaligned(parts: Iterable[Any]) -> tuple[str, ...]:
    """Return a warning if pandas would pair these rows otherwise than by position."""
    pandas: Any = sys.modules.get("pandas")
    kinds = () if pandas is None else (pandas.Series, pandas.DataFrame)
    indexes = [part.index for part in parts if isinstance(part, kinds)]
    if all(index.equals(indexes[0]) for index in indexes[1:]):
        return ()
    return (
        "The pandas objects have different indexes, and their rows were paired by position. To "
        "pair them by label, use y.loc[X.index]; if position is meant, give y.to_numpy().",
    )


@dataclass(frozen=True)
class _OneBatch(SequentialSource):
    raw: RawBatch

    def batches(self) -> Iterator[RawBatch]:
        yield self.raw


def _is_record(given: Any, reading: Reading) -> bool:
    """Whether `given` is a single row: an event as a dict, or one row of a pandas frame."""
    if not hasattr(type(given), "keys") or getattr(given, "ndim", 1) != 1 or not len(given):
        return False
    cells = (given[name] for name in given.keys())  # noqa: SIM118 (a row iterates over its values)
    if all(isinstance(cell, str) or not hasattr(cell, "__len__") for cell in cells):
        return True
    return isinstance(given, dict) and Nesting.of(reading.columns).is_event(given)


@dataclass
class _ZarrInHand:
    """Opens zarr array objects by their folder's path, so that absent chunks are detected."""

    spec: ModelSpec
    access: Access
    opener: Opener | None = None

    def open(self, array: Any) -> RowArray | None:
        root = getattr(getattr(array, "store", None), "root", None)
        if root is None or (node := read_node(self.access.locate(f"{root}/{array.path}"))) is None:
            return None
        from rowfit.storage.zarr.opener import Opener

        self.opener = self.opener or Opener(self.access.max_chunk_bytes, self.spec.strict_chunks)
        return self.opener.array(node)
