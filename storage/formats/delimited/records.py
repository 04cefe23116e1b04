"""Cutting delimited text into whole records that know their line numbers."""

from __future__ import annotations

import re
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from rowfit.core.batch import Ints
from rowfit.core.skipping import MOST_REASONS, Skipped
from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.messages import place
from rowfit.storage.cells.words import matches
from rowfit.storage.formats import text

_QUOTE, _NEWLINE, _SPACE = b'"\n '


@dataclass(frozen=True)
class Records:
    """Records that are not blank, strictly quoted as in RFC 4180, and the line each starts on."""

    array: Any
    lines: Ints

    def __len__(self) -> int:
        return len(self.lines)

    def text(self) -> Any:
        """All of them as one Arrow buffer."""
        _, offsets, data = self.array.buffers()
        bounds = np.frombuffer(offsets, np.int32)[self.array.offset :]
        return data[int(bounds[0]) : int(bounds[len(self)])]

    def since(self, line: int) -> Records:
        """Those that start on `line` or later."""
        first = int(np.searchsorted(self.lines, line))
        return Records(self.array[first:], self.lines[first:])

    def widths(self, delimiter: str) -> Ints:
        """The number of cells in each."""
        bare = pc.replace_substring_regex(self.array, '"[^"]*"', "")
        return to_numpy(pc.count_substring(bare, delimiter)).astype(np.int64) + 1


def split_cells(record: bytes, delimiter: str) -> list[str]:
    """The trimmed cells of one record. This is for samples; pyarrow reads the bulk."""
    line = record.decode(errors="replace").removesuffix("\n")
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    mark = re.escape(delimiter)
    cells = re.findall(f'(?:"((?:[^"]++|"")*+)"|([^{mark}]*+)){mark}', line + delimiter)
    return [(inner.replace('""', '"') or bare).strip() for inner, bare in cells]


def cut(block: bytes, line: int, delimiter: str, keep_empty: bool = False) -> tuple[Records, int]:
    """The whole records of `block`, and how many lines the one that is still open has.

    With `keep_empty`, a record of empty cells is kept.
    """
    if delimiter == " ":
        block = block.replace(b"\t", b" ")
    quoting = b'"' in block
    if quoting and not _strictly_quoted(block, delimiter):
        block = _requoted(block, delimiter)
    if delimiter == " ":
        block = _single_spaced(block)
    ends = text.line_ends(block)
    count = len(ends)
    closing = np.arange(count)
    if quoting:
        quotes = np.flatnonzero(np.frombuffer(block, np.uint8) == _QUOTE)
        closing = np.flatnonzero(np.searchsorted(quotes, ends) % 2 == 0)
        ends = ends[closing]
    lines = line + np.append(0, closing + 1)
    array = text.split_at(block, ends)
    filled = np.ones(len(ends), np.bool_)
    if (suspects := _may_be_blank(block, ends, delimiter)).any():
        # A lone "" is how a writer keeps the missing value of a one-column table from being blank.
        mark = f"\\x{ord(delimiter):02x}"
        blank = f'^(?:[ \t]*|(?:[ \t]|"")*(?:{mark}(?:[ \t]|"")*)+)\n$'
        found = array.filter(to_arrow(suspects))
        filled[suspects] = ~matches(found, "^ *\n$" if keep_empty else blank)
    if not filled.all():
        array = array.filter(to_arrow(filled))
    return Records(array, lines[:-1][filled]), line + count - int(lines[-1])


def with_plain_quotes(block: bytes, delimiter: str) -> bytes:
    """Return the text in which each quote of `block` is one of a cell's characters."""
    border = re.escape(delimiter.encode()) + b"\n" + b"\t" * (delimiter == " ")
    cell = b'(?<![^%b])[^%b"]*+"[^%b]*+' % (border, border, border)
    return re.sub(cell, lambda found: b'"%b"' % found[0].replace(b'"', b'""'), block)


