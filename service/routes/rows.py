"""Routes that take rows: to learn them, to merge their model, or to preview them."""

from __future__ import annotations

from collections.abc import Awaitable
from typing import Annotated, Literal

from fastapi import APIRouter, Query, Request, Response
from pydantic import StringConstraints

from rowfit.core.errors import SpecError
from rowfit.engine.rows.bodies import Body
from rowfit.engine.server.changes import Receipt
from rowfit.engine.server.hub import Part
from rowfit.engine.spec import parse_spec
from rowfit.engine.tasks.preview import Preview, preview
from rowfit.service import schemas
from rowfit.service.intake import (
    MAX_KEY_LENGTH,
    IdempotencyKey,
    ModelName,
    hub_of,
    intake_of,
    key_for,
)
from rowfit.service.responses import answered, json_response
from rowfit.service.routing import StrictRoute

router = APIRouter(prefix="/v1", tags=["rows"], route_class=StrictRoute)

_Text = Annotated[str, StringConstraints(max_length=300)]


def learn_directly(request: Request, name: str) -> Awaitable[Response] | None:
    """Start `learn_rows` for a request with no query and no fault in its key; else return None."""
    key = request.headers.get("idempotency-key")
    if request.scope["query_string"] or not (key is None or 0 < len(key) <= MAX_KEY_LENGTH):
        return None
    return learn_rows(request, name, key)


@router.post(
    "/models/{name}/rows", response_model=Receipt, openapi_extra=schemas.takes(schemas.ROWS)
)
async def learn_rows(
    request: Request,
    name: ModelName,
    idempotency_key: IdempotencyKey = None,
    upload: Annotated[_Text | None, Query(description="Names an upload in several parts.")] = None,
    start: Annotated[_Text, Query(description="The `stop` of its last part, if any.")] = "",
    stop: Annotated[_Text, Query(description="Any text that says how far it then is.")] = "",
) -> Response:
    """Learn a batch, all or nothing. A 200 means that it is on disk."""
    slot = (hub := hub_of(request)).catalog.slot(name)
    if not (upload or start or stop):
        return answered(await intake_of(request).learn(request, slot, idempotency_key))
    if not (upload and stop):
        raise SpecError("a part of an upload needs both upload and stop")

    def work(body: Body) -> Response:
        key = key_for(idempotency_key, "rows", body)
        return answered(hub.learn_part(slot, body, key, Part(upload, start, stop)))

    return await intake_of(request).run(request, work)


@router.delete("/models/{name}/uploads", status_code=204)
def end_upload(request: Request, name: ModelName, upload: _Text) -> None:
    """Say that an upload is finished. Its rows stay."""
    (hub := hub_of(request)).end_upload(hub.catalog.slot(name), upload)


@router.post(
    "/models/{name}/merge",
    response_model=Receipt,
    openapi_extra=schemas.takes(schemas.binary_body("application/octet-stream")),
)
async def merge_model(
    request: Request, name: ModelName, idempotency_key: IdempotencyKey = None
) -> Response:
    """Add the rows behind a model file, exactly as if they had been posted."""
    hub = hub_of(request)
    slot = hub.catalog.slot(name)

    def work(body: Body) -> Response:
        return answered(hub.merge(slot, body, key_for(idempotency_key, "merge", body)))

    return await intake_of(request).run(request, work)


@router.post("/preview", response_model=Preview, openapi_extra=schemas.takes(schemas.ROWS))
async def preview_table(
    request: Request,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    missing: Annotated[list[str] | None, Query()] = None,
) -> Response:
    """The columns of a table and their kinds, from its first rows. Nothing is kept.

    The parameters are those of the spec's `read`.
    """
    spec = parse_spec(
        {"read": {"encoding": encoding, "decimal": decimal, "missing": missing or ()}}
    )

    def work(body: Body) -> Response:
        return json_response(preview(body, spec, hub_of(request).limits))

    return await intake_of(request).run(request, work)
