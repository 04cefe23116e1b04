"""The bytes of a file, with gzip and zip taken off as they are read."""

from __future__ import annotations

import gzip
import io
import shutil
import tempfile
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import PurePosixPath
from typing import IO, TYPE_CHECKING, Any, cast

from rowfit.core.errors import FormatError
from rowfit.core.lazy import lazy
from rowfit.storage.cells.messages import check_expansion, decoding, listed
from rowfit.storage.source import File

if TYPE_CHECKING:
    from _typeshed import WriteableBuffer

HEAD_BYTES = 1 << 16
_GZIP = None
_MAX_LAYERS = 2


@dataclass(frozen=True)
class Content:
    """A file's content. `layers` are its wrappers, outermost first: a zip member, or None for gzip.

    `label` is the name to add to a line number, if the source has several files.
    """

    file: File
    limit: int | None = None
    label: str | None = None
    layers: tuple[str | None, ...] = ()

    @property
    def name(self) -> str:
        """For messages."""
        return self.file.name

    @property
    def suffix(self) -> str:
        """The suffix that the content would have once unpacked."""
        members = [layer for layer in self.layers if layer]
        name = members[-1] if members else self.name.partition("?")[0]
        return PurePosixPath(name.lower().removesuffix(".gz")).suffix

    @lazy
    def size(self) -> int:
        """The bytes of the file as it is stored."""
        with self.file.open() as stream:
            return stream.seek(0, io.SEEK_END)

    @contextmanager
    def open(self, *, seekable: bool = False) -> Iterator[IO[bytes]]:
        """A reader. Compressed content that must be `seekable` goes through a temporary file."""
        with ExitStack() as stack:
            stream: IO[bytes] = stack.enter_context(self.file.open())
            for depth, layer in enumerate(self.layers):
                if layer is _GZIP:
                    inner = cast("IO[bytes]", gzip.GzipFile(fileobj=stream, mode="rb"))
                else:
                    stream = _spooled(stream, stack) if depth else stream
                    with decoding(self.name, "a zip file"):
                        archive = stack.enter_context(zipfile.ZipFile(stream))
                        check_expansion(self.name, archive.getinfo(layer).file_size, self.limit)
                        inner = archive.open(layer)
                stream = io.BufferedReader(_Expanding(stack.enter_context(inner), self))
            yield _spooled(stream, stack) if seekable and self.layers else stream

    def head(self) -> bytes:
        """The first bytes."""
        with self.open() as stream:
            return read_fully(stream, HEAD_BYTES)


class _Expanding(io.RawIOBase):
    """Counts what a decompressor gives, and translates what it raises."""

    def __init__(self, inner: IO[bytes], content: Content) -> None:
        self._inner, self._content, self._count = inner, content, 0

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: WriteableBuffer, /) -> int:
        view = memoryview(buffer)
        with decoding(self._content.name, "compressed as it claims"):
            data = self._inner.read(min(len(view), 1 << 20))
        self._count += len(data)
        check_expansion(self._content.name, self._count, self._content.limit)
        view[: len(data)] = data
        return len(data)


def _spooled(stream: IO[bytes], stack: ExitStack[Any]) -> IO[bytes]:
    spool = stack.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
    shutil.copyfileobj(stream, spool)
    spool.seek(0)
    return spool


def read_fully(stream: IO[bytes], size: int) -> bytes:
    """`size` bytes, or fewer only at the end: a remote reader may return less at any time."""
    data = stream.read(size)
    while len(data) < size and (more := stream.read(size - len(data))):
        data += more
    return data


def unwrap(content: Content) -> tuple[Content, bytes]:
    """What lies inside any gzip and zip wrappers, and its first bytes. A workbook stays zipped."""
    while True:
        head = content.head()
        layer: str | None = _GZIP
        if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            with content.open(seekable=True) as stream, decoding(content.name, "a zip file"):
                members = zipfile.ZipFile(stream).namelist()
            if "[Content_Types].xml" in members:
                return content, head
            layer = _data_member(content.name, members)
        elif not head.startswith(b"\x1f\x8b"):
            return content, head
        if len(content.layers) == _MAX_LAYERS:
            raise FormatError(f"{content.name} is compressed more than twice; unpack it first")
        content = replace(content, layers=(*content.layers, layer))


def _data_member(name: str, members: list[str]) -> str:
    def is_litter(member: str) -> bool:
        path = PurePosixPath(member.lower())
        hidden = any(part.startswith(".") or part == "__macosx" for part in path.parts)
        return hidden or member.endswith("/") or path.name in ("", "thumbs.db", "desktop.ini")

    data = [member for member in members if not is_litter(member)]
    if len(data) > 1:
        notes = ("readme", "license", "licence")
        data = [m for m in data if PurePosixPath(m.lower()).stem not in notes] or data
    if len(data) != 1:
        held = listed(data) if data else "none"
        raise FormatError(f"{name} must hold one data file, but holds {held}; unpack it first")
    return data[0]
