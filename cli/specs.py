"""Put a model spec together from --spec and the options that override it."""

from __future__ import annotations

import csv
import json
from pathlib import Path
from typing import Any

from rowfit.core.errors import SpecError


def names(text: str | None) -> list[str] | None:
    """Comma-separated names. One with a comma in it goes in double quotes."""
    return None if text is None else next(csv.reader([text], skipinitialspace=True))


def gather(
    spec: str | None,
    target: str | None = None,
    features: str | None = None,
    categorical: str | None = None,
    solver: str | None = None,
    loss: str | None = None,
    stop_trace: float | None = None,
) -> dict[str, Any]:
    given = {} if spec is None else _read(spec)
    fields = {
        "target": target,
        "features": names(features),
        "categorical": names(categorical),
        "loss": loss,
    }
    given |= {name: value for name, value in fields.items() if value is not None}
    for field, key, value in (("solver", "name", solver), ("stop", "trace", stop_trace)):
        if value is not None:
            others = given.get(field)
            given[field] = (others if isinstance(others, dict) else {}) | {key: value}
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
