"""`rowfit push`: send a file or a pipe to a model on a server."""

from __future__ import annotations

import os
import re
import shutil
import sys
import tempfile
from pathlib import Path
from typing import Any

from rowfit._client import Client
from rowfit._remote_model import RemoteModel, add_receipt, after_rows
from rowfit.cli.fitting import print_estimate
from rowfit.core.errors import DataError, NotFoundError, RowfitError, SpecError
from rowfit.engine.pipe import is_line_based, line_bodies
from rowfit.engine.progress import progress_bar
from rowfit.engine.spec import parse_spec


def push(source: str, url: str, spec: dict[str, Any], until_converged: bool, as_json: bool) -> None:
    base, _, name = url.rstrip("/").rpartition("/v1/models/")
    if not base:
        raise SpecError("the URL must name a model, as in http://127.0.0.1:8000/v1/models/prices")
    with Client(base) as client:
        try:
            model = client.create(name, **spec) if spec else client.model(name)
        except NotFoundError:
            model = client.create(name)
        if source == "-":
            total = _from_pipe(model, until_converged)
        else:
            total = model.update(source, until_converged=until_converged)
        print(f"sent {total['accepted'] + total['dropped']:,} rows", file=sys.stderr)
        print_estimate(model.estimate() if as_json else model.summary(), as_json)


def _from_pipe(model: RemoteModel, until_converged: bool) -> dict[str, Any]:
    descriptor, start = sys.stdin.fileno(), b""
    while b"\n" not in start.strip(b"\r\n") and len(start) < 1 << 16:
        if not (part := os.read(descriptor, 1 << 16)):
            break
        start += part
        if start.startswith(b"{") and start.endswith(b"\n"):
            break
    if not start:
        raise DataError("the input is empty")
    if not is_line_based(start):
        with tempfile.TemporaryDirectory(prefix="rowfit-") as folder:
            with (copy := Path(folder, "input")).open("wb") as file:
                file.write(start)
                shutil.copyfileobj(sys.stdin.buffer, file)
            return model.update(copy, until_converged=until_converged)
    total: dict[str, Any] = {"accepted": 0, "dropped": 0}
    skipped = 0
    with progress_bar("sending") as advance:
        try:
            for body, skipped in line_bodies(descriptor, start, parse_spec(model.spec)):  # noqa: B007
                total = add_receipt(total, model._post("rows", body, {}))
                advance(total["accepted"], None, "")
                if until_converged and total["converged"]:
                    break
        except RowfitError as error:
            # The server counted lines within one body.
            message = re.sub(
                r"\bline (\d[\d,]*\d|\d)",
                lambda found: f"line {int(found[1].replace(',', '')) + skipped:,}",
                str(error),
            )
            raise after_rows(type(error)(message), total) from None
    return total
