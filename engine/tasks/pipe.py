"""Text from a pipe that may never end, cut into bodies that each carry the header."""

from __future__ import annotations

import os
import select
import time
from collections.abc import Iterator
from typing import NamedTuple

from rowfit.core.errors import DataError
from rowfit.engine.limits import Limits
from rowfit.engine.rows.bodies import Body
from rowfit.engine.spec import ModelSpec

_BODY_BYTES = 1 << 20
_PATIENCE_SECONDS = 0.5
_NOT_LINES = (
    b"\x1f\x8b",
    b"PK\x03\x04",
    b"PAR1",
    b"\x93NUMPY",
    b"ARROW1",
    b"\xff",
    b"\xfe",
    b"%%",
    b"[",
)


class Lines(NamedTuple):
    """A run of whole rows from the pipe, with the header that is needed to read them."""

    header: bytes
    rows: bytes
    content_type: str
    above: int
    """How many lines of the input lie between the header and these rows."""

    def body(self) -> Body:
        return Body(self.header + self.rows, self.content_type)


def read_start(descriptor: int) -> bytes:
    """Read enough of the input to detect its format: a whole first line, if it has lines."""
    start = b""
    while b"\n" not in start.strip(b"\r\n") and len(start) < 1 << 16:
        start += (part := os.read(descriptor, 1 << 16))
        if not part or (start.startswith(b"{") and start.endswith(b"\n")):
            break
    if not start:
        raise DataError("the input is empty")
    return start


def is_line_based(start: bytes) -> bool:
    """Whether input that begins like this is CSV or NDJSON, in an encoding with plain line ends."""
    first = start.lstrip().partition(b"\n")[0].strip()
    if first.startswith(b"{") and (first == b"{" or first.startswith((b'{"records"', b'{"A"'))):
        return False
    old_mac = b"\r" in first
    libsvm = b":" in b"".join(first.split()[1:2]) and not set(first) & set(b',;"')
    return not (start.lstrip().startswith(_NOT_LINES) or b"\0" in start[:512] or old_mac or libsvm)


def line_bodies(descriptor: int, start: bytes, spec: ModelSpec) -> Iterator[Lines]:
    """Yield the input's rows in groups: after about 1 MiB, or after waiting half a second.

    `start` is what has already been read from `descriptor`.
    """
    from rowfit.engine.tasks.preview import first_table, lines_above

    records = start.lstrip(b"\xef\xbb\xbf \r\n").startswith(b"{")
    kind = "application/x-ndjson" if records else "text/csv"
    header: bytes | None = b"" if records else None
    held, skipped, ended = start, 0, False
    while held or not ended:
        deadline = time.monotonic() + _PATIENCE_SECONDS
        size = len(held)
        while not ended and len(held) < size + _BODY_BYTES:
            wait = max(0.0, deadline - time.monotonic()) if held else None
            if not select.select([descriptor], [], [], wait)[0]:
                break
            ended = not (part := os.read(descriptor, _BODY_BYTES))
            held += part
        cut = len(held) if ended else _whole_rows(held, quoted=not records)
        if not cut:
            continue
        if header is None:
            try:
                above = lines_above(first_table(Body(held[:cut], kind), spec, Limits.load())) or 0
            except DataError:
                if ended or len(held) > _BODY_BYTES:
                    raise
                continue  # so far only a header
            header = b"".join(held.splitlines(keepends=True)[:above])
            held, cut = held[len(header) :], cut - len(header)
        yield Lines(header, held[:cut], kind, skipped)
        held, skipped = held[cut:], skipped + held.count(b"\n", 0, cut)


def _whole_rows(text: bytes, quoted: bool) -> int:
    """The length of `text` up to its last line end that is not inside quotes."""
    cut = text.rfind(b"\n") + 1
    inside = quoted and text.count(b'"', 0, cut) % 2 == 1
    while inside and cut:
        earlier = text.rfind(b"\n", 0, cut - 1) + 1
        inside, cut = text.count(b'"', earlier, cut) % 2 == 0, earlier
    return cut
