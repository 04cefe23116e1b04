"""Fits and model files in this process: what `rowfit.fit` and the command line share."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

from rowfit.core.errors import DataError, SourceError
from rowfit.engine.admission import within
from rowfit.engine.fit.driver import fit_source, runner_for
from rowfit.engine.learning import snapshot
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.engine.rows.sources import open_any
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.linalg.blas import single_thread
from rowfit.storage.locations.access import Access
from rowfit.storage.state.atomic import replacing

_PATIENCE_SECONDS = 30

Report = Callable[[int, int | None, Model], None]
"""Gets the rows read, the rows in all if known, and the model so far."""


def open_rows(
    source: Any, reading: Reading, limits: Limits, a: str | None = None, b: str | None = None
) -> Opened:
    return open_any(source, reading, Access(None, limits.max_chunk_bytes), a, b)


def fit(
    source: Any,
    spec: ModelSpec,
    a: str | None = None,
    b: str | None = None,
    scheduler: str | None = None,
    report: Report = lambda *_: None,
) -> Model:
    limits = Limits.load()
    traits = spec.method(None).traits
    rereads = traits.needs_estimate or not traits.merges
    opened = open_rows(source, Reading(spec, rereads=rereads), limits, a, b)
    scheduler = scheduler if opened.suits_workers else None
    with single_thread(), runner_for(scheduler, _PATIENCE_SECONDS) as runner:
        model = fit_source(
            Model(spec),
            opened,
            runner,
            within(limits),
            lambda progress: report(progress.cursor.rows_read, opened.rows, progress.model),
        )
    if not model.rows:
        gaps = sorted(model.report.dropped_by_column.items(), key=lambda item: -item[1])[:5]
        reason = ", ".join(f'"{name}" is missing in {count:,}' for name, count in gaps)
        raise DataError(
            f"all {model.report.dropped:,} rows have a gap: {reason}"
            if gaps
            else "the source has no rows to learn"
        )
    return model


def save(model: Model, path: str | os.PathLike[str]) -> None:
    save_file(path, snapshot.to_file(model))


def save_file(path: str | os.PathLike[str], content: bytes) -> None:
    with replacing(Path(path)) as draft:
        draft.write_bytes(content)


def load(path: str | os.PathLike[str]) -> Model:
    limits, name = Limits.load(), os.fspath(path)
    try:
        data = Path(path).read_bytes()
    except OSError as error:
        raise SourceError(f"cannot read {name!r}: {error.strerror}") from None
    return snapshot.from_file(data, repr(name), within(limits), 2 * limits.max_state_bytes)
