"""Events as applications have them: bare objects, and nested fields by dotted names."""

import json

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import statsmodels.formula.api as smf
from pyarrow import feather, orc

import rowfit
from support.doors import by_every_door
from support.sampling import mostly_slow


def events(count=60):
    rng = np.random.default_rng(0)
    for i, (items, age, noise) in enumerate(rng.normal(size=(count, 3)).tolist()):
        user = {"id": f"u{i}", "tier": ["free", "gold"][i % 2], "home": {"age": age}}
        event = {"spend": items - age + i % 2 + noise, "items": items, "user": user}
        yield event | {"user": None} if i == 7 else event


EVENTS = list(events())
FLAT = pd.json_normalize(EVENTS).drop(columns="user").dropna()
FITTED = smf.ols("spend ~ items + Q('user.home.age') + Q('user.tier')", FLAT).fit()
TERMS = ["intercept", "user.tier[gold]", "items", "user.home.age"]
EXPECTED = dict(zip(TERMS, FITTED.params, strict=True))
SPECS = [
    {"formula": "spend ~ items + user.tier + user.home.age"},
    {"target": "spend", "features": ["items", "user.tier", "user.home.age"]},
    {"target": "spend", "exclude": ["user.id"]},
    {"formula": "spend ~ . - user.id"},
]
WRITERS = {
    "ndjson": lambda path: path.write_text("\n".join(map(json.dumps, EVENTS))),
    "json": lambda path: path.write_text(json.dumps(EVENTS)),
    "parquet": lambda path: pq.write_table(pa.Table.from_pylist(EVENTS), path, row_group_size=25),
    "arrow": lambda path: feather.write_feather(pa.Table.from_pylist(EVENTS), path),
    "orc": lambda path: orc.write_table(pa.Table.from_pylist(EVENTS), path),
}
IN_HAND = {
    "records": lambda: EVENTS,
    "arrow": lambda: pa.Table.from_pylist(EVENTS),
    "stream": lambda: pa.Table.from_pylist(EVENTS).to_reader(),
    "polars": lambda: pl.DataFrame(EVENTS),
    "lazy": lambda: pl.DataFrame(EVENTS).lazy(),
}


def assert_fitted(estimate):
    assert dict(zip(estimate.names, estimate.coefficients, strict=True)) == pytest.approx(EXPECTED)
    assert (estimate.rows, estimate.rows_dropped) == (59, 1)


@pytest.mark.parametrize("spec", mostly_slow(SPECS, 4), ids=str)
@pytest.mark.parametrize("suffix", WRITERS)
def test_nested_fields_of_a_file_are_columns_by_every_door(server, tmp_path, suffix, spec):
    WRITERS[suffix](path := tmp_path / f"events.{suffix}")
    assert_fitted(by_every_door(server, path, **spec))


@pytest.mark.parametrize("spec", SPECS, ids=str)
@pytest.mark.parametrize("kind", IN_HAND)
def test_nested_fields_of_rows_in_hand_are_columns(kind, spec):
    model = rowfit.fit(IN_HAND[kind](), **spec)
    assert_fitted(model.estimate())
    np.testing.assert_allclose(np.delete(model.predict(IN_HAND[kind]()), 7), FITTED.fittedvalues)


@pytest.mark.parametrize("spec", mostly_slow(SPECS, 2), ids=str)
def test_bare_events_one_at_a_time_give_the_batch_answer(server, create, spec):
    path, local = create(**spec), rowfit.Model(**spec)
    receipts = [server.http.post(f"{path}/rows", json=event).json() for event in EVENTS]
    for event in EVENTS:
        local.update(event)
    assert_fitted(local.estimate())
    served = server.estimate(path)
    assert dict(zip(served["names"], served["coefficients"], strict=True)) == pytest.approx(
        EXPECTED
    )
    assert receipts[7]["dropped_by_column"] == {"user.tier": 1, "user.home.age": 1}
    assert ["dropped_by_column" in receipt for receipt in receipts].count(True) == 1
    asked = {"items": EVENTS[0]["items"], "user": EVENTS[0]["user"]}
    found = server.http.post(f"{path}/predict", json=asked).json()["predictions"]
    assert [*found, *local.predict(asked)] == pytest.approx([FITTED.fittedvalues[0]] * 2)


def test_the_client_adds_up_the_gaps_of_its_requests(server):
    with rowfit.Client(server.url) as client:
        total = client.create("gaps-by-column", **SPECS[0]).update(iter([EVENTS, EVENTS]))
    assert total["dropped_by_column"] == {"user.tier": 2, "user.home.age": 2}


@pytest.mark.parametrize("kind", ["records", "arrow"])
def test_an_object_that_is_named_stays_whole_but_for_members_that_are_named(kind):
    for spec in ({"target": "spend", "exclude": ["user"]}, {"formula": "spend ~ . - user"}):
        assert rowfit.fit(IN_HAND[kind](), **spec).estimate().names == ["intercept", "items"]
    found = rowfit.fit(IN_HAND[kind](), target="spend", exclude=["user"], absorb=["user.tier"])
    expected = smf.ols("spend ~ items + Q('user.tier')", FLAT).fit().params["items"]
    assert found.estimate().coefficients == pytest.approx([expected])
    with pytest.raises(rowfit.DataError, match=r'"user".*values of type (dict|struct)'):
        rowfit.fit(IN_HAND[kind](), formula="spend ~ user")


def test_dotted_keys_and_nested_fields_are_one_column():
    mixed = [*EVENTS[:30], *FLAT.loc[30:].to_dict("records")]
    mixed[-1] |= {"user": {"tier": "ignored", "home": {"age": 1e9}}}
    assert_fitted(rowfit.fit(mixed, **SPECS[0]).estimate())


def test_an_object_among_numbers_is_a_bad_cell_and_no_new_column():
    rows = [{"y": i, "x": {"value": i} if i == 3 else i**2} for i in range(9)]
    with pytest.raises(rowfit.DataError, match='"x", record 3'):
        rowfit.fit(rows, target="y")
    assert rowfit.fit(rows, target="y", max_bad_rows=1).estimate().rows == 8


def test_a_dict_that_holds_itself_is_refused():
    event = {"y": 1.0}
    event["me"] = event
    with pytest.raises(rowfit.DataError, match="values of type dict"):
        rowfit.fit([event], target="y")


@pytest.mark.parametrize(
    ("body", "rows"),
    [
        ({"y": 1, "A": 2, "records": 3, "lines": [{"y": 5}, {"y": 6}]}, 1),
        ({"y": 2, "page": [{"y": 5, "A": 1, "records": 3}] * 2}, 2),
        ({"y": [1, 2, 3], "A": [1, 2, 3], "records": [4, 5, 7]}, None),
        ([{"y": 1, "A": 2, "records": 3}] * 4, 4),
        ({"why": 1}, None),
        ({}, None),
    ],
    ids=str,
)
def test_an_event_is_told_from_a_wrapper_around_rows(server, create, body, rows):
    answer = server.http.post(f"{create(formula='y ~ A + records')}/rows", json=body)
    assert (answer.status_code, answer.json().get("accepted")) == (200 if rows else 422, rows)
