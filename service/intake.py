"""Take in a request's body within the limits, and do its work off the event loop."""

from __future__ import annotations

import asyncio
import hashlib
import io
from collections.abc import AsyncIterator, Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass, field
from typing import Annotated, Any, TypeVar

from fastapi import Header, Path, Request
from starlette.exceptions import HTTPException
from starlette.types import Message

from rowfit.core.errors import BusyError
from rowfit.engine.rows.bodies import DOCUMENT_LIMIT, Body, SizeLimit
from rowfit.engine.server.catalog import Slot
from rowfit.engine.server.changes import Answer, Key
from rowfit.engine.server.hub import Hub
from rowfit.engine.spec import NAME_PATTERN
from rowfit.service.connection import IS_WHOLE
from rowfit.service.responses import RETRY_SOON
from rowfit.service.settings import ServerSettings

T = TypeVar("T")

MAX_KEY_LENGTH = 255
_THREADS = 24
_LINGER_SECONDS = 0.003
_SMALL_BYTES = 64 << 10
_CUT_SHORT = "the body ended before it was whole"

ModelName = Annotated[str, Path(examples=["prices"], json_schema_extra={"pattern": NAME_PATTERN})]
IdempotencyKey = Annotated[
    str | None,
    Header(
        min_length=1,
        max_length=MAX_KEY_LENGTH,
        description="Any text that is unique to this request. A retry with it gets the first "
        "answer and changes nothing.",
    ),
]


def hub_of(request: Request) -> Hub:
    hub: Hub = request.app.state.hub
    return hub


def intake_of(request: Request) -> Intake:
    intake: Intake = request.app.state.intake
    return intake


def key_for(text: str | None, operation: str, body: Body) -> Key | None:
    if text is None:
        return None
    digest = hashlib.sha256(f"{operation}\n".encode())
    digest.update(body.data)
    return Key(text, digest.hexdigest())


@dataclass(frozen=True)
class _Waiting:
    body: Body
    key: Key | None
    answer: asyncio.Future[Answer | Exception]


@dataclass
class _Queue:
    """The small bodies that wait for one model's next commit."""

    waiting: list[_Waiting] = field(default_factory=list)
    expected: int = 0
    full: asyncio.Event = field(default_factory=asyncio.Event)

    def add(self, waiting: _Waiting) -> None:
        self.waiting.append(waiting)
        if len(self.waiting) >= self.expected:
            self.full.set()

    async def linger(self, answered: int) -> None:
        """The producers just answered are about to send again, and a commit costs much the same
        whatever its size, so they get a moment to join the next one."""
        self.expected = answered + len(self.waiting)
        self.full.clear()
        if self.expected > 1:
            with suppress(TimeoutError):
                async with asyncio.timeout(_LINGER_SECONDS):
                    await self.full.wait()


