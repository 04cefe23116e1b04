"""Matrix Market text. Entries come in any order, so all are read before the first row is given."""

from __future__ import annotations

import re
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain

import numpy as np
import pyarrow.compute as pc
from scipy import sparse

from rowfit.core.batch import Floats, Ints, Matrix
from rowfit.core.errors import DataError
from rowfit.storage.cells.messages import Places, check_expansion, place, quoted
from rowfit.storage.cells.numerals import without_markers
from rowfit.storage.formats import text
from rowfit.storage.formats.matrix.spill import Spill
from rowfit.storage.formats.matrix.targets import Targets
from rowfit.storage.formats.matrix.tokens import Tokens
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.source import Arrays

BAND_ENTRIES = 1 << 18
_MAX_SIDE = 2**31 - 1
_BANNER = re.compile(
    r"%%matrixmarket\s+matrix\s+(coordinate|array)\s+(real|double|integer|pattern)\s+"
    r"(general|symmetric|skew-symmetric)"
)
_MIRROR = {"general": 0, "symmetric": 1, "skew-symmetric": -1}


@dataclass(frozen=True)
class _Banner:
    """`mirror` is the factor by which an entry appears across the diagonal; 0 if it does not."""

    dense: bool
    pattern: bool
    mirror: int
    rows: int
    width: int
    entries: int

    @property
    def fields(self) -> int:
        return 1 if self.dense else 2 if self.pattern else 3


def read(content: Content, request: Request, first_row: int) -> Iterator[Arrays]:
    """The batches of one file: sparse if it lists coordinates, dense if it is an array."""
    header, blocks = _open(content, request)
    stored = header.entries * (2 if header.mirror else 1)
    size = 8 * (stored + header.rows + header.width) * (1 if header.dense else 2)
    check_expansion(content.name, size, content.limit)
    band_rows = min(max(BAND_ENTRIES * header.rows // max(stored, 1), 1), BAND_ENTRIES)
    with tempfile.TemporaryFile() as file:
        spill, count = Spill(file, band_rows), 0
        for tokens in blocks:
            rows, columns, values = _entries(tokens, header, count)
            values = without_markers(values, request.options.missing)
            count += len(rows)
            spill.add(rows, columns, values)
            if header.mirror:
                off = rows != columns
                spill.add(columns[off], rows[off], header.mirror * values[off])
        if count < header.entries:
            raise DataError(
                f"{content.name} is truncated: it has {count:,} of {header.entries:,} entries"
            )
        targets = None if request.b is None else Targets(request.b, header.rows)
        for band, start in enumerate(range(0, header.rows, band_rows)):
            shape = min(band_rows, header.rows - start), header.width
            found = spill.band(band)
            A: Matrix
            if header.dense:
                A = np.zeros(shape)
                A[found["row"], found["column"]] = found["value"]
            else:
                A = sparse.csr_array((found["value"], (found["row"], found["column"])), shape=shape)
            b = targets.take(shape[0]) if targets else None
            yield Arrays(A, b, where=Places("row", first_row + start, content.label))


def _open(content: Content, request: Request) -> tuple[_Banner, Iterator[Tokens]]:
    options = request.options
    blocks = text.blocks(content, options.encoding, options.skip_rows or 0)
    line, block = next(blocks, (1, b"\n"))
    banner = block.lstrip().partition(b"\n")[0].decode(errors="replace").strip()
    kinds = _BANNER.fullmatch(banner.lower())
    if not kinds or (kinds[1], kinds[2]) == ("array", "pattern"):
        raise DataError(f"{content.name} is not a real Matrix Market matrix: {quoted(banner)}")
    split = (Tokens.split(b, n, b"%", content.label) for n, b in chain([(line, block)], blocks))
    filled = (tokens for tokens in split if len(tokens))
    first = next(filled, None)
    if first is None:
        raise DataError(f"{content.name} is truncated: it has no line of sizes")

    dense, mirror = kinds[1] == "array", _MIRROR[kinds[3]]
    is_size = first.lines == first.lines[0]
    sizes = first.only(is_size).integers().tolist()
    where = place("line", int(first.lines[0]), content.label)
    if len(sizes) != (2 if dense else 3):
        expected = "rows and columns" if dense else "rows, columns and entries"
        raise DataError(f"{where} must give the numbers of {expected}")
    rows, width = sizes[:2]
    check_expansion(content.name, 8 * (rows + width), content.limit)
    if not 0 < width <= _MAX_SIDE or (mirror and rows != width):
        raise DataError(f"{where}: a {kinds[3]} matrix cannot be {rows:,} by {width:,}")
    if dense:
        sizes.append(rows * (rows + mirror) // 2 if mirror else rows * width)
    if sizes[2] >= 1 << 61:
        raise DataError(f"{where}: no file can hold {sizes[2]:,} entries")
    header = _Banner(dense, kinds[2] == "pattern", mirror, rows, width, sizes[2])
    return header, chain([first.only(~is_size)], filled)


def _entries(tokens: Tokens, header: _Banner, before: int) -> tuple[Ints, Ints, Floats]:
    """Rows and columns from 0, and values. `before` entries have been read already."""
    fields = header.fields
    _, lengths = np.unique(tokens.lines, return_counts=True)
    tokens.refuse(
        (lengths != fields).repeat(lengths), f"starts a line that must have {fields} numbers"
    )
    index = before + np.arange(len(tokens) // fields)
    tokens.every(fields, 0).refuse(
        index >= header.entries, f"starts an entry beyond the {header.entries:,} declared"
    )
    values = np.ones(len(index)) if header.pattern else _floats(tokens.every(fields, fields - 1))
    if header.dense:
        return *_array_positions(index, header), values
    coordinates = []
    for field, size in enumerate((header.rows, header.width)):
        texts = tokens.every(fields, field)
        numbers = texts.integers()
        texts.refuse((numbers < 1) | (numbers > size), f"is not between 1 and {size:,}")
        coordinates.append(numbers - 1)
    return coordinates[0], coordinates[1], values


def _floats(tokens: Tokens) -> Floats:
    try:
        return tokens.floats()
    except DataError:
        fortran = pc.replace_substring_regex(tokens.texts, "([0-9.])[dD]([-+]?[0-9]+)$", r"\1e\2")
        return Tokens(fortran, tokens.lines, tokens.label).floats()


def _array_positions(index: Ints, header: _Banner) -> tuple[Ints, Ints]:
    """An array goes down each column in turn; a symmetric one has only its lower triangle."""
    if not header.mirror:
        return index % max(header.rows, 1), index // max(header.rows, 1)
    skew = int(header.mirror < 0)
    # Every column holds an entry, so no later one than this can have been reached.
    columns = np.arange(min(header.width, int(index.max(initial=0)) + 1))
    starts = columns * (header.rows - skew) - columns * (columns - 1) // 2
    column = np.searchsorted(starts, index, side="right") - 1
    return index - starts[column] + column + skew, column
