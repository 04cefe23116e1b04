"""Request bodies as batches of rows: one table from media type to decoder."""

from __future__ import annotations

import gzip
import io
import re
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, BinaryIO

import orjson

from rowfit.core.errors import BodyTooLargeError, DataError, FormatError, LimitError
from rowfit.engine.limits import Limits
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.storage.formats.json.body import check_depth, parse_json, read_json_rows
from rowfit.storage.formats.registry import MEDIA_TYPES, open_files
from rowfit.storage.source import RawBatch

FORMATS = {"application/json": "json", "application/x-npy": "npy", **MEDIA_TYPES}
_JSON = re.compile(r"application/json *(;.*)?", re.IGNORECASE)
_FEW_EVENTS_BYTES = 256 << 10


@dataclass(frozen=True)
class SizeLimit:
    max_bytes: int
    remedy: str = "send smaller batches, or raise ROWFIT_MAX_BODY_BYTES"

    def check(self, size: int, what: str = "the body") -> None:
        if size > self.max_bytes:
            # Clients of release 0.1 know this error by the words "is larger than".
            raise BodyTooLargeError(
                f"{what} is larger than {self.max_bytes:,} bytes; {self.remedy}"
            )


DOCUMENT_LIMIT = SizeLimit(
    8 << 20, "that is the fixed limit for a spec or a job request. Rows go to the model's /rows"
)


@dataclass(frozen=True)
class Body:
    data: bytes
    content_type: str = "application/json"
    name: str = "the body"

    def open(self) -> BinaryIO:
        return io.BytesIO(self.data)

    def decompressed(self, encoding: str, limit: SizeLimit) -> Body:
        encoding = encoding.strip().lower()
        if encoding in ("", "identity"):
            return self
        if encoding not in ("gzip", "x-gzip"):
            raise FormatError(f"Content-Encoding {encoding[:40]!r} is not supported; use gzip")
        plain = io.BytesIO()
        try:
            with gzip.GzipFile(fileobj=self.open()) as file:
                while plain.tell() <= limit.max_bytes and (part := file.read(1 << 20)):
                    plain.write(part)
        except (OSError, EOFError, zlib.error) as error:
            raise DataError(f"the body is not valid gzip: {error}") from None
        limit.check(plain.tell(), "after decompression, the body")
        return Body(plain.getvalue(), self.content_type)

    def document(self, max_depth: int) -> Any:
        """The body as JSON, whatever its stated type. An empty one is an empty object."""
        check_depth(self.data, max_depth)
        return parse_json(self.data) if self.data.strip() else {}

    def few_events(self, max_depth: int) -> Any:
        """Return a small JSON body parsed, with any {"records": …} unwrapped; otherwise None.

        It raises nothing: `batches` says what is wrong with a body.
        """
        if len(self.data) > _FEW_EVENTS_BYTES or not _JSON.fullmatch(self.content_type):
            return None
        try:
            if self.data.count(b"{") + self.data.count(b"[") > max_depth:
                check_depth(self.data, max_depth)
            document = orjson.loads(self.data)
        except (ValueError, LimitError):
            return None
        if not isinstance(document, dict) or document.keys().isdisjoint(("records", "A")):
            return document
        records = document.get("records")
        return records if len(document) == 1 and isinstance(records, list) else None

    def batches(self, reading: Reading, limits: Limits) -> Iterator[RawBatch]:
        media_type, *parameters = (part.strip() for part in self.content_type.lower().split(";"))
        if (kind := FORMATS.get(media_type)) is None:
            raise FormatError(
                f"Content-Type {media_type[:80]!r} is not supported; use {', '.join(FORMATS)}"
            )
        options = reading.spec.read
        if kind == "json":
            hint = reading.columns
            return iter([read_json_rows(self.data, options, limits.max_json_depth, hint)])
        changes = {"format": kind}
        for parameter in parameters:
            if parameter.startswith("charset=") and options.encoding is None:
                changes["encoding"] = parameter.removeprefix("charset=").strip('"')
        try:
            options = options.model_validate(options.model_dump() | changes)
        except ValueError:
            raise FormatError("the charset in Content-Type is not a known encoding") from None
        source = open_files(
            [self],
            options,
            columns=reading.columns,
            targets=reading.targets,
            skips_bad_rows=reading.skips_bad_rows,
            max_expanded_bytes=limits.max_body_bytes,
        )
        return Opened(source).batches()

    @property
    def is_one_line(self) -> bool:
        """Whether this is text with no line break, as curl sends for `-d @FILE` or a forgotten
        @."""
        is_text = self.content_type.lower().startswith("text/")
        return is_text and bool(self.data) and not re.search(rb"[\r\n]", self.data)

    def explained(self, error: Exception) -> Exception:
        """Return `error`, with a hint about curl added if the body is a single line."""
        if not (isinstance(error, DataError) and self.is_one_line):
            return error
        return type(error)(f"{error}. The body is one line; with curl, use --data-binary @FILE")
