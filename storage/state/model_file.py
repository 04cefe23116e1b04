"""The model file: a record as a zipped Zarr v3 group, which plain zarr can open."""

from __future__ import annotations

import io
import json
import math
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rowfit.core.errors import DataError, LimitError
from rowfit.storage.state.record import VERSION, Record

_RAW = [{"name": "bytes", "configuration": {"endian": "little"}}]
_DTYPES = {"float64": "<f8", "int64": "<i8"}


def pack(record: Record) -> bytes:
    import zarr  # slow to load, and reading a model does not need it

    entries: dict[str, Any] = {}
    header = {"format": record.version, "arrays": list(record.arrays), **record.document}
    group = zarr.create_group(
        zarr.storage.MemoryStore(entries), zarr_format=3, attributes={"rowfit": header}
    )
    for name, array in record.arrays.items():
        group.create_array(
            name,
            data=np.ascontiguousarray(array),
            chunks=tuple(max(1, size) for size in array.shape),
            compressors=None,
            config={"write_empty_chunks": True},
        )
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for key in sorted(entries):
            archive.writestr(zipfile.ZipInfo(key), entries[key].to_bytes())
    return content.getvalue()


def unpack(data: bytes, name: str, max_bytes: int | None = None) -> Record:
    """Read a file from anywhere. Only raw numbers are accepted, so no codec ever runs."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            size = sum(info.file_size for info in archive.infolist())
            if max_bytes is not None and size > max_bytes:
                raise LimitError(f"{name} unpacks to {size:,} bytes; the limit is {max_bytes:,}")
            header = json.loads(_member(archive, "zarr.json"))["attributes"]["rowfit"]
            if (version := header.pop("format")) > VERSION:
                raise DataError(
                    f"{name} has model format {version} and this rowfit reads up to "
                    f"{VERSION}; upgrade rowfit"
                )
            if version not in range(1, VERSION + 1):
                raise ValueError("its format is not a version")
            arrays = {key: _array(archive, key) for key in header.pop("arrays")}
            return Record(header, arrays, int(version))
    except DataError:
        raise
    except (
        *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
        *(ValueError, LookupError, TypeError, AttributeError, OverflowError),
    ) as error:
        raise DataError(f"{name} is not a rowfit model file, or is damaged: {error}") from None


def _member(archive: zipfile.ZipFile, key: str) -> bytes:
    info = archive.getinfo(key)
    if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
        raise ValueError(f"{key} uses an unknown compression")
    with archive.open(info) as file:
        return file.read(info.file_size + 1)  # a bare read() inflates past the stated size


def _array(archive: zipfile.ZipFile, name: str) -> NDArray[Any]:
    metadata = json.loads(_member(archive, f"{name}/zarr.json"))
    if metadata["codecs"] != _RAW:
        raise ValueError(f"{name} is not stored as raw numbers")
    shape = tuple(metadata["shape"])
    raw = (
        _member(archive, "/".join([name, "c", *("0" for _ in shape)])) if math.prod(shape) else b""
    )
    return np.frombuffer(raw, _DTYPES[metadata["data_type"]]).reshape(shape).copy()
