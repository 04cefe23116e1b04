"""What all routes share: HEAD wherever there is GET, and no query parameter that is ignored."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute
from starlette.types import ASGIApp, Receive, Scope, Send

from rowfit.core.errors import SpecError

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


class HeadAsGet:
    """Routes see a GET. The connection's own scope keeps the HEAD, so it sends no body."""

    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope.get("method") != "HEAD":
            return await self._app(scope, receive, send)
        inner = {**scope, "method": "GET"}
        try:
            await self._app(inner, receive, send)
        finally:  # the log and the metrics read what routing has noted
            scope.update(inner, method="HEAD")


class StrictRoute(APIRoute):
    def get_route_handler(self) -> Handler:
        handle, known = self.handler(), [field.alias for field in self.dependant.query_params]

        async def checked(request: Request) -> Response:
            if request.scope["query_string"] and (odd := set(request.query_params) - set(known)):
                raise SpecError(
                    f"unknown query parameter {min(odd)[:40]!r}; this route takes "
                    + (", ".join(known) or "none")
                )
            return await handle(request)

        return checked

    def handler(self) -> Handler:
        return super().get_route_handler()
