"""What Parquet columns expand to, read from the footer and from the header of each page.

pyarrow allocates what a page's header claims, whatever the footer said, and does not show those
headers. Its view of a column chunk's metadata is avoided too: on a damaged footer it aborts the
process. Both are Thrift structs in the compact protocol, with the field numbers of parquet.thrift.
"""

from __future__ import annotations

import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import IO, Any

from rowfit.storage.formats.streams import read_fully

_ROW_GROUPS = 4  # FileMetaData
_COLUMNS = 1  # RowGroup
_METADATA = 3  # ColumnChunk
_ENCODINGS, _STORED_SIZE, _DATA_OFFSET, _DICTIONARY_OFFSET = 2, 7, 9, 11  # ColumnMetaData
_UNCOMPRESSED_SIZE, _COMPRESSED_SIZE, _DICTIONARY_HEADER = 2, 3, 7  # PageHeader
_ENTRIES = 1  # DictionaryPageHeader
_DELTA_LENGTH_BYTE_ARRAY, _DELTA_BYTE_ARRAY = 6, 7  # Encoding

_BOOLEANS, _INTEGERS, _BINARY, _LIST, _STRUCT = (1, 2), (4, 5, 6), 8, 9, 12
_FIXED_BYTES = {1: 1, 2: 1, 3: 1, 7: 8}


@dataclass(frozen=True)
class Chunk:
    """One column of one row group. With `prefixed` text, a value may be as long as the chunk."""

    size: int
    delta: bool
    prefixed: bool


def measure(stream: IO[bytes], leaves: Sequence[int]) -> Iterator[list[Chunk]]:
    """The chunks of the columns `leaves`, for each row group."""
    end = stream.seek(-8, io.SEEK_END)
    length = int.from_bytes(read_fully(stream, 4), "little")
    stream.seek(end - length)
    footer = _struct(io.BytesIO(read_fully(stream, length)))
    stored = 0
    for group in footer[_ROW_GROUPS]:
        columns = [group[_COLUMNS][i][_METADATA] for i in leaves]
        stored += sum(abs(column[_STORED_SIZE]) for column in columns)
        if stored > end:
            raise ValueError("the columns are larger than the file")
        yield [_chunk(stream, column) for column in columns]


def _chunk(stream: IO[bytes], column: dict[int, Any]) -> Chunk:
    position = column[_DATA_OFFSET]
    if 0 < column.get(_DICTIONARY_OFFSET, 0) < position or not position:
        position = column.get(_DICTIONARY_OFFSET, 0)
    end, size = position + column[_STORED_SIZE], 0
    while position < end:
        stream.seek(position)
        page = _struct(stream)
        if page[_COMPRESSED_SIZE] < 0:
            raise ValueError("a page has a negative size")
        entries = page.get(_DICTIONARY_HEADER, {}).get(_ENTRIES, 0)
        size += max(page[_UNCOMPRESSED_SIZE], 4 * entries, 0)
        position = stream.tell() + page[_COMPRESSED_SIZE]
    prefixed = _DELTA_BYTE_ARRAY in column[_ENCODINGS]
    return Chunk(size, prefixed or _DELTA_LENGTH_BYTE_ARRAY in column[_ENCODINGS], prefixed)


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    fields: dict[int, Any] = {}
    number = 0
    while tag := stream.read(1)[0]:
        number = number + (tag >> 4) if tag >> 4 else _signed(stream)
        if number in fields:
            raise ValueError("the metadata repeats a field")
        # A boolean field is all in its tag.
        fields[number] = None if tag & 15 in _BOOLEANS else _value(stream, tag & 15)
    return fields


def _value(stream: IO[bytes], kind: int) -> Any:
    """An integer, a list or a struct; anything else is passed over."""
    if kind in _INTEGERS:
        return _signed(stream)
    if kind == _STRUCT:
        return _struct(stream)
    if kind == _LIST:
        tag = stream.read(1)[0]
        count = _unsigned(stream) if tag >> 4 == 15 else tag >> 4
        return [_value(stream, tag & 15) for _ in range(count)]
    if kind != _BINARY and kind not in _FIXED_BYTES:
        raise ValueError("the metadata has a field of an unknown type")
    size = _unsigned(stream) if kind == _BINARY else _FIXED_BYTES[kind]
    if size:
        stream.seek(size - 1, io.SEEK_CUR)
        if not stream.read(1):
            raise ValueError("the metadata is cut short")
    return None


def _unsigned(stream: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("the metadata has an overlong number")


def _signed(stream: IO[bytes]) -> int:
    value = _unsigned(stream)
    return (value >> 1) ^ -(value & 1)
