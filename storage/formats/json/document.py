"""A JSON list of records, bare or under the key "records", read a block at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from itertools import chain
from typing import Any

import numpy as np

from rowfit.core.batch import Ints
from rowfit.core.errors import DataError
from rowfit.storage.cells.messages import Places, place
from rowfit.storage.formats import text
from rowfit.storage.formats.json import syntax as json_text
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table

_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_MARKS = bytes(byte in b'[]{},"' for byte in range(256))


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file."""
    for records in _batches(content, request.options.encoding):
        if records:
            where = Places("record", first_row, content.label)
            yield records_table(records, request.options, where, request.columns)
            first_row += len(records)


def _batches(content: Content, encoding: str | None) -> Iterator[list[Any]]:
    chunks, label = text.chunks(content, encoding), content.label
    opening, rest = _opening(content, chunks)
    line = 1 + opening.count(b"\n")
    data, follows_comma = b"", False
    for chunk in chain([rest], chunks):
        data += chunk
        positions, marks, depths = _structure(data)
        closed = positions[depths < 0]
        commas = positions[(depths == 0) & (marks == ord(","))]
        if not len(closed) and not len(commas):
            _check_length(data, line, label)
            continue
        end = int(closed[0] if len(closed) else commas[-1])
        records = json_text.parse(b"[" + data[:end] + b"]", line, label)
        line += data.count(b"\n", 0, end)
        if not records and (follows_comma or not len(closed)):
            raise DataError(f"{place('line', line, label)}: not valid JSON (a stray comma)")
        if len(closed):
            closing = data[end:]
            for more in chunks:
                closing += more
                _check_length(closing, line, label)
            json_text.parse(opening + closing, line - opening.count(b"\n"), label)
            yield records
            return
        yield records
        data, follows_comma = data[end + 1 :], True
    json_text.parse(b"[" + data, line, label)
    raise DataError(f"{content.name} ends before its list of records does")


def _opening(content: Content, chunks: Iterator[bytes]) -> tuple[bytes, bytes]:
    """The text up to and including the bracket that opens the records, and what follows it."""
    data = b""
    for chunk in chunks:
        data += chunk
        if bare := re.match(rb"\s*\[", data):
            return data[: bare.end()], data[bare.end() :]
        positions, _, depths = _structure(data)
        for key in re.finditer(rb'"records"\s*:\s*\[', data):
            at = int(np.searchsorted(positions, key.end() - 1))
            if at < len(positions) and positions[at] == key.end() - 1 and depths[at] == 2:
                return data[: key.end()], data[key.end() :]
        if len(data) > text.MAX_RECORD_BYTES:
            break
    else:
        json_text.parse(data, 1, content.label)
    raise DataError(
        f'{content.name} must be a list of records, or {{"records": [...]}}; for one record on '
        'each line, set read.format to "ndjson"'
    )


def _structure(data: bytes) -> tuple[Ints, Ints, Ints]:
    """The brackets and commas outside strings: where, which, and the depth after each."""
    data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
    positions = np.flatnonzero(np.frombuffer(data.translate(_MARKS), np.bool_))
    marks = np.frombuffer(data, np.uint8)[positions]
    quotes = marks == ord('"')
    outside = ~(np.logical_xor.accumulate(quotes) | quotes)
    marks = marks[outside]
    return positions[outside], marks.astype(np.int64), _STEP[marks].cumsum(dtype=np.int64)


def _check_length(data: bytes, line: int, label: str | None) -> None:
    if len(data) > text.MAX_RECORD_BYTES:
        where = place("line", line, label)
        raise DataError(f"{where}: a value is longer than {text.MAX_RECORD_BYTES:,} bytes")
