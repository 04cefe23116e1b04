"""Reading one version of a remote file: by range where that is safe, else from one download."""

from __future__ import annotations

import hashlib
import io
import zlib
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, BinaryIO, Self, TypeVar, cast

import numpy as np

from rowfit.core.errors import LimitError, SourceError
from rowfit.storage.locations import copies
from rowfit.storage.locations.location import Location, Whole
from rowfit.storage.locations.version import Version, changed
from rowfit.storage.source import Span

T = TypeVar("T")

ATTEMPTS = 5
FIRST_WAIT = 0.1
_BUFFER_BYTES = 1 << 20


class BrokenBodyError(SourceError):
    """A response did not hold what it declared. Asking again may help."""


@dataclass(frozen=True)
class Answer:
    """A successful response. `blocks` raises unless the body arrives in full."""

    version: Version
    blocks: Iterator[bytes]
    partial: bool
    encoded: bool = False
    """It has a content coding. `blocks` takes that off, which works only on a whole body."""


@dataclass(frozen=True, kw_only=True)
class Remote(Location):
    max_bytes: int
    """The most that a content coding may expand to in memory."""
    version: Version | None = None
    copy: copies.Copy = field(default_factory=copies.shared, compare=False, repr=False)

    @abstractmethod
    def _ask(
        self, span: Span | None, expected: Version | None, use: Callable[[Answer], T]
    ) -> T | None:
        """Request some or all of the file, if it is still `expected`. None if there is no file."""

    def _probe(self, use: Callable[[Answer], T]) -> T | None:
        """The least request that shows the file's version."""
        return self._ask((0, 1), None, use)

    def _address(self) -> str:
        """All that selects the file. It may hold secrets."""
        return self.name

    def whole(self, most: int | None = None) -> Whole | None:
        def read(answer: Answer) -> Whole:
            data = bytearray()
            for block in answer.blocks:
                data += block
                if most is not None and len(data) >= most:
                    del data[most:]
                    break
                if answer.encoded and len(data) > self.max_bytes:
                    raise LimitError(
                        f"{self.name} unpacks to more than {self.max_bytes:,} bytes; store it in "
                        "smaller chunks, or raise ROWFIT_MAX_CHUNK_BYTES"
                    )
            # With all the content in hand, an ETag adds nothing, and some servers send none.
            digest = hashlib.sha256(data).hexdigest()
            version = replace(answer.version, stamp=digest, tag=None, digest=digest)
            return Whole(np.frombuffer(data, np.uint8), version)

        return self._ask(None, None, read)

    def pinned(self) -> Self | None:
        if self.version is not None:
            return self
        if (found := self._probe(self._first_answer)) is None:
            return None
        version, copy, by_range = found
        if not by_range:
            self._download(copy, None)
            version = replace(version, size=copy.size, digest=copy.digest)
        return replace(self, version=version, copy=copy)

    def _first_answer(self, answer: Answer) -> tuple[Version, copies.Copy, bool]:
        """The version, the place for a copy of it, and whether ranges make a copy needless."""
        version, key = answer.version, None
        if version.identified and not version.fresh:  # so an earlier copy of it is as good
            key = hashlib.sha256(repr((self._address(), version)).encode()).hexdigest()
        copy = copies.shared(key, self.copy.lingers)
        if not answer.partial:
            self._fill(copy, None, answer)
        return version, copy, answer.partial and version.identified and version.size is not None

    def _download(self, copy: copies.Copy, expected: Version | None) -> None:
        with copy.filling:
            if not copy.filled and not self._ask(None, None, partial(self._fill, copy, expected)):
                raise changed(self.name)

    def _fill(self, copy: copies.Copy, expected: Version | None, answer: Answer) -> bool:
        if expected and expected.digest is None and expected.contradicts(answer.version):
            raise changed(self.name)
        with copy.filling:
            if not copy.filled:
                copy.fill(self.name, answer.blocks)
        return True

    def get(self, start: int = 0, stop: int | None = None) -> bytes:
        first, last, _ = slice(start, stop).indices(self.pin.size or 0)
        parts = []
        while first < last:  # a server may send less of a range than was asked for
            parts.append(self._some(first, last))
            first += len(parts[-1])
        return b"".join(parts)

    def _some(self, first: int, last: int) -> bytes:
        pin, copy = self.pin, self.copy
        if pin.digest is None and not copy.filled:
            if (data := self._ask((first, last), pin, self._range)) is None:
                raise changed(self.name)
            if data:
                return data
        self._download(copy, pin)
        if pin.contradicts(Version("", copy.size, digest=copy.digest)):
            raise changed(self.name)
        return copy.read(first, last)

    def _range(self, answer: Answer) -> bytes:
        """The body, or nothing if this answer shows that a copy is needed after all."""
        if self.pin.contradicts(answer.version):
            raise changed(self.name)
        if not answer.partial:
            self._fill(self.copy, None, answer)
        return b"".join(answer.blocks) if answer.partial and not answer.encoded else b""

    def open(self) -> BinaryIO:
        return cast(BinaryIO, io.BufferedReader(_Reader(self), _BUFFER_BYTES))


def gunzipped(blocks: Iterable[bytes]) -> Iterator[bytes]:
    """gzip of one or more members, unpacked in bounded steps. It must be complete."""
    member = zlib.decompressobj(31)
    try:
        for block in blocks:
            while block:
                member = zlib.decompressobj(31) if member.eof else member
                yield member.decompress(block, _BUFFER_BYTES)
                block = member.unused_data if member.eof else member.unconsumed_tail
        yield member.flush()
    except zlib.error:
        raise BrokenBodyError("its Content-Encoding is gzip, but it is not valid gzip") from None
    if not member.eof:
        raise BrokenBodyError("its gzip is cut short")


class _Reader(io.RawIOBase):
    def __init__(self, location: Location) -> None:
        self._location, self._size, self._position = location, location.pin.size or 0, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = 0) -> int:
        self._position = max(0, (0, self._position, self._size)[whence] + offset)
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._location.get(self._position, self._position + len(buffer))
        buffer[: len(data)] = data
        self._position += len(data)
        return len(data)

    def readall(self) -> bytes:
        data = self._location.get(self._position)
        self._position += len(data)
        return data
