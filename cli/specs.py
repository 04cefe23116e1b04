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
    stop_scaled_error: float | None = None,
    stop_standard_error: list[str] | None = None,
    cluster: list[str] | None = None,
    reference: list[str] | None = None,
    **fields: str | float | list[str] | None,
) -> dict[str, Any]:
    given = {} if spec is None else _read(spec)
    for field, text in fields.items():
        if (value := text if isinstance(text, str | int | float) else names(text)) is not None:
            given[field] = value
    if (columns := names(cluster)) is not None:
        given["cluster"] = columns[0] if len(columns) == 1 else columns
        given["covariance"] = fields.get("covariance") or "cluster"
    for field, key, setting in (
        ("solver", "name", solver),
        ("stop", "trace", stop_trace),
        ("stop", "relative_error", stop_relative_error),
        ("stop", "scaled_error", stop_scaled_error),
        ("stop", "standard_error", dict(map(_bound, stop_standard_error or ())) or None),
        *(("reference", *_level(text)) for text in reference or ()),
    ):
        if setting is not None:
            others = given.get(field)
            given[field] = (others if isinstance(others, dict) else {}) | {key: setting}
    return given


def _level(text: str) -> tuple[str, str]:
    column, equals, level = text.partition("=")
    if not equals:
        raise SpecError("--reference takes a column and a level, as in town=York")
    return column, level


def _bound(text: str) -> tuple[str, float]:
    term, _, value = text.rpartition("=")
    try:
        return term, float(value)
    except ValueError:
        raise SpecError(
            "--stop-standard-error takes a term and a number, as in area=0.01"
        ) from None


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
