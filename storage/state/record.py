"""A JSON document with named arrays, and its checksummed form as bytes."""

from __future__ import annotations

import math
import struct
import zlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import orjson
from numpy.typing import NDArray

from rowfit.core.errors import StorageError

VERSION = 2
"""Of what records hold, in the data folder and in the model file alike."""
_HEAD = struct.Struct("<HI")  # format version, length of the JSON
_CHECKSUM = struct.Struct("<I")


@dataclass(frozen=True)
class Record:
    document: dict[str, Any]
    arrays: dict[str, NDArray[Any]] = field(default_factory=dict)
    version: int = VERSION


def to_bytes(record: Record, label: str) -> bytes:
    """`label` names the record's place. It is in the checksum, so a misplaced record fails too."""
    arrays = [
        np.ascontiguousarray(array, array.dtype.newbyteorder("<"))
        for array in record.arrays.values()
    ]
    listing = [
        (name, stored.dtype.str, array.shape)
        for (name, array), stored in zip(record.arrays.items(), arrays, strict=True)
    ]
    text = orjson.dumps([record.document, listing])
    parts: list[bytes | memoryview] = [_HEAD.pack(record.version, len(text)), text]
    parts += [array.reshape(-1).data for array in arrays]
    checksum = zlib.crc32(label.encode())
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return b"".join([_CHECKSUM.pack(checksum), *parts])


def from_bytes(data: object, label: str) -> Record:
    start = _CHECKSUM.size + _HEAD.size
    if not (
        isinstance(data, bytes)
        and len(data) >= start
        and _CHECKSUM.unpack_from(data)[0]
        == zlib.crc32(memoryview(data)[_CHECKSUM.size :], zlib.crc32(label.encode()))
    ):
        raise StorageError(f"the {label} is damaged: it fails its checksum")
    version, length = _HEAD.unpack_from(data, _CHECKSUM.size)
    if version > VERSION:
        raise StorageError(f"the {label} was written by a newer rowfit; upgrade to read it")
    document, listing = orjson.loads(data[start : start + length])
    position, arrays = start + length, {}
    for name, dtype, shape in listing:
        arrays[name] = np.frombuffer(data, dtype, math.prod(shape), position).reshape(shape).copy()
        position += arrays[name].nbytes
    return Record(document, arrays, version)
