"""Compiled loops for the usual block of a large file: even rows, with one line each.

pyarrow copies every cell of a record, used or not, and that is most of the time of a fit. These
loops give the same values or decline, and then the block takes the general route. They name no
error. numba is slow to load, so only a source that is split uses them.

A cell of up to seven bytes has a key: its bytes as a little-endian integer, with its size in the
eighth. Loops on keys do not branch on a cell's size, which cannot be predicted.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
import pyarrow as pa
from numpy.typing import NDArray

from rowfit.core.batch import Floats, Ints
from rowfit.storage.cells import numerals
from rowfit.storage.cells.columns import to_arrow
from rowfit.storage.cells.totals import STEMS

Loop = TypeVar("Loop", bound=Callable[..., Any])
Bytes = NDArray[np.uint8]

_TAB, _NEWLINE, _SPACE, _QUOTE, _MINUS, _POINT, _ZERO, _NINE = b'\t\n "-.09'
_EACH = 0x0101010101010101
# Up to this many digits, both they and a power of ten are exact floats, so their quotient is
# correctly rounded.
_EXACT_DIGITS = 15
_POWERS = np.array([float(10**k) for k in range(_EXACT_DIGITS + 1)])
_SLOT_BITS = 12
_SCATTER = np.uint64(0x9E3779B97F4A7C15)  # 2⁶⁴ over the golden ratio
# For each byte, how many of its bits are set, and one more than the place of each.
_BITS = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_COUNTS = _BITS.sum(axis=1, dtype=np.uint8)
_PLACES = np.argsort(1 - _BITS, axis=1, kind="stable").astype(np.int32) + np.int32(1)
_STEMS = np.array([list(stem.encode()) for stem in STEMS], np.uint8)


class Column(NamedTuple):
    """Each cell is its key, or if it has none, ~(its first byte in `data` · 2³² + its size)."""

    data: Bytes
    cells: Ints
    missing: Ints
    """The keys that mark a gap."""

    def numbers(self) -> Any:
        """Return floats, with NaN for a gap; or None unless all cells are short decimals."""
        values = np.empty(len(self.cells))
        return to_arrow(values) if _decimals(*self, values) else None

    def labels(self) -> Any:
        """Return `texts` as a dictionary array; or None unless they are short and few."""
        codes, keys = np.empty(len(self.cells), np.int32), np.empty(1 << _SLOT_BITS - 1, np.int64)
        valid = np.zeros(len(codes) // 8 + 1, np.uint8)
        if (count := _code(self.cells, self.missing, codes, valid, keys)) < 0:
            return None
        buffers = [pa.py_buffer(valid), pa.py_buffer(codes)]
        indices = pa.Array.from_buffers(pa.int32(), len(codes), buffers)
        levels = self._replace(cells=keys[:count]).texts()
        return pa.DictionaryArray.from_arrays(indices, levels, safe=False)

    def texts(self) -> Any:
        """Return text that is not yet known to be UTF-8, with null for a gap."""
        buffers = list(map(pa.py_buffer, _spell(*self)))
        return pa.Array.from_buffers(pa.string(), len(self.cells), buffers)


def scan(
    block: bytes,
    delimiter: str,
    width: int,
    positions: Sequence[int],
    markers: Sequence[str] = numerals.MISSING,
) -> tuple[int, list[Column]] | None:
    """Return the number of rows in whole lines, and their columns at `positions`; or None if a line
    is blank, has not `width` cells, or has a quote that does not simply wrap a cell."""
    data = np.frombuffer(block, np.uint8)
    rows = _count(data, _NEWLINE)
    if len(data) < max(8, rows * width):
        return None
    words = np.ndarray(len(data) - 7, "<u8", data, strides=1)  # eight bytes from each byte on
    quotes = _count(data, _QUOTE) if b'"' in block else 0
    cells, wanted = np.empty((len(positions), rows), np.int64), np.array(positions, np.int64)
    if not _split(data, words, ord(delimiter), width, quotes, wanted, cells):
        return None
    missing = np.array([int.from_bytes(w.encode(), "little") | len(w) << 56 for w in markers])
    return rows, [Column(data, column, missing) for column in cells]


def has_stem_of_total(block: bytes) -> bool:
    """Whether the text may hold the label of a total. This is far quicker than a pattern."""
    return _has_stem(np.frombuffer(block, np.uint8))


def _compiled(loop: Loop) -> Loop:
    try:
        return cast(Loop, numba.njit(cache=True, nogil=True, error_model="numpy")(loop))
    except RuntimeError:  # nowhere to write the cache, as in a read-only container
        return cast(Loop, numba.njit(nogil=True, error_model="numpy")(loop))


@_compiled
def _count(data: Bytes, byte: int) -> int:
    count, wanted = np.int32(0), np.uint8(byte)
    for i in range(len(data)):
        count = np.int32(count + (data[i] == wanted))  # the narrower, the more at a time
    return int(count)


@_compiled
def _has_stem(data: Bytes) -> bool:
    found, lower = np.uint8(0), np.uint8(32)
    first, second, third = data[:-2], data[1:-1], data[2:]
    for i in range(len(first)):
        a, b, c = (
            np.uint8(first[i] | lower),
            np.uint8(second[i] | lower),
            np.uint8(third[i] | lower),
        )
        found = np.uint8(found | np.uint8(c > 127))  # no stem is known for other alphabets
        for k in range(len(_STEMS)):
            is_stem = (a == _STEMS[k, 0]) & (b == _STEMS[k, 1]) & (c == _STEMS[k, 2])
            found = np.uint8(found | np.uint8(is_stem))
    return bool(found)


@_compiled
def _borders(word: Any, mark: int) -> Any:
    """Return a bit for each of eight bytes, set if it is `mark` or a line end."""
    low = np.uint64(0x7F * _EACH)
    a, b = word ^ np.uint64(mark * _EACH), word ^ np.uint64(_NEWLINE * _EACH)
    zeros = ~(((a & low) + low | a) & ((b & low) + low | b) | low)
    return (zeros >> np.uint64(7)) * np.uint64(0x0102040810204080) >> np.uint64(56)


@_compiled
def _split(
    data: Bytes, words: Any, mark: int, width: int, quotes: int, positions: Ints, cells: Ints
) -> bool:
    """Fill `cells`, a row for each position and a column for each line, or return False."""
    starts, count, byte = np.zeros(width + 9, np.int32), 1, 0
    last, quoting = len(words) - 1, quotes > 0
    for row in range(cells.shape[1]):
        while count <= width:
            if byte >= len(data):
                return False
            at = min(byte, last)
            bits = _borders(words[np.uint64(at)] >> np.uint64(8 * (byte - at)), mark)
            for j in range(8):  # those past its count are written over
                starts[np.uint64(count + j)] = byte + _PLACES[bits, j]
            count, byte = count + _COUNTS[bits], byte + 8

        # As many rows as there are lines each end in a line end, so none has another inside it.
        at, end = starts[0], starts[width] - 1
        while at < end and (data[at] == mark or data[at] in (_TAB, _SPACE, _QUOTE)):
            at += 1
        if at == end or data[end] != _NEWLINE:
            return False
        for j in range(width if quoting else 0):
            at, end = starts[j], starts[j + 1] - 1
            if data[at] == _QUOTE and end - at > 1 and data[end - 1] == _QUOTE:
                quotes -= 2

        for j in range(len(positions)):
            position = np.uint64(positions[j])
            first: Any = np.int64(starts[position])
            size = starts[position + np.uint64(1)] - first - 1
            if quoting and data[first] == _QUOTE and size > 1:
                first, size = first + 1, size - 2
            at = min(first, last)
            word = np.int64(words[np.uint64(at)] >> np.uint64(8 * (first - at)))
            key = word & (1 << 8 * min(size, 7)) - 1 | size << 56
            cells[j, row] = key if size < 8 else ~(first << 32 | size)

        count -= width
        for j in range(8):
            starts[j] = starts[np.uint64(width + j)]
    return quotes == 0


@_compiled
def _size(cell: int) -> int:
    return cell >> 56 if cell >= 0 else ~cell & 0xFFFFFFFF


@_compiled
def _byte(data: Bytes, cell: int, i: int) -> Any:
    return cell >> 8 * i & 255 if cell >= 0 else np.int64(data[np.uint64((~cell >> 32) + i)])


@_compiled
def _decimals(data: Bytes, cells: Ints, missing: Ints, values: Floats) -> bool:
    for row in range(len(cells)):
        cell = cells[row]
        minus, size = np.int64(_byte(data, cell, 0) == _MINUS), _size(cell)
        sign = 1.0 - 2.0 * minus
        if cell >= 0 and size > minus:
            # Try it as eight digits with zeros in front, and add neighbours up in three steps.
            x = (cell >> 8 * minus ^ _ZERO * _EACH) << 64 - 8 * (size - minus)
            if not (x | (x & 15 * _EACH) + 6 * _EACH) >> 4 & 15 * _EACH:  # each byte is below 10
                x = (10 * x + (x >> 8)) & 0x00FF00FF00FF00FF
                x = (100 * x + (x >> 16)) & 0x0000FFFF0000FFFF
                values[row] = sign * ((10_000 * x + (x >> 32)) & 0xFFFFFFFF)
                continue
        whole = digits = 0
        point, plain = -1, size <= _EXACT_DIGITS + 2
        for i in range(minus, size if plain else 0):
            byte = _byte(data, cell, i)
            if _ZERO <= byte <= _NINE:
                whole, digits = 10 * whole + byte - _ZERO, digits + 1
            elif byte == _POINT and point < 0:
                point = digits
            else:
                plain = False
        if plain and 0 < digits <= _EXACT_DIGITS:
            values[row] = sign * whole / _POWERS[0 if point < 0 else digits - point]
        elif cell in missing:
            values[row] = np.nan
        else:
            return False
    return True


@_compiled
def _code(cells: Ints, missing: Ints, codes: Any, valid: Bytes, keys: Ints) -> int:
    """Number the keys as they first appear, and return their count; or -1."""
    slots, numbers = np.full(1 << _SLOT_BITS, -1, np.int64), np.empty(1 << _SLOT_BITS, np.int32)
    count = 0
    for row in range(len(cells)):
        key = cells[row]
        if key < 0:
            return -1
        slot = np.int64(np.uint64(key) * _SCATTER >> np.uint64(64 - _SLOT_BITS))
        while slots[slot] != key:
            if slots[slot] >= 0:
                slot = (slot + 1) & (len(slots) - 1)
            elif key in missing:
                slots[slot], numbers[slot] = key, -1
            elif count == len(keys):
                return -1
            else:
                slots[slot], numbers[slot], keys[count] = key, count, key
                count += 1
        codes[row] = max(numbers[slot], 0)
        valid[row >> 3] |= (numbers[slot] >= 0) << (row & 7)
    return count


@_compiled
def _spell(data: Bytes, cells: Ints, missing: Ints) -> tuple[Bytes, Any, Bytes]:
    """Return the buffers of an Arrow string array."""
    valid, offsets = np.zeros(len(cells) // 8 + 1, np.uint8), np.zeros(len(cells) + 1, np.int32)
    for row in range(len(cells)):
        known = True
        for i in range(len(missing)):
            known &= missing[i] != cells[row]
        valid[row >> 3] |= known << (row & 7)
        offsets[row + 1] = offsets[row] + known * _size(cells[row])
    text = np.empty(offsets[-1], np.uint8)
    for row in range(len(cells)):
        cell, start = cells[row], offsets[row]
        for i in range(offsets[row + 1] - start):
            text[np.uint64(start + i)] = _byte(data, cell, i)
    return valid, offsets, text
