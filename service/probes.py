"""Liveness, which needs only the event loop; readiness; and metrics."""

from __future__ import annotations

from fastapi import APIRouter, Request, Response
from fastapi.responses import PlainTextResponse
from prometheus_client import CONTENT_TYPE_LATEST, generate_latest

from rowfit.service import schemas
from rowfit.service.intake import hub_of
from rowfit.service.responses import json_response, problem

router = APIRouter(tags=["operations"])


@router.get("/healthz", response_model=schemas.Status)
async def alive() -> Response:
    return json_response({"status": "ok"})


@router.get("/readyz", response_model=schemas.Status)
def ready(request: Request) -> Response:
    """503 while the data folder cannot be written or the dask scheduler cannot be reached."""
    troubles = hub_of(request).troubles()
    return problem(503, "; ".join(troubles)) if troubles else json_response({"status": "ok"})


@router.get("/metrics", response_class=PlainTextResponse)
def metrics(request: Request) -> Response:
    """For Prometheus. The read-only key is enough."""
    return Response(
        generate_latest(request.app.state.metrics.registry), media_type=CONTENT_TYPE_LATEST
    )
