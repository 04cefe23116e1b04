"""The inside of a zip file as a location, for zipped Zarr stores."""

from __future__ import annotations

import io
import struct
import zipfile
import zlib
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import BinaryIO

import numpy as np

from rowfit.core.errors import LimitError, SourceError
from rowfit.storage.locations.location import Location, Whole
from rowfit.storage.locations.version import Version

_LOCAL_HEADER = struct.Struct("<26xHH")


@dataclass
class _Directory:
    members: dict[str, zipfile.ZipInfo] | None = None


@lru_cache(maxsize=8)
def _directory(name: str, version: Version) -> _Directory:
    """Its key is not the archive itself, or the cache would keep a temporary copy alive."""
    return _Directory()


def _members(archive: Location) -> dict[str, zipfile.ZipInfo]:
    """The directory is parsed once; members are then read by range, with no file kept open."""
    directory = _directory(archive.name, archive.pin)
    if directory.members is None:
        try:
            with archive.open() as file, zipfile.ZipFile(file) as listing:
                files = (info for info in listing.infolist() if not info.is_dir())
                directory.members = {info.filename: info for info in files}
        except (zipfile.BadZipFile, ValueError, NotImplementedError) as error:
            raise SourceError(f"{archive.name} is not a readable zip file: {error}") from None
    return directory.members


@dataclass(frozen=True)
class ZipMember(Location):
    archive: Location
    """Pinned."""
    max_bytes: int
    key: str = ""
    version: Version | None = None

    @property
    def name(self) -> str:
        return f"{self.archive.name}/{self.key}".rstrip("/")

    def child(self, key: str) -> ZipMember:
        return replace(self, key=f"{self.key}/{key}".strip("/"), version=None)

    def whole(self, most: int | None = None) -> Whole | None:
        if (file := self.pinned()) is None:
            return None
        return Whole(np.frombuffer(file.get(0, most), np.uint8), file.pin)

    def pinned(self) -> ZipMember | None:
        present = self.key in _members(self.archive)
        return replace(self, version=self.archive.pin) if present else None

    def get(self, start: int = 0, stop: int | None = None) -> bytes:
        info = _members(self.archive)[self.key]
        if info.file_size > self.max_bytes:
            raise LimitError(
                f"{self.name} unpacks to {info.file_size:,} bytes; the limit is {self.max_bytes:,}"
            )
        if info.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
            raise SourceError(f"{self.name}: zip the store with deflate, or with no compression")
        try:
            first = info.header_offset + _LOCAL_HEADER.size
            header = self.archive.get(info.header_offset, first)
            first += sum(_LOCAL_HEADER.unpack(header))
            data = self.archive.get(first, first + info.compress_size)
            if info.compress_type == zipfile.ZIP_DEFLATED:
                data = zlib.decompressobj(-15).decompress(data, info.file_size + 1)
            intact = zlib.crc32(data) == info.CRC
        except (struct.error, zlib.error):
            intact = False
        if not intact:
            raise SourceError(f"{self.name} is corrupt: it fails the zip file's checksum")
        return data[start:stop]

    def open(self) -> BinaryIO:
        return io.BytesIO(self.get())

    def entries(self) -> list[str]:
        prefix = f"{self.key}/" if self.key else ""
        inside = (key for key in _members(self.archive) if key.startswith(prefix))
        return sorted({key.removeprefix(prefix).partition("/")[0] for key in inside})
