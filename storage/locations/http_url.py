"""Files behind `http://` and `https://`, with bounded retries.

The requests are made with httpx, because obstore's HTTP store always follows redirects, which
could lead outside the roots, and neither it nor fsspec heeds Retry-After.
"""

from __future__ import annotations

import re
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import TypeVar
from urllib.parse import quote

import httpx

from rowfit.core.errors import SourceError
from rowfit.storage.locations.location import RefusedError
from rowfit.storage.locations.remote import (
    ATTEMPTS,
    FIRST_WAIT,
    Answer,
    BrokenBodyError,
    Remote,
    gunzipped,
)
from rowfit.storage.locations.version import Version, changed, http_seconds
from rowfit.storage.source import Span

T = TypeVar("T")

_TRANSIENT = {408, 429, 500, 502, 503, 504}
_LONGEST_WAIT = 60
_GZIP = {"gzip", "x-gzip"}
_CODINGS = {*_GZIP, "deflate", "br", "zstd"}
_CONTENT_RANGE = re.compile(r"(?:bytes[ =])?(\d{1,19})-(\d{1,19})/.*")


@lru_cache(maxsize=1)
def _http() -> httpx.Client:
    # Ranges count the stored bytes, so the server should not compress them on the way.
    return httpx.Client(
        timeout=httpx.Timeout(60, connect=10), headers={"Accept-Encoding": "identity"}
    )


@dataclass(frozen=True)
class HttpUrl(Remote):
    url: str
    query: str = ""
    redirects: bool = True
    """Off under --source-root, since a redirect could lead anywhere."""

    @property
    def name(self) -> str:
        try:
            return str(httpx.URL(self.url).copy_with(userinfo=b""))
        except httpx.InvalidURL:
            raise SourceError("the source is not a valid URL; check its host and port") from None

    @property
    def asked(self) -> str:
        return self.query

    def child(self, key: str) -> HttpUrl:
        return replace(self, url=f"{self.url.rstrip('/')}/{quote(key)}", version=None)

    def entries(self) -> list[str]:
        return []

    def _address(self) -> str:
        return f"{self.url}?{self.query}" if self.query else self.url

    def _ask(
        self, span: Span | None, expected: Version | None, use: Callable[[Answer], T]
    ) -> T | None:
        headers = {} if expected is None else _precondition(expected)
        if span is not None:
            headers["Range"] = f"bytes={span[0]}-{span[1] - 1}"
        asked_wait = 0.0
        for attempt in range(ATTEMPTS):
            if attempt:
                time.sleep(max(asked_wait, FIRST_WAIT * (2**attempt - 1)))
            try:
                with _http().stream(
                    "GET", self._address(), headers=headers, follow_redirects=self.redirects
                ) as response:
                    if response.is_success:
                        return use(self._answer(response, span))
            except (httpx.HTTPError, httpx.InvalidURL, BrokenBodyError) as error:
                reason, asked_wait = str(error) or type(error).__name__, 0
                continue
            status = response.status_code
            if status == 404:
                return None
            if status in (412, 416) and expected is not None:
                raise changed(self.name)
            if status == 416 and span is not None:  # even the first byte is past the end
                return self._ask(None, None, use)
            reason, asked_wait = f"HTTP {status}", _retry_after(response)
            if response.is_redirect:
                reason += "; redirects are not followed, so give the final address"
            elif status in (401, 403):
                reason += "; check that it exists, that it may be read, and any signature's expiry"
            if status not in _TRANSIENT:
                raise RefusedError(f"cannot read {self.name}: {reason}")
            if asked_wait > _LONGEST_WAIT:
                raise SourceError(
                    f"cannot read {self.name}: {reason}, and the server asks for a wait of "
                    f"{asked_wait:,.0f} s, which is over {_LONGEST_WAIT} s; try again after that"
                )
        raise SourceError(f"cannot read {self.name} after {ATTEMPTS} attempts: {reason}")

    def _answer(self, response: httpx.Response, span: Span | None) -> Answer:
        headers, partial = response.headers, response.status_code == 206
        size, length = headers.get("content-length", ""), None
        if partial:
            size = headers.get("content-range", "").rpartition("/")[2]
            length = _range_length(headers.get("content-range", ""), span)
        elif size.isdecimal():
            length = int(size)
        codings = _CODINGS & set(re.split(r"[, ]+", headers.get("content-encoding", "").lower()))
        if self.url.lower().endswith(".gz"):  # the readers unpack it, with no need for a copy
            codings -= _GZIP
        blocks = _counted(response, length)
        if codings:
            blocks = gunzipped(blocks) if codings <= _GZIP else response.iter_bytes()
        elif partial and length == 1:
            blocks = iter(list(blocks))  # reading a probe's byte keeps the connection open
        tag, modified = headers.get("etag") or None, headers.get("last-modified")
        version = Version(
            f"{size}:{tag or modified}",
            int(size) if size.isdecimal() and not codings else None,
            tag,
            modified,
            fresh=(at := http_seconds(modified)) is not None and abs(_now(response) - at) < 2,
        )
        return Answer(version, blocks, partial, bool(codings))


def _precondition(expected: Version) -> dict[str, str]:
    """If-Match never holds for a weak ETag, nor on some servers for a malformed one."""
    if re.fullmatch(r'"[!#-~]*"', expected.tag or ""):
        return {"If-Match": str(expected.tag)}
    if expected.modified and expected.modified.isascii() and not expected.fresh:
        return {"If-Unmodified-Since": expected.modified}
    return {}


def _range_length(content_range: str, span: Span | None) -> int:
    """The length of a 206's body, which must be the start of `span`, or all of it."""
    sent = _CONTENT_RANGE.fullmatch(content_range)
    if not (sent and span and span[0] == int(sent[1]) <= int(sent[2]) < span[1]):
        raise BrokenBodyError("the server sent another range than was asked for")
    return int(sent[2]) + 1 - span[0]


def _counted(response: httpx.Response, length: int | None) -> Iterator[bytes]:
    """httpx holds a body to its Content-Length only, and not even to that if it is chunked."""
    count = 0
    for block in response.iter_raw():
        count += len(block)
        if length is not None and count > length:
            raise BrokenBodyError(f"the server declared {length:,} bytes but sent more")
        yield block
    if length is not None and count < length:
        raise BrokenBodyError(f"the server declared {length:,} bytes but sent {count:,}")


def _retry_after(response: httpx.Response) -> float:
    """The seconds that the server asks for, or 0."""
    text = response.headers.get("retry-after", "")
    if re.fullmatch(r"[0-9]+(\.[0-9]*)?", text):
        return float(text)
    return 0 if (until := http_seconds(text)) is None else max(0, until - _now(response))


def _now(response: httpx.Response) -> float:
    """By the server's clock, which need not agree with ours."""
    return http_seconds(response.headers.get("date")) or time.time()
