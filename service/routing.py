"""Routes that refuse a query parameter which they would otherwise ignore."""

from __future__ import annotations

from collections.abc import Callable, Coroutine
from typing import Any

from fastapi import Request, Response
from fastapi.routing import APIRoute

from rowfit.core.errors import SpecError

Handler = Callable[[Request], Coroutine[Any, Any, Response]]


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
