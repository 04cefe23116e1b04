"""The dashboard and the API browser. Their files all come from installed packages."""

from __future__ import annotations

from functools import cache
from importlib import metadata
from pathlib import Path

from fastapi import APIRouter, Request, Response
from fastapi.responses import FileResponse

from rowfit.core.errors import NotFoundError

router = APIRouter(include_in_schema=False)

_OWN = Path(__file__).with_name("static")
_BORROWED = {
    "plotly.js": ("plotly", "plotly/package_data/plotly.min.js"),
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
def static_file(request: Request, name: str) -> Response:
    if (path := _files().get(name)) is None:
        raise NotFoundError("there is no such file")
    response = FileResponse(path, headers=_HEADERS, stat_result=path.stat())
    if request.headers.get("if-none-match") == (tag := response.headers["etag"]):
        return Response(status_code=304, headers=_HEADERS | {"ETag": tag})
    return response


@router.get("/")
def dashboard(request: Request) -> Response:
    return static_file(request, "index.html")


@router.get("/docs")
def api_browser(request: Request) -> Response:
    return static_file(request, "docs.html")
