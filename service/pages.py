"""The dashboard and the API browser. Their files all come from installed packages."""

from __future__ import annotations

from functools import cache
from importlib import metadata
from pathlib import Path

from fastapi import APIRouter, Response
from fastapi.responses import FileResponse

from rowfit.core.errors import NotFoundError

router = APIRouter(include_in_schema=False)

_OWN = Path(__file__).with_name("static")
_BORROWED = {
    "d3.js": ("xstatic-d3", "xstatic/pkg/d3/data/d3.js"),
    "swagger-ui-bundle.js": ("fastapi-swagger", "fastapi_swagger/resources/swagger-ui-bundle.js"),
    "swagger-ui.css": ("fastapi-swagger", "fastapi_swagger/resources/swagger-ui.css"),
}
_HEADERS = {
    "Cache-Control": "no-cache",
    # Even if a column's name ever reached the page as markup, it could run and load nothing.
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; "
    "style-src 'self' 'unsafe-inline'; base-uri 'none'; frame-ancestors 'none'",
}


@cache
def _files() -> dict[str, Path]:
    borrowed = {
        name: Path(str(metadata.distribution(package).locate_file(path)))
        for name, (package, path) in _BORROWED.items()
    }
    return borrowed | {path.name: path for path in _OWN.iterdir()}


@router.get("/static/{name}")
def static_file(name: str) -> Response:
    if (path := _files().get(name)) is None:
        raise NotFoundError("there is no such file")
    return FileResponse(path, headers=_HEADERS)


@router.get("/")
def dashboard() -> Response:
    return static_file("index.html")


@router.get("/docs")
def api_browser() -> Response:
    return static_file("docs.html")
