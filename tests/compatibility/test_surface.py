"""Today's public surface has all that each release had, and the comparison can tell."""

import copy
import json
from functools import reduce
from typing import Annotated, Literal

import pytest
import typer
from compatibility import surface
from compatibility.stored import FIRST_RELEASE, RELEASES, fixture
from compatibility.surface import breaks
from fastapi import FastAPI
from pydantic import Field, create_model

SURFACES = {
    release: json.loads(fixture(release, "surface.json").read_text(encoding="utf-8"))
    for release in RELEASES
}
RELEASED = SURFACES[FIRST_RELEASE]
GONE = object()


def test_todays_surface_has_all_that_was_released(server):
    today = surface.take(server)
    for release, taken in SURFACES.items():
        assert breaks(taken, today) == [], release


def edited(path, value):
    """The released surface with one entry set or removed."""
    *parents, last = path.split("|")
    changed = copy.deepcopy(RELEASED)
    holder = reduce(dict.__getitem__, parents, changed)
    if value is GONE:
        del holder[last]
    else:
        holder[last] = value
    return changed


@pytest.mark.parametrize(
    ("path", "value"),
    [
        ("python|load", GONE),
        ("python|Model|methods|merge", GONE),
        ("python|Summary|attributes", ["rows"]),
        ("python|result of Client.job|methods|cancel", GONE),
        ("python|SpecError|bases", ["RowfitError", "Exception", "BaseException"]),
        ("python|estimators.Classifier|parameters|ridge|default", 0.0),
        ("spec defaults|table|default|intercept", False),
        ("spec defaults|table|default|exclude", ["id"]),
        ("spec defaults|solver sgd|default|solver|batch_size", 51),
        ("commands|push", GONE),
        ("scripts", []),
        ("settings|ROWFIT_READ_KEY", GONE),
        ("settings|ROWFIT_PORT|default", 8080),
        ("settings|ROWFIT_LICENCE", {"required": True}),
        ("routes|DELETE /v1/jobs/{id}", GONE),
        ("routes|GET /v1/jobs|operation", "jobs"),
        ("routes|POST /v1/models/{name}/rows|body|text/csv", GONE),
        ("schemas|Receipt", GONE),
        ("answers|rows|fields", ["rows"]),
        ("answers|a bad media type|type", "urn:rowfit:DataError"),
        ("metrics|rowfit_jobs", GONE),
        ("metrics|rowfit_jobs|samples|rowfit_jobs", ["status"]),
    ],
)
def test_a_loss_in_any_part_of_the_surface_is_named(path, value):
    found = breaks(RELEASED, edited(path, value))
    assert found
    assert all(line.startswith(f"/{path.replace('|', '/')}: ") for line in found)


def signature_breaks(changed):
    return breaks(surface.signature(lambda a, b=1, *, c=2, **d: 0), surface.signature(changed))


@pytest.mark.parametrize(
    ("changed", "reason"),
    [
        (lambda a, b=1, **d: 0, "/c: is gone"),
        (lambda a, e=1, *, c=2, **d: 0, "/b: is gone"),
        (lambda a, b=1, *, c=2: 0, "/**: is gone"),
        (lambda a, b=3, *, c=2, **d: 0, "/b/default: was 1, is 3"),
        (lambda a, b=True, *, c=2, **d: 0, "/b/default: was 1, is True"),
        (lambda a, c=2, b=1, **d: 0, "/b/position: was 1, is 2"),
        (lambda a, *, b=1, c=2, **d: 0, "/b/position: is gone"),
        (lambda a, /, b=1, *, c=2, **d: 0, "/a/keyword: is gone"),
        (lambda a, b, *, c=2, **d: 0, "/b: is now required"),
        (lambda a, b=1, *, c=2, e, **d: 0, "/e: is new and required"),
    ],
)
def test_a_signature_that_breaks_a_call_is_caught(changed, reason):
    assert reason in signature_breaks(changed)


@pytest.mark.parametrize(
    "changed",
    [
        lambda a, b=1, e=0, *, c=2, f=0, **d: 0,
        lambda a=0, b=1, *, c=2, **d: 0,
        lambda a, b=1, c=2, **d: 0,
    ],
)
def test_a_signature_may_accept_more(changed):
    assert signature_breaks(changed) == []


def command_line(flag="--level", default=0.95, extra=0, last="a"):
    app = typer.Typer(add_completion=False)

    @app.command()
    def run(
        source: str,
        level: Annotated[float, typer.Option(flag)] = default,
        count: int = typer.Option(extra),
        out: str = typer.Argument(last),
    ): ...

    return surface.commands(app)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"flag": "--confidence"}, "/rowfit/--level: is gone"),
        ({"default": 0.9}, "/rowfit/--level/default: was 0.95, is 0.9"),
        ({"extra": ...}, "/rowfit/--count: is now required"),
        ({"last": ...}, "/rowfit/argument 2: is now required"),
    ],
)
def test_a_changed_command_is_caught(change, reason):
    assert reason in breaks(command_line(), command_line(**change))


def api(request=None, answer=None, limit=100):
    """A service's surface, with some fields of its request or answer changed."""

    def schema(name, fields):
        return create_model(name, **{key: f for key, f in fields.items() if f is not GONE})

    fields = {"loss": (Literal["a", "b"], "a"), "ridge": (float, Field(0, ge=0, le=9))}
    spec = schema("Spec", fields | (request or {}))
    receipt = schema("Receipt", {"rows": (int, ...)} | (answer or {}))
    app = FastAPI()

    @app.post("/rows", response_model=receipt)
    def rows(body: spec, limit: int = limit): ...

    return surface.described(app.openapi())


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        ({"request": {"loss": GONE}}, "Spec/loss: is gone"),
        ({"request": {"loss": (Literal["a", "c"], "a")}}, "values: 'b' is gone"),
        ({"request": {"loss": (Literal["a", "b"], "b")}}, "default: was 'a', is 'b'"),
        ({"request": {"loss": (Literal["a", "b"], ...)}}, "Spec/loss: is now required"),
        ({"request": {"seed": (int, ...)}}, "Spec/seed: is new and required"),
        ({"request": {"ridge": (float, Field(0, ge=0, le=5))}}, "maximum: narrowed"),
        ({"request": {"ridge": (float, Field(0, gt=0, le=9))}}, "exclusiveMinimum: narrowed"),
        ({"request": {"ridge": (int, Field(0, ge=0, le=9))}}, "types/number: is gone"),
        ({"answer": {"rows": GONE, "count": (int, ...)}}, "Receipt/rows: is gone"),
        ({"answer": {"rows": (int, 0)}}, "Receipt/rows/always there: is gone"),
        ({"limit": 10}, "query limit/default: was 100, is 10"),
        ({"limit": ...}, "query limit: is now required"),
    ],
)
def test_a_changed_request_or_answer_is_caught(change, reason):
    assert reason in "\n".join(breaks(api(), api(**change)))


def test_requests_and_answers_may_grow():
    request = {"loss": (Literal["a", "b", "c"], "a"), "ridge": (float | None, 0), "seed": (int, 0)}
    grown = api(request, {"dropped": (int, ...)})
    assert breaks(api(), grown) == []
    assert breaks(grown, api()) != []
