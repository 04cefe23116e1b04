"""Parsing one JSON document, quickly if it is strict and leniently if not."""

from __future__ import annotations

import json
import re
from typing import Any

import orjson

from rowfit.core.errors import DataError
from rowfit.storage.cells.messages import encoding_advice, place

_DIGITS = bytes(48 if 48 <= byte <= 57 else 46 if byte == 46 else 32 for byte in range(256))


def has_long_integer(data: bytes) -> bool:
    """Whether orjson might round an integer, which would merge the levels of an id column."""
    # A search from the end first compares the space, which is rarer than a digit.
    return data.translate(_DIGITS).rfind(b" " + b"0" * 19) >= 0


def parse(data: bytes, line: int, label: str | None) -> Any:
    """The value of `data`, which starts on `line`. NaN and Infinity are accepted."""
    if not has_long_integer(data):
        try:
            return orjson.loads(data)
        except orjson.JSONDecodeError:
            pass
    try:
        return json.loads(data.decode())
    except UnicodeDecodeError as error:
        line += data.count(b"\n", 0, error.start)
        start = data.rfind(b'"', 0, error.start) + 1
        value = re.split(b'["\n]', data[start : error.end + 60])[0]
        problem = encoding_advice(value.decode(errors="replace"))
    except json.JSONDecodeError as error:
        line += error.lineno - 1
        problem = f"not valid JSON ({error.msg.removesuffix(' at')})"
    except RecursionError:
        problem = "the JSON is nested too deeply"
    except ValueError:
        problem = "a number has too many digits"
    raise DataError(f"{place('line', line, label)}: {problem}")
