"""What delimited records may hide: a footer, totals, and rows caught between stray quotes."""

from __future__ import annotations

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rowfit.storage.cells.columns import to_arrow, to_numpy
from rowfit.storage.cells.messages import place
from rowfit.storage.cells.numerals import looks_numeric
from rowfit.storage.cells.totals import TOTAL
from rowfit.storage.formats.delimited import footer
from rowfit.storage.formats.delimited.footer import Shape
from rowfit.storage.formats.delimited.header import Row
from rowfit.storage.formats.delimited.records import Records, cut, split_cells
from rowfit.storage.formats.request import Request
from rowfit.storage.options import MOST_FOOTER_ROWS

_SEARCHED_BYTES = 1 << 16
_TAIL_BYTES = 1 << 12
_MOST_SUSPECTS = 100


def ends_plainly(block: bytes, delimiter: str, shape: Shape, request: Request) -> bool:
    """Whether the last block of a file has nothing to leave out, by a look at its last lines."""
    if request.options.skip_footer is not None:
        return not request.options.skip_footer
    tail = block[block.rfind(b"\n", 0, max(0, len(block) - _TAIL_BYTES)) + 1 :]
    rows = _rows(cut(tail, 1, delimiter)[0], delimiter, 4)
    return bool(rows) and not shape.may_end(rows)


def trim(
    found: Records, delimiter: str, shape: Shape, whole: bool, request: Request, file: str | None
) -> tuple[Records, tuple[str, ...]]:
    """Return the last records of a file, or all if `whole`, without footer and totals."""
    asked = request.options.skip_footer
    if asked is None and not shape.may_end(_rows(found, delimiter, 4)):
        if not (whole and _mentions_totals(found, shape)):
            return found, ()
    elif asked == 0:
        return found, ()
    rows = _rows(found, delimiter, len(found) if whole else 2 * MOST_FOOTER_ROWS)
    trimmed = footer.trimmed(rows, shape, whole, request, file)
    array, lines, gone = found.array, found.lines, trimmed.footer + trimmed.totals
    if request.keeps_empty_rows and trimmed.totals:
        blank, gone = (delimiter * (shape.width - 1) + '""\n').encode(), trimmed.footer
        array = pc.if_else(to_arrow(np.isin(lines, trimmed.totals)), pa.scalar(blank), array)
    kept = ~np.isin(lines, gone)
    return Records(array.filter(to_arrow(kept)), lines[kept]), trimmed.notes


def first_totals(shape: Shape, request: Request, file: str | None) -> tuple[str, ...]:
    """Return a warning if a long file starts with a row of totals, which nothing can prove."""
    first, others = shape.head[:1], shape.head[1:]
    doubted = footer.has_total(first) and not footer.has_total(others)
    return (
        tuple(footer.doubts(first, file)) if doubted and request.options.skip_footer is None else ()
    )


def _mentions_totals(found: Records, shape: Shape) -> bool:
    """A longer table is searched only for the commonest word."""
    if len(text := found.text()) > _SEARCHED_BYTES:
        return footer.has_total(shape.head) or b"Total" in text.to_pybytes()
    lower = text.to_pybytes().decode(errors="replace").lower()
    return any(word in lower for word in TOTAL.split("|"))


def _rows(found: Records, delimiter: str, last: int) -> list[Row]:
    first = max(0, len(found) - last)
    pairs = zip(found.lines[first:].tolist(), found.array[first:].to_pylist(), strict=True)
    return [Row(line, split_cells(record, delimiter)) for line, record in pairs]


def swallowed(found: Records, delimiter: str, shape: Shape, file: str | None) -> Iterator[str]:
    """Yield a warning if the lines within a quoted cell look like rows of the table."""
    breaks = to_numpy(pc.count_substring(found.array, "\n"))
    marks = to_numpy(pc.count_substring(found.array, delimiter))
    suspects = np.flatnonzero((breaks > 1) & (marks >= breaks * (shape.width - 1)))
    for i in suspects[: _MOST_SUSPECTS if shape.numeric else 0].tolist():
        record = re.sub(b'"+', b"", found.array[i].as_py())
        inner = [split_cells(line, delimiter) for line in record.split(b"\n")[1:-1]]
        numbers = [looks_numeric("".join(row[j : j + 1])) for row in inner for j in shape.numeric]
        if 2 * sum(numbers) > len(numbers):
            yield (
                f"A quote on {place('line', int(found.lines[i]), file)} opens a cell that takes in "
                f"the next {len(inner):,} line(s), which look like rows and were not learned. If "
                "quotes are plain text here, set read.quoting to false."
            )
            return
