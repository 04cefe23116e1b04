"""One JSON object on each line.

pyarrow's JSON reader is not used: it fails a whole block on a key of mixed types, even an unused
one, and turns text that looks like a date into a timestamp.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import orjson

from rowfit.core.errors import DataError
from rowfit.core.skipping import NONE_SKIPPED, Skipped
from rowfit.storage.cells.messages import Places, place
from rowfit.storage.formats.json import syntax as json_text
from rowfit.storage.formats.json.records import NOT_A_RECORD, records_table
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
        skipped = NONE_SKIPPED
        if records is None or (request.skips_bad_rows and not set(map(type, records)) <= {dict}):
            readable: dict[int, Any] = {}
            for text, number in zip(lines, numbers.tolist(), strict=True):
                try:
                    record = json_text.parse(text, number, label)
                    if not isinstance(record, dict):
                        raise DataError(f"{place('line', number, label)} {NOT_A_RECORD}")
                    readable[number] = record
                except DataError as error:
                    if not request.skips_bad_rows:
                        raise
                    skipped += Skipped(1, (str(error),))
            records, numbers = list(readable.values()), np.array(list(readable), np.int64)
        if not (records or skipped.count):
            return Parsed(None, count)
        where = Places("line", numbers, label)
        table = records_table(records, request.options, where, request.columns, text=block)
        table.skipped = skipped
        return Parsed(table, count)


def _strictly(lines: list[bytes]) -> list[Any] | None:
    try:
        return list(map(orjson.loads, lines))
    except orjson.JSONDecodeError:
        return None
