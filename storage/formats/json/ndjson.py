"""One JSON object on each line.

pyarrow's JSON reader is not used: it fails a whole block on a key of mixed types, even an unused
one, and turns text that looks like a date into a timestamp.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np
import orjson

from rowfit.storage.cells.messages import Places
from rowfit.storage.formats import text
from rowfit.storage.formats.json import syntax as json_text
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.table import Table


def read(content: Content, request: Request, first_row: int) -> Iterator[Table]:
    """The batches of one file."""
    options = request.options
    for first, block in text.blocks(content, options.encoding, options.skip_rows or 0):
        lines = list(map(bytes.strip, block.split(b"\n")))
        numbers = first + np.flatnonzero(np.fromiter(map(len, lines), np.int64, len(lines)))
        lines = list(filter(None, lines))
        records = None if json_text.has_long_integer(block) else _strictly(lines)
        if records is None:
            pairs = zip(lines, numbers.tolist(), strict=True)
            records = [json_text.parse(line, number, content.label) for line, number in pairs]
        if records:
            where = Places("line", numbers, content.label)
            yield records_table(records, options, where, request.columns)


def _strictly(lines: list[bytes]) -> list[Any] | None:
    try:
        return list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None
