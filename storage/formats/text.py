"""Text of any encoding and line end, as blocks of UTF-8 with "\\n"."""

from __future__ import annotations

import codecs
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.messages import place
from rowfit.storage.formats.detect import unicode_encoding
from rowfit.storage.formats.streams import Content, read_fully

BLOCK_BYTES = 1 << 21
MAX_RECORD_BYTES = 1 << 25


def chunks(content: Content, encoding: str | None) -> Iterator[bytes]:
    """The text, cut anywhere.

    Text with no known encoding passes unchecked, so that a stray byte matters only in a column
    that is used.
    """
    with content.open() as stream:
        data = read_fully(stream, max(BLOCK_BYTES, 64))
        encoding = unicode_encoding(data) or encoding
        if encoding and codecs.lookup(encoding).name in ("utf-8", "utf-8-sig"):
            encoding = None
            data = data.removeprefix(codecs.BOM_UTF8)
        decoder = codecs.getincrementaldecoder(encoding)() if encoding else None
        held, line = b"", 1
        while data:
            following = read_fully(stream, BLOCK_BYTES)
            if decoder:
                try:
                    data = decoder.decode(data, final=not following).encode()
                except UnicodeError as error:
                    line += _lines_before(error, encoding)
                    raise DataError(
                        f"{place('line', line, content.label)}: the text is cut short or is not "
                        f"{encoding}; set read.encoding"
                    ) from error
            data, held = held + data, b""
            if not following:
                data = data.removesuffix(b"\x1a")  # The end-of-file mark of DOS.
            elif data.endswith(b"\r"):
                data, held = data[:-1], b"\r"
            if b"\r" in data:
                data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
            if decoder:
                line += data.count(b"\n")
            yield data
            data = following


def _lines_before(error: UnicodeError, encoding: str | None) -> int:
    if isinstance(error, UnicodeDecodeError) and encoding:
        return error.object[: error.start].decode(encoding, "replace").count("\n")
    return 0


def blocks(content: Content, encoding: str | None, skip: int = 0) -> Iterator[tuple[int, bytes]]:
    """Whole lines, each with its line end, and the number of the first; after `skip` lines."""
    line, rest = 1, b""

    def ended() -> Iterator[bytes]:
        source = chunks(content, encoding)
        last = next(source, b"")
        for chunk in source:
            yield last
            last = chunk
        yield last if last.endswith(b"\n") else last + b"\n"

    for chunk in ended():
        data = rest + chunk
        cut = data.rfind(b"\n") + 1
        block, rest = data[:cut], data[cut:]
        count = int(np.count_nonzero(np.frombuffer(block, np.uint8) == 10))
        skipped = min(max(skip + 1 - line, 0), count)
        if skipped < count:
            yield line + skipped, block.split(b"\n", skipped)[-1] if skipped else block
        line += count
        if len(rest) > MAX_RECORD_BYTES:
            where = place("line", line, content.label)
            raise DataError(f"{where} is longer than {MAX_RECORD_BYTES:,} bytes")


def line_ends(block: bytes) -> Ints:
    """The position of each line end."""
    return np.flatnonzero(np.frombuffer(block, np.uint8) == 10)


def split_at(block: bytes, ends: Ints) -> Any:
    """The stretches up to and including each of `ends`, as an Arrow array that shares `block`."""
    offsets = np.append(0, ends + 1).astype(np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(block)]
    return pa.Array.from_buffers(pa.binary(), len(ends), buffers)
