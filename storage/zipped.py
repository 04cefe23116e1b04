"""The inside of a zip file as a location, for zipped Zarr stores."""

from __future__ import annotations

import io
import struct
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import BinaryIO

from rowfit.core.errors import LimitError, SourceError
from rowfit.storage.location import Location

_LOCAL_HEADER = struct.Struct("<26xHH")


@lru_cache(maxsize=8)
def _members(archive: Location, stamp: str) -> dict[str, zipfile.ZipInfo]:
    """The directory is parsed once; members are then read by range, with no file kept open."""
    try:
        with archive.open() as file, zipfile.ZipFile(file) as listing:
            return {info.filename: info for info in listing.infolist() if not info.is_dir()}
    except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
        raise SourceError(f"{archive.name} is not a readable zip file: {error}") from None


@dataclass(frozen=True)
class ZipMember(Location):
    archive: Location
    version: str
    max_bytes: int
    key: str = ""

    @property
    def name(self) -> str:
        return f"{self.archive.name}/{self.key}".rstrip("/")

    def child(self, key: str) -> ZipMember:
        return replace(self, key=f"{self.key}/{key}".strip("/"))

    def get(self, start: int = 0, stop: int | None = None) -> bytes | None:
        if (info := _members(self.archive, self.version).get(self.key)) is None:
            return None
        if info.file_size > self.max_bytes:
            raise LimitError(
                f"{self.name} unpacks to {info.file_size:,} bytes; the limit is {self.max_bytes:,}"
            )
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise SourceError(f"{self.name}: zip the store with deflate, or with no compression")
        try:
            first = info.header_offset + _LOCAL_HEADER.size
            header = self.archive.get(info.header_offset, first) or b""
            first += sum(_LOCAL_HEADER.unpack(header))
            data = self.archive.get(first, first + info.compress_size) or b""
            if info.compress_type == zipfile.ZIP_DEFLATED:
                data = zlib.decompressobj(-15).decompress(data, info.file_size + 1)
            intact = zlib.crc32(data) == info.CRC
        except (struct.error, zlib.error):
            intact = False
        if not intact:
            raise SourceError(f"{self.name} is corrupt: it fails the zip file's checksum")
        return data[start:stop]

    def open(self) -> BinaryIO:
        return io.BytesIO(self.get() or b"")

    def stamp(self) -> str | None:
        return self.version if self.key in _members(self.archive, self.version) else None

    def entries(self) -> list[str]:
        prefix = f"{self.key}/" if self.key else ""
        inside = (key for key in _members(self.archive, self.version) if key.startswith(prefix))
        return sorted({key.removeprefix(prefix).partition("/")[0] for key in inside})
