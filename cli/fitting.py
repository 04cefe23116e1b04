"""The commands that work on files: results to stdout, progress and warnings to stderr."""

from __future__ import annotations

import json
import sys
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import orjson

from rowfit.core.errors import SpecError, StorageError
from rowfit.core.text import printable
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.results import prediction
from rowfit.engine.results.display import number
from rowfit.engine.results.effects import effects_of
from rowfit.engine.results.estimate import Estimate, estimate_of, table_text
from rowfit.engine.results.shapes import plain
from rowfit.engine.results.summary import summary_of
from rowfit.engine.rows.reading import Reading
from rowfit.engine.spec import parse_spec
from rowfit.engine.tasks import local
from rowfit.engine.tasks.progress_bar import progress_bar
from rowfit.storage.source import RawBatch


def warn(warnings: Iterable[str]) -> None:
    for warning in warnings:
        print(f"warning: {printable(warning)}", file=sys.stderr)


def print_json(document: object) -> None:
    content = orjson.dumps(document)
    if sys.stdout.isatty():  # JSON escapes only the first 32 control characters
        text = content.decode()
        content = "".join(c if c.isprintable() else json.dumps(c)[1:-1] for c in text).encode()
    sys.stdout.buffer.write(content + b"\n")


def fit(
    source: str,
    spec: dict[str, Any],
    a: str | None,
    b: str | None,
    scheduler: str | None,
    out: Path | None,
    as_json: bool,
) -> None:
    if out is not None and (out.is_dir() or not out.parent.is_dir()):  # say so before a long fit
        raise StorageError(f"cannot write {str(out)!r}: it must be a file in a folder that exists")
    with progress_bar("fitting") as advance:

        def report(done: int, total: int | None, model: Model) -> None:
            trace = model.solution.trace if model.solves_quickly else None
            advance(done, total, f"tr(M) {number(trace, 3)}")

        model = local.fit(source, parse_spec(spec), a, b, scheduler, report)
    print_estimate(estimate_of(model) if as_json else summary_of(model), as_json)
    if (
        model.schema
        and model.schema.classes
        and "loss" not in spec
        and not model.spec.family.has_classes
    ):
        loss = "logistic" if len(model.schema.classes) <= 2 else "multinomial"
        warn([f"each class was fitted by least squares; --loss {loss} gives probabilities"])
    if out is not None:
        local.save(model, out)


def print_estimate(estimate: Estimate, as_json: bool) -> None:
    warn(estimate.warnings)
    if as_json:
        print_json(estimate.to_dict())
    else:
        print(table_text(estimate))


def summary(
    model_file: Path, level: float, ridge: str | None, l1: float, sequential: bool, as_json: bool
) -> None:
    model = local.load(model_file)
    if ridge is None and not l1:
        print_estimate(summary_of(model, level, sequential), as_json)
        return
    if sequential:
        raise SpecError("--sequential does not go with --ridge or --l1, which have no tests")
    penalty: float | str | None = ridge
    with suppress(ValueError):
        penalty = ridge and float(ridge)
    print_estimate(estimate_of(model, penalty, l1), as_json)


def predict(
    model_file: Path, source: str, a: str | None, level: float | None, as_json: bool
) -> None:
    from rowfit.storage.formats.delimited.output import write_csv

    model = local.load(model_file)
    opened = local.open_rows(source, Reading(model.spec, model.schema, False), Limits.load(), a)
    warn(opened.notes)
    if as_json:
        results = prediction.predict(model, _with_warnings(opened.batches()), level)
        print_json({name: plain(values) for name, values in results.items()})
        return
    batches, blank = _with_warnings(opened.batches()), np.zeros(2, int)
    # The header waits for the first batch, so that a source which is refused prints nothing.
    for count, group in enumerate(chain([list(islice(batches, 1))], ([raw] for raw in batches))):
        columns = prediction.as_columns(model, prediction.predict(model, group, level))
        names, cells = list(columns), list(columns.values())
        if sys.stdout.isatty():  # a file or a pipe gets the labels exactly
            names, cells = list(map(printable, names)), list(map(_printable_cells, cells))
        write_csv(sys.stdout.buffer, names, cells, header=not count)
        numbers = [values for values in columns.values() if values.dtype.kind == "f"]
        blank += [np.isnan(numbers[0 if level else -1]).sum(), np.isnan(numbers[-1]).sum()]
    if gaps := int(blank[0]):
        warn([f"{gaps:,} rows have a gap, so their predictions are blank"])
    if outside := int(blank[1]) - gaps:
        text = (
            "rows have no interval: they differ in columns that never differed in the rows learned"
        )
        warn([f"{outside:,} {text}, so their predictions are arbitrary"])


def _with_warnings(batches: Iterable[RawBatch]) -> Iterator[RawBatch]:
    said: set[str] = set()
    for raw in batches:
        warn(note for note in raw.notes if note not in said)
        said.update(raw.notes)
        yield raw


def _printable_cells(column: Any) -> Any:
    if isinstance(column, np.ndarray) and column.dtype.kind in "biuf":
        return column
    return [printable(cell) if isinstance(cell, str) else cell for cell in column]


def effects(model_file: Path, as_json: bool) -> None:
    from rowfit.storage.formats.delimited.output import write_csv

    found = effects_of(model := local.load(model_file))
    if as_json:
        print_json({"effects": found})
        return
    names = ["effect", "level", *model.target_names()]
    for count, (name, own) in enumerate(found.items()):
        values = np.array(list(own.values()), float).reshape(len(own), len(names) - 2)
        cells = [[name] * len(own), list(own), *values.T]
        if sys.stdout.isatty():
            names, cells = list(map(printable, names)), list(map(_printable_cells, cells))
        write_csv(sys.stdout.buffer, names, cells, header=not count)


def convert(
    source: str, store: Path, b: str | None, columns: list[str] | None, spec: dict[str, Any]
) -> None:
    from rowfit.engine.tasks.convert import convert as write_store

    with progress_bar("converting") as advance:
        rows, warnings = write_store(source, store, b, columns, spec, advance)
    warn(warnings)
    print(f"wrote {rows:,} rows to {printable(str(store))}")