def open_lines(block: bytes, delimiter: str) -> int:
    """Guess how many of the last lines lie in an open quote, not knowing if the first one does."""
    if b'"' not in block:
        return 0
    inside = b'"_' + block
    if not _strictly_quoted(block, delimiter) and _strictly_quoted(inside, delimiter):
        block = inside
    return cut(block, 1, delimiter)[1]


def _may_be_blank(block: bytes, ends: Ints, delimiter: str) -> NDArray[np.bool_]:
    """Which records have no text in their first two bytes and their last. Few need a pattern."""
    data, starts = np.frombuffer(block, np.uint8), np.append(0, ends + 1)[:-1]
    bare = np.zeros(256, np.bool_)
    bare[list(b'"\n\t ' + delimiter.encode())] = True
    suspects: NDArray[np.bool_] = bare[data[starts]]
    if suspects.any():
        suspects &= bare[data[np.minimum(starts + 1, ends)]]
        suspects &= bare[data[np.maximum(ends - 1, starts)]]
    return suspects


def with_width(
    found: Records, delimiter: str, width: int, needed: int, spacers: list[int], label: str | None
) -> tuple[Records, Skipped]:
    """Add or remove empty cells at the ends of records, and leave out any other misfit.

    `spacers` are cells in which a value is a misfit too.
    """
    widths, texts, mark = found.widths(delimiter), found.array.to_pylist(), delimiter.encode()
    faults: dict[int, str] = {}
    for i in range(len(texts)) if spacers else np.flatnonzero(widths != width).tolist():
        count = int(widths[i])
        cells = split_cells(texts[i], delimiter)
        if any(cells if count < needed else cells[width:]):
            faults[i] = (
                f"has {count:,} {'cell' if count == 1 else 'cells'} where the table has "
                f"{needed:,}; fix it, or set read.delimiter, read.skip_rows or read.skip_footer"
            )
        elif filled := [j for j in spacers if j < count and cells[j]]:
            faults[i] = stray_value(filled[0])
        kept = texts[i][:-1].rsplit(mark, max(count - width, 0))[0]
        texts[i] = kept + mark * (width - count) + b"\n"
    first = islice(faults.items(), MOST_REASONS)
    reasons = tuple(f"{place('line', int(found.lines[i]), label)} {fault}" for i, fault in first)
    texts = [text for i, text in enumerate(texts) if i not in faults]
    fitting = Records(pa.array(texts, pa.binary()), np.delete(found.lines, list(faults)))
    return fitting, Skipped(len(faults), reasons)


def stray_value(position: int) -> str:
    return (
        f"has a value in cell {position + 1:,}, where the table has no column; fix it, or name "
        "the column"
    )


def _strictly_quoted(block: bytes, delimiter: str) -> bool:
    data = np.frombuffer(block, np.uint8)
    quotes = np.flatnonzero(data == _QUOTE)
    borders = np.zeros(256, np.bool_)
    borders[[_QUOTE, _NEWLINE, ord(delimiter)]] = True
    # The block ends in a line end, which is also what index -1 finds before its first byte.
    return bool(borders[data[quotes[0::2] - 1]].all() and borders[data[quotes[1::2] + 1]].all())


def _requoted(block: bytes, delimiter: str) -> bytes:
    """Drop the padding around quoted cells, and make any other quote (5" pipe) plain text."""
    border = re.escape(delimiter.encode()) + b"\n"
    padding = b"" if delimiter == " " else b" *+"
    cell = re.compile(
        b'(?<![^%b])(?:%b("(?:[^"]++|"")*+(?:"|\\Z))%b(?![^%b])|[^%b"]*+"[^%b]*+)'
        % (border, padding, padding, border, border, border)
    )
    return cell.sub(lambda found: found[1] or b'"%b"' % found[0].replace(b'"', b'""'), block)


def _single_spaced(block: bytes) -> bytes:
    data = np.frombuffer(block, np.uint8)
    gap = (data == _SPACE) & ~np.logical_xor.accumulate(data == _QUOTE)
    keep = ~(gap & np.roll(gap | (data == _NEWLINE), 1))
    data, gap = data[keep], gap[keep]
    return bytes(data[~(gap & np.roll(data == _NEWLINE, -1))])
