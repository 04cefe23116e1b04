"""One JSON object on each line.

pyarrow's JSON reader is not used: it fails a whole block on a key of mixed types, even an unused
one, and turns text that looks like a date into a timestamp.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from rowfit.storage.cells.messages import Places
from rowfit.storage.formats.json import syntax as json_text
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.formats.request import Request
from rowfit.storage.formats.streams import Content
from rowfit.storage.formats.text import Parsed
from rowfit.storage.formats.text_file import Parser
from rowfit.storage.formats.text_source import TextSource
from rowfit.storage.source import Kinds
from rowfit.storage.table import Table


def open_source(contents: Sequence[Content], request: Request) -> TextSource:
    return TextSource(tuple(contents), request, _Parser)


class _Parser(Parser):
    def parse(self, block: bytes, line: int, kinds: Kinds | None, last: bool) -> Parsed[Table]:
        request, label = self.request, self.content.label
        lines = list(map(bytes.strip, block.split(b"\n")))
        count = len(lines) - 1
        numbers = line + np.flatnonzero(np.fromiter(map(len, lines), np.int64, len(lines)))
        lines = list(filter(None, lines))
        records = None if json_text.has_long_integer(block) else _strictly(lines)
        if records is None:
            pairs = zip(lines, numbers.tolist(), strict=True)
            records = [json_text.parse(record, number, label) for record, number in pairs]
        if not records:
            return Parsed(None, count)
        where = Places("line", numbers, label)
        return Parsed(records_table(records, request.options, where, request.columns), count)


def _strictly(lines: list[bytes]) -> list[Any] | None:
    try:
        return list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None
