"""What Arrow IPC data expands to, read from its metadata.

pyarrow allocates whatever a compressed buffer claims and offers no way to ask first, so the few
FlatBuffers fields that tell are read here. The slot numbers are those of Message.fbs and File.fbs.
"""

from __future__ import annotations

import io
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from rowfit.storage.formats.streams import read_fully

FILE_MAGIC = b"ARROW1"
_DICTIONARY_BATCH, _RECORD_BATCH = 2, 3


@dataclass(frozen=True)
class _Flat:
    """A FlatBuffers table."""

    data: bytes
    start: int

    @classmethod
    def root(cls, data: bytes) -> _Flat:
        return cls(data, struct.unpack_from("<I", data)[0])

    def _at(self, code: str, position: int) -> int:
        if position < 0:
            raise ValueError("an offset points outside the metadata")
        return int(struct.unpack_from("<" + code, self.data, position)[0])

    def field(self, slot: int) -> int | None:
        slots = self.start - self._at("i", self.start)
        entry = 4 + 2 * slot
        offset = self._at("H", slots + entry) if entry < self._at("H", slots) else 0
        return self.start + offset if offset else None

    def number(self, slot: int, code: str) -> int:
        position = self.field(slot)
        return 0 if position is None else self._at(code, position)

    def table(self, slot: int) -> _Flat:
        position = self.field(slot)
        if position is None:
            raise ValueError("the metadata is incomplete")
        return _Flat(self.data, position + self._at("I", position))

    def structs(self, slot: int, layout: str) -> Iterator[tuple[Any, ...]]:
        if self.field(slot) is None:
            return iter(())
        start = self.table(slot).start
        size = self._at("I", start) * struct.calcsize(layout)
        return struct.iter_unpack(layout, self.data[start + 4 : start + 4 + size])


def expanded_sizes(stream: IO[bytes], *, is_file: bool) -> Iterator[int]:
    """The bytes that each message takes once decoded. Raises if one lies beyond the end."""
    end = stream.seek(0, io.SEEK_END)

    def read(position: int, size: int) -> bytes:
        if position < 0 or size < 0 or position + size > end:
            raise ValueError("a message lies beyond the end")
        stream.seek(position)
        return read_fully(stream, size)

    def integer(position: int, size: int) -> int:
        return int.from_bytes(read(position, size), "little", signed=True)

    def measure(position: int) -> tuple[int, int | None]:
        """The size of the message at `position`, and where the next one starts."""
        position += 4 if integer(position, 4) == -1 else 0
        length = integer(position, 4)
        if not length:
            return 0, None
        message = _Flat.root(read(position + 4, length))
        body, size = position + 4 + length, message.number(3, "q")
        if size < 0 or body + size > end:
            raise ValueError("a message lies beyond the end")
        following = body + size
        kind = message.number(1, "B")
        if kind in (_DICTIONARY_BATCH, _RECORD_BATCH):
            batch = message.table(2) if kind == _RECORD_BATCH else message.table(2).table(1)
            if batch.field(3) is not None:
                buffers = batch.structs(2, "<qq")
                size = sum(max(integer(body + at, 8), n) for at, n in buffers if n > 0)
            # Nulls and runs take no room in the file, but each becomes a float.
            size = max(size, 8 * batch.number(0, "q"))
        return size, following

    if is_file:
        length = integer(end - 10, 4)
        footer = _Flat.root(read(end - 10 - length, length))
        for slot in (2, 3):
            for start, _, _ in footer.structs(slot, "<qi4xq"):
                yield measure(start)[0]
        return
    position: int | None = 0
    while position is not None and position < end:
        size, position = measure(position)
        yield size
    if position is None and stream.tell() < end:
        raise ValueError("there is more after the end of the stream")
