"""What the pages of a Parquet column expand to, read from their own headers.

pyarrow allocates what a page's header claims, whatever the footer said, and does not show these
headers. They are Thrift structs in the compact protocol; the field numbers are parquet.thrift's.
"""

from __future__ import annotations

from typing import IO, Any

_UNCOMPRESSED_SIZE, _COMPRESSED_SIZE, _DICTIONARY_HEADER = 2, 3, 7
_VALUE_COUNT = 1
_FIXED_BYTES = {1: 0, 2: 0, 3: 1, 7: 8}
_INTEGERS, _BINARY, _STRUCT = (4, 5, 6), 8, 12


def expanded_size(stream: IO[bytes], chunk: Any) -> int:
    """The bytes of all pages of a column chunk, given pyarrow's metadata for it."""
    position = chunk.data_page_offset
    if chunk.has_dictionary_page and 0 < chunk.dictionary_page_offset < position:
        position = chunk.dictionary_page_offset
    end, total = position + chunk.total_compressed_size, 0
    while position < end:
        stream.seek(position)
        header = _struct(stream)
        if header[_COMPRESSED_SIZE] < 0:
            raise ValueError("a page has a negative size")
        entries = header.get(_DICTIONARY_HEADER, {}).get(_VALUE_COUNT, 0)
        total += max(header[_UNCOMPRESSED_SIZE], 4 * entries, 0)
        position = stream.tell() + header[_COMPRESSED_SIZE]
    return total


def _struct(stream: IO[bytes]) -> dict[int, Any]:
    """The integer and struct fields, by number."""
    fields: dict[int, Any] = {}
    number = 0
    while tag := stream.read(1)[0]:
        number = number + (tag >> 4) if tag >> 4 else _signed(stream)
        kind = tag & 15
        if kind in _INTEGERS or kind == _STRUCT:
            if number in fields:
                raise ValueError("a page header repeats a field")
            fields[number] = _struct(stream) if kind == _STRUCT else _signed(stream)
        elif kind == _BINARY or kind in _FIXED_BYTES:
            stream.seek(_unsigned(stream) if kind == _BINARY else _FIXED_BYTES[kind], 1)
        else:
            raise ValueError("a page header has a field of an unknown type")
    return fields


def _unsigned(stream: IO[bytes]) -> int:
    value = 0
    for shift in range(0, 70, 7):
        byte = stream.read(1)[0]
        value |= (byte & 127) << shift
        if byte < 128:
            return value
    raise ValueError("a page header has an overlong number")


def _signed(stream: IO[bytes]) -> int:
    value = _unsigned(stream)
    return (value >> 1) ^ -(value & 1)
