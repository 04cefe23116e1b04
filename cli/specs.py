"""Put a model spec together from --spec and the options that override it."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import Any

from rowfit.core.errors import SpecError


def names(texts: list[str] | None) -> list[str] | None:
    """The names in each use of an option. One with a comma in it goes in double quotes."""
    if not texts:
        return None
    return [name for text in texts for name in next(csv.reader([text], skipinitialspace=True))]


def gather(
    spec: str | None,
    *,
    solver: str | None = None,
    stop_trace: float | None = None,
    stop_relative_error: float | None = None,
    **fields: str | list[str] | None,
) -> dict[str, Any]:
    given = {} if spec is None else _read(spec)
    for field, text in fields.items():
        if (value := text if isinstance(text, str) else names(text)) is not None:
            given[field] = value
    for field, key, setting in (
        ("solver", "name", solver),
        ("stop", "trace", stop_trace),
        ("stop", "relative_error", stop_relative_error),
    ):
        if setting is not None:
            others = given.get(field)
            given[field] = (others if isinstance(others, dict) else {}) | {key: setting}
    return given


def _read(spec: str) -> dict[str, Any]:
    try:
        document = json.loads(spec if spec.lstrip().startswith("{") else Path(spec).read_bytes())
    except OSError as error:
        raise SpecError(f"--spec is neither a JSON object nor a file: {error.strerror}") from None
    except (ValueError, RecursionError) as error:
        raise SpecError(f"--spec is not valid JSON: {error}") from None
    if not isinstance(document, dict):
        raise SpecError("--spec must be a JSON object")
    return document
