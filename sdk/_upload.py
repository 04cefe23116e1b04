"""An upload in several requests, which the server marks as unfinished until its end."""

from __future__ import annotations

from typing import Any

from rowfit._transport import Transport
from rowfit.core.errors import ConflictError


class Upload:
    """A position is how much has been sent, and a digest of the last of it."""

    def __init__(self, server: Transport, path: str, name: str, first_mark: str) -> None:
        self._server, self._path, self._name = server, path, name
        self._id = f"{name[-200:]}:{first_mark}"
        uploads = server.json("GET", path).get("uploads")  # release 0.1 has none
        self._at: str | None = None if uploads is None else uploads.get(self._id, "")
        count, _, mark = (self._at or "").partition(":")
        self._mark: str = mark
        self.sent_before = int(count) if count.isdecimal() else 0
        """What an earlier, interrupted upload of the same input had sent."""

    def check(self, mark: str | None) -> None:
        """Raise unless that ended in this."""
        if mark != self._mark:
            raise ConflictError(
                f"an unfinished upload of {self._name} began with the same row, but differs "
                "further on, so it is not known which rows the model has. Roll the model back, or "
                "send just the rows that it lacks"
            )

    def part(self, count: int, mark: str) -> dict[str, Any]:
        """Return the query for the rows up to there."""
        if self._at is None:
            return {}
        return {"upload": self._id, "start": self._at, "stop": f"{count}:{mark}"}

    def sent(self, part: dict[str, Any]) -> None:
        self._at = part.get("stop", self._at)

    def finish(self) -> None:
        if self._at:
            self._server.send("DELETE", f"{self._path}/uploads", params={"upload": self._id})
