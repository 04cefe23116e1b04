"""A shortcut for the commonest read: within one chunk of numbers, in C order, as wide as its array.

zarr hands each chunk through its event loop and two threads, then copies it. That costs as much as
the arithmetic, so such a chunk is decoded here, by the same codecs.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numcodecs
import numpy as np
from numpy.typing import NDArray

_COMPRESSORS = ("blosc", "zstd")
# The codecs refuse a buffer that is too small, but say nothing if they leave its end unwritten.
_UNWRITTEN = np.frombuffer(b"\xffrowfit\xfeunset\xfd\x00\xfc", np.uint8)


@dataclass(frozen=True)
class PlainChunks:
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    compressor: str | None
    """Its frames describe themselves, so decoding needs no options."""

    def decode(self, data: NDArray[np.uint8]) -> NDArray[Any]:
        """Raises unless `data` is exactly one chunk, and never expands it beyond that."""
        size = math.prod(self.shape) * self.dtype.itemsize
        if self.compressor is not None and len(data):
            # numpy asks for huge pages; a codec's own buffer would fault in 4 KiB at a time.
            packed, data = data, np.empty(size, np.uint8)
            data[-len(_UNWRITTEN) :] = _UNWRITTEN
            numcodecs.get_codec({"id": self.compressor}).decode(packed, data)
            if (data[-len(_UNWRITTEN) :] == _UNWRITTEN).all():
                raise ValueError("it is cut short")
        if len(data) != size:
            raise ValueError(f"it has {len(data):,} bytes, not {size:,}")
        return data.view(self.dtype).reshape(self.shape)


def plain_chunks(
    metadata: dict[str, Any], dtype: np.dtype[Any], shape: tuple[int, ...]
) -> PlainChunks | None:
    """How to decode chunks of this shape, if the array's codecs are simple enough."""
    if dtype.kind not in "iuf" or math.prod(shape) < len(_UNWRITTEN):
        return None
    if metadata.get("zarr_format") == 2:
        if metadata.get("filters") or metadata.get("order") != "C":
            return None
        dtype = np.dtype(metadata["dtype"])
        names = [codec["id"] for codec in [metadata.get("compressor")] if codec]
    else:
        first, *rest = metadata["codecs"]
        little = {"name": "bytes", "configuration": {"endian": "little"}}
        if first != little or metadata.get("storage_transformers"):
            return None
        dtype = dtype.newbyteorder("<")
        names = [codec.get("name") if isinstance(codec, dict) else codec for codec in rest]
    if len(names) > 1 or not set(names) <= set(_COMPRESSORS):
        return None
    return PlainChunks(shape, dtype, names[0] if names else None)
