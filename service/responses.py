"""JSON answers, and errors as problem documents (RFC 9457)."""

from __future__ import annotations

import re
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any

import orjson
from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException

from rowfit.core import errors
from rowfit.engine.changes import Answer
from rowfit.engine.spec import explain

PROBLEM = "application/problem+json"

_STATUS: dict[type, int] = {
    errors.ForbiddenError: 403,
    errors.NotFoundError: 404,
    errors.ConflictError: 409,
    errors.LimitError: 413,
    errors.FormatError: 415,
    errors.SpecError: 422,
    errors.DataError: 422,
    errors.SourceError: 422,
    errors.DivergedError: 422,
    errors.BusyError: 429,
}


def json_response(
    document: Any, status: int = 200, headers: Mapping[str, str] | None = None
) -> Response:
    """Arrays become lists, and every number that is not finite becomes null."""
    content = orjson.dumps(document, option=orjson.OPT_SERIALIZE_NUMPY, default=_listed)
    return Response(content, status, headers, "application/json")


def _listed(array: Any) -> Any:
    return array.tolist()  # orjson takes only C-contiguous arrays by itself


def answered(answer: Answer, status: int = 200, **headers: str) -> Response:
    if answer.replayed:
        headers["Idempotent-Replayed"] = "true"
    return json_response(answer.document, status, headers)


def problem(
    status: int, detail: str, kind: str | None = None, headers: Mapping[str, str] | None = None
) -> Response:
    document = {
        "type": "about:blank" if kind is None else f"urn:rowfit:{kind}",
        "title": HTTPStatus(status).phrase,
        "status": status,
        "detail": detail.encode(errors="replace").decode(),
    }
    return Response(orjson.dumps(document), status, headers, PROBLEM)


def translate_errors(app: FastAPI) -> None:
    @app.exception_handler(errors.RowfitError)
    async def ours(_: Request, error: errors.RowfitError) -> Response:
        status = _STATUS.get(type(error), 500)
        headers = {"Retry-After": "1"} if status == 429 else None
        return problem(status, str(error), type(error).__name__, headers)

    @app.exception_handler(RequestValidationError)
    async def parameters(_: Request, error: RequestValidationError) -> Response:
        return problem(422, explain(error.errors()), errors.SpecError.__name__)

    @app.exception_handler(HTTPException)
    async def routing(request: Request, error: HTTPException) -> Response:
        detail, path = error.detail, request.scope["path"]
        if error.status_code in (404, 405):
            detail = f"there is no route {request.method} {path[:200]}; /docs lists them"
            if request.method == "POST" and re.fullmatch("/v1/models(/[^/]*)?", path):
                detail += ". Create a model with PUT /v1/models/NAME, and post to its /rows"
        return problem(error.status_code, detail, headers=error.headers)