class Intake:
    """Its counters are touched only on the event loop, so they need no lock."""

    def __init__(self, settings: ServerSettings) -> None:
        self._settings, self._limit = settings, SizeLimit(settings.max_body_bytes)
        # Apart from the pool that serves reads, so that a crowd of writers cannot starve them.
        self._pool = ThreadPoolExecutor(_THREADS, "rowfit-request")
        self._queues: dict[Slot, _Queue] = {}
        self._drains: set[asyncio.Task[None]] = set()
        self._unpacking = asyncio.Semaphore(2)
        self.requests = 0
        self.bytes = 0

    def close(self) -> None:
        """Wait for the work under way. What has not begun is dropped."""
        self._pool.shutdown(cancel_futures=True)

    async def document(self, request: Request, work: Callable[[Body, Any], T]) -> T:
        """For a small JSON body. `work` gets the body and what it parses to."""
        depth = self._settings.max_json_depth
        limit = min(DOCUMENT_LIMIT, self._limit, key=lambda limit: limit.max_bytes)
        return await self.run(request, lambda body: work(body, body.document(depth)), limit)

    async def run(
        self,
        request: Request,
        work: Callable[[Body], T],
        limit: SizeLimit | None = None,
        quick: Callable[[Body], T | None] | None = None,
    ) -> T:
        """Read the body, and call `work` on it in a thread, unless `quick` has an answer.

        `quick` is tried on a small body. It runs on the event loop, so it must not wait.
        """
        async with self._body(request, limit or self._limit) as body:
            if quick and len(body.data) <= _SMALL_BYTES and (answer := quick(body)) is not None:
                return answer
            return await asyncio.get_running_loop().run_in_executor(self._pool, work, body)

    async def learn(self, request: Request, slot: Slot, key: str | None) -> Answer:
        """Small bodies for one model share a thread and a commit: a thread each would spend more
        time handing the interpreter around than working."""
        hub, loop = hub_of(request), asyncio.get_running_loop()
        async with self._body(request, self._limit) as body:
            if len(body.data) > _SMALL_BYTES:
                (answer,) = await loop.run_in_executor(
                    self._pool, lambda: hub.learn(slot, [(body, key_for(key, "rows", body))])
                )
            else:
                if slot not in self._queues:
                    self._queues[slot] = _Queue()
                    self._drains.add(task := loop.create_task(self._drain(hub, slot)))
                    task.add_done_callback(self._drains.discard)
                waiting = _Waiting(body, key_for(key, "rows", body), loop.create_future())
                self._queues[slot].add(waiting)
                answer = await waiting.answer
        if isinstance(answer, Exception):
            raise answer
        return answer

    async def _drain(self, hub: Hub, slot: Slot) -> None:
        queue = self._queues[slot]
        while group := queue.waiting:
            queue.waiting = []
            requests = [(waiting.body, waiting.key) for waiting in group]
            try:
                loop = asyncio.get_running_loop()
                answers = await loop.run_in_executor(self._pool, hub.learn, slot, requests)
            except Exception as error:
                answers = [error] * len(group)
            for waiting, answer in zip(group, answers, strict=True):
                if not waiting.answer.cancelled():
                    waiting.answer.set_result(answer)
            await queue.linger(len(group))
        del self._queues[slot]

    @asynccontextmanager
    async def _body(self, request: Request, limit: SizeLimit) -> AsyncIterator[Body]:
        """The body, decompressed, which counts against the queue's limits until it is let go."""
        settings, headers = self._settings, request.headers
        limit.check(declared := int(headers.get("content-length", 0)))
        if self.requests >= settings.max_queued_requests:
            raise BusyError(f"{self.requests:,} requests are waiting (ROWFIT_MAX_QUEUED_REQUESTS)")
        loop, held = asyncio.get_running_loop(), 0

        def hold(size: int) -> None:
            nonlocal held
            # A request that is alone always fits, or it could never be served.
            if self.bytes > held and self.bytes + size > settings.max_queued_bytes:
                raise BusyError(f"{self.bytes:,} bytes are waiting (ROWFIT_MAX_QUEUED_BYTES)")
            held += size
            self.bytes += size

        self.requests += 1
        try:
            kind = headers.get("content-type", "application/json")
            body = Body(await self._read(request, limit, hold), kind)
            if len(body.data) < declared:
                raise HTTPException(400, _CUT_SHORT)
            if encoding := headers.get("content-encoding"):
                # Its size is unknown until it is done, so only a few are unpacked at a time.
                async with self._unpacking:
                    packed = len(body.data)
                    body = await loop.run_in_executor(
                        self._pool, body.decompressed, encoding, limit
                    )
                    hold(len(body.data) - packed)
            yield body
        finally:
            self.requests -= 1
            self.bytes -= held

    async def _read(self, request: Request, limit: SizeLimit, hold: Callable[[int], None]) -> bytes:
        data = io.BytesIO()
        while True:
            is_whole = IS_WHOLE in request.scope  # then nothing waits, and a timer is spared
            message = await (request.receive() if is_whole else self._next_part(request))
            if message["type"] != "http.request":
                raise HTTPException(400, _CUT_SHORT)
            part: bytes = message.get("body", b"")
            limit.check(data.tell() + len(part))
            hold(len(part))
            data.write(part)
            if not message.get("more_body"):
                return data.getvalue()

    async def _next_part(self, request: Request) -> Message:
        try:
            async with asyncio.timeout(self._settings.body_timeout):
                return await request.receive()
        except TimeoutError:
            raise HTTPException(408, "the body stopped arriving (ROWFIT_BODY_TIMEOUT)") from None
        except asyncio.CancelledError:  # the drain has ended
            detail = "the server stopped before the body was whole; nothing was changed"
            raise HTTPException(503, detail, RETRY_SOON) from None
