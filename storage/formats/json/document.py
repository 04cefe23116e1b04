"""A JSON document. A list of rows, bare or under the key "records", is read a block at a time."""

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
from rowfit.storage.formats.json.layouts import laid_out, rows_table
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table

_WHOLE_BYTES = 1 << 28
_STEP = np.zeros(256, np.int8)
_STEP[list(b"[{")], _STEP[list(b"]}")] = 1, -1
_MARKS = bytes(byte in b'[]{},"' for byte in range(256))


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file."""
    options, chunks = request.options, text.chunks(content, request.options.encoding)
    opening, rest = _opening(chunks)
    if not opening:
        yield _whole(rest, chunks, content, request, Places("record", first_row, content.label))
        return
    for rows in filter(None, _batches(opening, rest, chunks, content)):
        yield rows_table(rows, options, request.columns, Places("record", first_row, content.label))
        first_row += len(rows)


def _whole(
    start: bytes, chunks: Iterator[bytes], content: Content, request: Request, where: Places
) -> Table:
    data = bytearray(start)
    for chunk in chunks:
        data += chunk
        if len(data) > _WHOLE_BYTES:
            raise DataError(
                f"{content.name} is no list of records, so it would have to be read whole, and has "
                f"over {_WHOLE_BYTES:,} bytes; save it as Parquet, or with one record on each line"
            )
    document = json_text.parse(bytes(data), 1, content.label)
    if isinstance(document, dict) and (
        (table := laid_out(document, request.options, request.columns, where)) is not None
    ):
        return table
    raise DataError(
        f'{content.name} must be a list of records, {{"records": [...]}} or an object of columns; '
        'for one record on each line, set read.format to "ndjson"'
    )


def _batches(
    opening: bytes, rest: bytes, chunks: Iterator[bytes], content: Content
) -> Iterator[list[Any]]:
    label = content.label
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


def _opening(chunks: Iterator[bytes]) -> tuple[bytes, bytes]:
    """The text through the bracket that opens the records, if there is one, and what follows."""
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
    return b"", data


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
