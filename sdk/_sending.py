"""Send a source's rows to a server, in requests that fit its limit."""

from __future__ import annotations

import os
from collections.abc import Generator
from typing import Any

from rowfit._transport import Transport
from rowfit._upload import Upload
from rowfit.core.errors import BodyTooLargeError, RowfitError
from rowfit.engine.limits import Limits
from rowfit.engine.rows.bodies import Body
from rowfit.engine.rows.outgoing import Packer, file_name
from rowfit.engine.rows.reading import Reading
from rowfit.engine.tasks import local

_BODY_BYTES = 8 << 20
_FIRST_ROWS = 64


class Sender:
    def __init__(self, server: Transport, path: str) -> None:
        self.server, self.path, self._body_bytes = server, path, _BODY_BYTES

    def post(self, route: str, body: Body, parameters: dict[str, Any]) -> dict[str, Any]:
        options = {"content": body.data, "content_type": body.content_type, "params": parameters}
        return dict(self.server.json("POST", f"{self.path}/{route}", **options))

    def send(
        self,
        source: Any,
        reading: Reading,
        route: str,
        parameters: dict[str, Any],
        until_converged: bool = False,
    ) -> Generator[dict[str, Any], None, None]:
        """Yield each answer. A stored source's rows to learn go on from an interrupted upload."""
        opened = local.open_rows(source, reading, Limits.load())
        packer, size, passed, upload = Packer(reading, opened), _FIRST_ROWS, 0, None
        resumable, converged = route == "rows" and isinstance(source, str | os.PathLike), False
        for raw in opened.batches():
            if resumable and upload is None and len(raw):
                upload = Upload(self.server, self.path, file_name(source), packer.mark(raw, 0))
            start = max(0, upload.sent_before - passed) if upload else 0
            if upload and 0 < start <= len(raw):
                upload.check(packer.mark(raw, start - 1))
            body_of, first = packer.slicer(raw), not passed
            if not len(raw) and raw.skipped.count and not start:
                yield self.post(route, body_of(slice(0, 0)), parameters)
            if first and len(raw) and not until_converged:
                size = self._rows_that_fit(body_of(slice(0, size)), min(size, len(raw)))
            while start < len(raw) and not converged:
                stop = min(len(raw), start + size)
                body, count = body_of(slice(start, stop)), stop - start
                part = upload.part(passed + stop, packer.mark(raw, stop - 1)) if upload else {}
                try:
                    answer = self.post(route, body, parameters | part)
                except RowfitError as error:
                    if count > 1 and isinstance(error, BodyTooLargeError):
                        size, self._body_bytes = count // 2, len(body.data) // 2
                        continue
                    place = f", in the batch that starts at {raw.where(start)}"
                    raise type(error)(f"{error}{place if passed + start else ''}") from None
                if upload:
                    upload.sent(part)
                yield answer
                start, converged = stop, until_converged and answer["converged"]
                most = max(size, (passed + stop) // 8) if until_converged else 2**31
                size = min(self._rows_that_fit(body, count), most)
            passed += len(raw)
            if converged:
                break
        if upload:
            if passed < upload.sent_before:
                upload.check(None)
            upload.finish()

    def _rows_that_fit(self, body: Body, rows: int) -> int:
        return max(1, rows * self._body_bytes // len(body.data))
