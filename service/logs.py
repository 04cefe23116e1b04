"""The server's log, with a line for each request. No line holds a key or a row's values."""

from __future__ import annotations

import asyncio
import logging
import os
import sys
import traceback
from contextlib import suppress
from datetime import UTC, datetime
from typing import Any

import orjson

from rowfit.core.text import printable

_log = logging.getLogger("rowfit")


class _JsonLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC),
            "level": record.levelname.lower(),
            "message": record.getMessage().encode(errors="replace").decode(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info and record.exc_info[0] is not None:
            # An exception's text may quote the rows, so only its type and place are logged.
            frames = traceback.format_tb(record.exc_info[2])
            line |= {"exception": record.exc_info[0].__name__, "traceback": "".join(frames)}
            if isinstance(error := record.exc_info[1], OSError) and error.errno:
                line["reason"] = os.strerror(error.errno)
        return orjson.dumps(line).decode()


class _TerminalLines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        return "\n".join(map(printable, super().format(record).split("\n")))


def start_logging() -> None:
    """JSON lines on stderr; on a terminal, only the few lines that a person needs."""
    handler = logging.StreamHandler()
    if sys.stderr.isatty():
        handler.setFormatter(_TerminalLines(logging.BASIC_FORMAT))
    else:
        handler.setFormatter(_JsonLines())
    logging.basicConfig(handlers=[handler])
    # As logging's manual advises, skip what no line shows: the caller, thread and process.
    logging._srcfile = None
    logging.logThreads = logging.logProcesses = logging.logMultiprocessing = False
    logging.captureWarnings(True)
    _log.setLevel(logging.INFO)


class RequestLog:
    """Logs each request. Use it on the event loop only.

    `logging` takes longer over a line than a prediction takes. So the lines of requests that
    succeed are made here, and those of one turn of the loop are written together.
    """

    def __init__(self) -> None:
        self._lines: list[bytes] = []
        self._shows_successes = not sys.stderr.isatty()

    def add(self, message: str, fields: dict[str, Any], failure: str | None) -> None:
        """Log a request. `failure` is the cause, if the fault was the server's."""
        if failure is not None:
            _log.error("%s %s", message, failure, extra={"fields": fields})
        elif fields["status"] >= 400:
            _log.info("%s", message, extra={"fields": fields})
        elif self._shows_successes:
            if not self._lines:
                asyncio.get_running_loop().call_soon(self._write)
            line = {"time": datetime.now(UTC), "level": "info", "message": message, **fields}
            self._lines.append(orjson.dumps(line, option=orjson.OPT_APPEND_NEWLINE))

    def _write(self) -> None:
        lines, self._lines = self._lines, []
        with suppress(OSError, ValueError):  # a log that cannot be written must not stop the server
            sys.stderr.buffer.write(b"".join(lines))
            sys.stderr.buffer.flush()
