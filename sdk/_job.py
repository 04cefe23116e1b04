"""A job on a server."""

from __future__ import annotations

import time
from typing import Any
from urllib.parse import quote

from rowfit._transport import Transport
from rowfit.core.errors import ConflictError, SourceError
from rowfit.engine.tasks.progress_bar import progress_bar


class Job:
    """A fit from a stored source, running on the server."""

    def __init__(self, server: Transport, identity: str) -> None:
        self.id = identity
        self._server, self._path = server, f"/v1/jobs/{quote(identity, safe='')}"

    def __repr__(self) -> str:
        return f"<rowfit job {self.id}>"

    def status(self) -> dict[str, Any]:
        """`state`, `rows_read`, `rows_total`, `error` and more, as of now."""
        return dict(self._server.json("GET", self._path))

    def wait(self, timeout: float | None = None) -> dict[str, Any]:
        """The final status, with a progress bar on a terminal. Raises unless the job succeeds."""
        started, pause = time.monotonic(), 0.02
        with progress_bar("fitting") as advance:
            while (status := self.status())["state"] in ("queued", "running"):
                if timeout is not None and time.monotonic() - started > timeout:
                    raise TimeoutError(f"job {self.id} is still {status['state']}")
                advance(status["rows_read"], status["rows_total"], status["waiting"] or "")
                time.sleep(pause := min(0.5, 1.5 * pause))
        if status["state"] == "failed":
            raise SourceError(f"job {self.id} failed: {status['error']}")
        if status["state"] == "cancelled":
            raise ConflictError(f"job {self.id} was cancelled")
        return status

    def cancel(self) -> None:
        self._server.send("DELETE", self._path)

    def resume(self, *, accept_changes: bool = False) -> Job:
        """Go on after a failure or a cancel, from the first row that is not in the model."""
        self._server.send("POST", f"{self._path}/resume", params={"accept_changes": accept_changes})
        return self
