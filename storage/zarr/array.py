"""Rows of one Zarr array: absent chunks counted, corrupt ones named, packed values unpacked."""

from __future__ import annotations

import base64
import copy
import itertools
import math
import struct
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.storage import StorePath

from rowfit.core.errors import LimitError, RowfitError, SourceError
from rowfit.storage.locations.ledger import Ledger
from rowfit.storage.zarr.chunks import plain_chunks
from rowfit.storage.zarr.metadata import Node, check_codecs
from rowfit.storage.zarr.store import LocationStore
from rowfit.storage.zarr.times import marks_gaps

_NO_CHUNK = np.iinfo(np.uint64).max


class ZarrArray:
    def __init__(self, node: Node, max_chunk_bytes: int, strict: bool, ledger: Ledger) -> None:
        check_codecs(node)
        self.node, self._strict, self._ledger = node, strict, ledger
        self.name: str = node.location.name
        try:
            array = self._open(self._store())
            self.shape: tuple[int, ...] = array.shape
            self.dtype: np.dtype[Any] = array.dtype
            self.inner: tuple[int, ...] = array.chunks
            self.outer: tuple[int, ...] = array.shards or array.chunks
            """The shape that one stored object covers: a shard, or else a chunk."""
            self._read_packing(array.fill_value)
            whole = self.inner[1:] == self.shape[1:]
            self._plain = plain_chunks(node.metadata, self.dtype, self.inner) if whole else None
        except Exception as error:  # zarr reports bad metadata with many exception types
            raise SourceError(f"{self.name} has metadata that cannot be used: {error}") from None
        if not all(self.inner):
            raise SourceError(f"{self.name} has chunks of size zero")
        if (size := math.prod(self.inner) * self.dtype.itemsize) > max_chunk_bytes:
            raise LimitError(
                f"a chunk of {self.name} decodes to {size:,} bytes and the limit is "
                f"{max_chunk_bytes:,}; store it in smaller chunks, or raise ROWFIT_MAX_CHUNK_BYTES"
            )
        self._last: tuple[int, NDArray[Any], int] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_last": None}

    def rows(self, start: int, stop: int) -> tuple[NDArray[Any], int]:
        """Rows `[start:stop]`, and how many absent chunks begin in them."""
        height = self.inner[0]
        first = start - start % height
        if math.prod(self.shape[1:]) > 1 or stop - start >= height // 2 or stop > first + height:
            return self._read(start, stop)
        # A vector often has far taller chunks than its matrix: decode each once, not per block.
        last = self._last
        if last is None or last[0] != first:
            last = self._last = (first, *self._read(first, min(first + height, self.shape[0])))
        return last[1][start - first : stop - first], last[2] if start == first else 0

    def filled(self, start: int, resized: float) -> bool:
        """Whether the rows from `start` have all been written, given when the shape was.

        A chunk that is no newer may be the one that the writer has yet to add rows to. It then
        ends in the fill value, and only the last such chunk can be that one.
        """
        array, rows, height = self._open(self._store()), self.shape[0], self.outer[0]
        for top in reversed(range(start - start % height, rows, height)):
            times = []
            for key, corner in self._objects(array, top, top + 1):
                if (file := self.node.location.child(key).pinned()) is None:
                    return False
                times.append(file.pin.time or resized)
                across = (
                    slice(at, at + n) for at, n in zip(corner[1:], self.outer[1:], strict=True)
                )
                if times[-1] <= resized:
                    row = min(rows, top + height) - 1
                    last = np.asarray(array[(slice(row, row + 1), *across)])
                    if ((last == (array.fill_value or last.dtype.type())) | (last != last)).all():
                        return False
            if max(times) < resized:
                break
        return True

    def _store(self) -> LocationStore:
        sharded = "sharding_indexed" in str(self.node.metadata.get("codecs"))
        return LocationStore(self.node.location, self._ledger, sharded)

    def _open(self, store: LocationStore) -> zarr.Array[Any]:
        # The vetted metadata is used every time, so that a later edit cannot slip a codec in.
        metadata = copy.deepcopy(self.node.metadata)
        if "numcodecs." not in str(metadata):
            return zarr.Array.from_dict(StorePath(store), metadata)
        with warnings.catch_warnings(action="ignore"):  # zarr's advice is for writers
            return zarr.Array.from_dict(StorePath(store), metadata)

    def _read(self, start: int, stop: int) -> tuple[NDArray[Any], int]:
        store = self._store()
        array = self._open(store)
        try:
            values = self._within_chunk(array, start, stop)
            values = np.asarray(array[start:stop]) if values is None else values
        except RowfitError:
            raise
        except Exception as error:  # each codec has its own exception
            raise self._corrupt(self._corrupt_key(array, start, stop), error) from None
        absent = list(self._absent(array, set(store.absent), start, stop))
        if absent and self._strict:
            raise SourceError(
                f"chunk {absent[0][0]} of {self.name} is absent, and strict_chunks is set"
            )
        return self._unpacked(values), sum(row >= start for _, row in absent)

    def _within_chunk(self, array: zarr.Array[Any], start: int, stop: int) -> NDArray[Any] | None:
        """The rows, if they all lie in one plain chunk that is present."""
        if self._plain is None or start // self.inner[0] != (stop - 1) // self.inner[0]:
            return None
        key, corner = next(self._objects(array, start, stop))
        found = self._ledger.whole(self.node.location.child(key))
        try:
            chunk = None if found is None else self._plain.decode(found.data)
        except (RuntimeError, ValueError) as error:
            raise self._corrupt(key, error) from None
        return None if chunk is None else chunk[start - corner[0] : stop - corner[0]]

    def _corrupt(self, key: str, error: Exception) -> SourceError:
        return SourceError(f"chunk {key} of {self.name} is corrupt: {error}")

    def _objects(self, array: zarr.Array[Any], start: int, stop: int) -> Iterator[tuple[str, Any]]:
        """The key and the corner of each stored object that holds some of these rows."""
        down = range(start // self.outer[0], -(-stop // self.outer[0]))
        across = [range(-(-n // size)) for n, size in zip(self.shape, self.outer, strict=True)][1:]
        for index in itertools.product(down, *across):
            yield array.metadata.encode_chunk_key(index), np.multiply(index, self.outer)

    def _corrupt_key(self, array: zarr.Array[Any], start: int, stop: int) -> str:
        for key, corner in self._objects(array, start, stop):
            region = [slice(int(at), int(at + n)) for at, n in zip(corner, self.outer, strict=True)]
            region[0] = slice(max(start, region[0].start), min(stop, region[0].stop))
            try:
                array[tuple(region)]
            except Exception:
                return key
        return f"at rows {start:,} to {stop:,}"

    def _absent(
        self, array: zarr.Array[Any], missing: set[str], start: int, stop: int
    ) -> Iterator[tuple[str, int]]:
        """The name and first row of each absent chunk among these rows, also inside shards."""
        codec = (self.node.metadata.get("codecs") or [{}])[0]
        sharded = isinstance(codec, dict) and codec.get("name") == "sharding_indexed"
        if not (missing or sharded):
            return
        grid = tuple(n // size for n, size in zip(self.outer, self.inner, strict=True))
        for key, corner in self._objects(array, start, stop):
            gaps = np.full(grid, key in missing)
            if sharded and key not in missing:
                gaps = self._shard_gaps(key, codec["configuration"], grid)
            for index in np.argwhere(gaps):
                at = corner + index * self.inner
                if (at < self.shape).all() and start - self.inner[0] < at[0] < stop:
                    yield f"{key} {index.tolist()}" if sharded else key, int(at[0])

    def _shard_gaps(self, key: str, sharding: dict[str, Any], grid: tuple[int, ...]) -> Any:
        """Which chunks a shard's index marks as left out."""
        size, store = 16 * math.prod(grid), self._store()
        if sharding.get("index_location") == "start":
            index = store.read(key, 0, size)
        else:
            index = store.read(key, -size - 4 * ("crc32c" in str(sharding.get("index_codecs"))))
        return np.frombuffer((index or b"")[:size], np.uint64)[::2].reshape(grid) == _NO_CHUNK

    def _read_packing(self, fill_value: Any) -> None:
        """The CF conventions, which xarray follows."""
        attributes, metadata = self.node.attributes, self.node.metadata
        self._scale = float(attributes.get("scale_factor", 1))
        self._offset = float(attributes.get("add_offset", 0))
        self._markers: list[Any] = []
        self.notes = list(self.node.notes)
        self._flips_sign = (self.dtype.kind, str(attributes.get("_Unsigned")).lower()) in (
            ("i", "true"),
            ("u", "false"),
        )
        if self.dtype.kind not in "iuf":
            return
        self._markers += marks_gaps(attributes, self.dtype)
        for marker in (attributes.get("_FillValue"), attributes.get("missing_value")):
            for value in marker if isinstance(marker, list) else [marker]:
                if isinstance(value, str) and value.endswith("="):  # xarray's floats in Zarr v3
                    self._markers += struct.unpack("<d", base64.b64decode(value))
                elif value is not None:
                    self._markers.append(float(value) if isinstance(value, str) else value)
        # In Zarr v2 xarray keeps _FillValue as the array's fill value. But zero is also what
        # zarr writes there by default, and masking on that would drop every real zero.
        if "_ARRAY_DIMENSIONS" in attributes and metadata.get("zarr_format") == 2:
            if metadata.get("fill_value") not in (None, 0):
                self._markers.append(fill_value)
            elif metadata.get("fill_value") == 0 and not self._markers:
                self.notes.append(
                    f"{self.name} has fill value 0, which xarray would read as missing; the zeros "
                    "were kept. If they are gaps, give the array a _FillValue attribute of 0"
                )
        self._markers = [marker for marker in self._markers if not math.isnan(marker)]

    def _unpacked(self, values: NDArray[Any]) -> NDArray[Any]:
        if self._flips_sign:
            values = values.view(values.dtype.str.translate(str.maketrans("iu", "ui")))
        if not self._markers and (self._scale, self._offset) == (1, 0):
            return values
        numbers = values.astype(np.float64) * self._scale + self._offset
        for marker in self._markers:
            with np.errstate(over="ignore"):
                stored = values.dtype.type(marker) if values.dtype.kind == "f" else marker
            if self._flips_sign and isinstance(marker, int):  # it may be given with either sign
                least, count = np.iinfo(values.dtype).min, 256**values.itemsize
                stored = (marker - least) % count + least
            numbers[values == stored] = np.nan
        return numbers
