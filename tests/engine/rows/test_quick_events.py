"""The quick path for events agrees with the general reader, in each answer and each error."""

import json
import random
from functools import cache

import numpy as np
import pytest

import rowfit
from rowfit.engine.results import prediction
from support.sampling import mostly_slow

GOOD = {
    "x": [0.5, 1.25, 2, 3.5, 7],
    "z": [-1.5, 0.0, 0.25, 4],
    "paid": [True, False],
    "size": [1.0, 2.5, 10],
    "town": ["York", "Leeds", "Zürich", "NA", "a b"],
    "shop": [1, 2, 30],
    "zip": ["007", "7", "1.50", "1.5"],
}
ODD = [
    *(None, float("nan"), float("inf"), 1e200, -1e149, 2**53 + 1, 10**30, -1, 0, 1, 2.0, 30, 7),
    *(True, "", " York ", "york", "Hull", "NA", "N/A", "2", "2.0", "1,5", "true", "5%", "07"),
    *([1], {"a": 1}, [{"x": 1, "z": 2, "town": "York"}]),
]
SPECS = [
    {"target": "y", "features": ["x", "z", "paid", "town", "shop"], "categorical": ["shop"]},
    {"target": "y", "features": ["town", "zip", "x"], "intercept": False, "on_missing": "reject"},
    {"formula": "y ~ (x + z)*town + x:z + C(shop):zip", "reference": {"town": "York"}},
    {"formula": 'y ~ log(x) + poly(z, 2, raw=TRUE) + I(town == "York") + i(shop, x, ref=2)'},
    {"formula": "y ~ bs(x, knots=[0, 3, 8]):paid + user.tier + user.age", "weight": "size"},
    {"formula": "count ~ x + town", "loss": "poisson", "offset": "log(size)"},
    {"formula": "won ~ x + zip", "loss": "logistic", "offset": "z"},
    {"formula": "town ~ x + C(shop)", "loss": "multinomial"},
    {"target": ["y", "count"], "features": ["x", "town"], "covariance": "hc1"},
    {"formula": "y ~ town | x ~ size + zip"},
    {"formula": "y ~ x + I(2*x) + town", "solver": {"gamma2": 1.0}},
]


def good_event(rng):
    user = {"tier": rng.choice(["free", "gold"]), "age": rng.randrange(18, 80)}
    return {name: rng.choice(values) for name, values in GOOD.items()} | {"user": user}


def any_event(rng):
    event, name, fault = good_event(rng), rng.choice([*GOOD, "user"]), rng.randrange(12)
    if fault < 4:
        event[name] = rng.choice(ODD)
    elif fault == 4:
        del event[name]
    elif fault == 5:
        event[rng.choice([name.upper(), f" {name}", "", "A", "records", "more"])] = rng.choice(ODD)
    elif fault == 6:
        event[name.title()] = event.pop(name)
    return dict(rng.sample(list(event.items()), len(event)))


def any_request(rng):
    count = rng.choice([0, 0, 1, 2, 3])
    return [any_event(rng) for _ in range(count)] if count else any_event(rng)


@cache
def history():
    rng = random.Random(0)
    events = [good_event(rng) for _ in range(400)]
    targets = ({"y": rng.gauss(e["x"]), "count": rng.randrange(5)} for e in events)
    return [e | t | {"won": rng.random() < 0.4} for e, t in zip(events, targets, strict=True)]


def outcome(model, given, level, unseen):
    try:
        return model._predicted(given, None, unseen, level)
    except rowfit.RowfitError as error:
        return repr(error)


def assert_alike(found, expected, given):
    if isinstance(expected, str) or isinstance(found, str):
        assert found == expected, given
        return
    assert list(found) == list(expected), given
    for name, values in expected.items():
        own, values = np.asarray(found[name]), np.asarray(values)
        assert (own.dtype, own.shape) == (values.dtype, values.shape), given
        if values.dtype.kind == "f":
            np.testing.assert_allclose(own, values, 1e-11, 1e-11, err_msg=str(given))
        else:
            assert own.tolist() == values.tolist(), given


@pytest.mark.parametrize("requests", [40, pytest.param(500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_predictions_do_not_depend_on_the_path(spec, requests, monkeypatch):
    model, rng, quick = rowfit.fit(history(), **spec), random.Random(requests), 0
    for _ in range(requests):
        given, level = any_request(rng), rng.choice([None, None, 0.9])
        asked = (model, given, level, rng.choice(["error", "blank", "reference"]))
        quick += prediction.predict_events(model._model, given) is not None
        found = outcome(*asked)
        with monkeypatch.context() as general:
            general.setattr(prediction, "predict_events", lambda *_: None)
            assert_alike(found, outcome(*asked), given)
    assert requests / 5 < quick < requests


@pytest.mark.parametrize("spec", mostly_slow(SPECS, 11), ids=str)
def test_a_served_answer_does_not_depend_on_the_path(server, create, spec):
    path, rng = create(**spec), random.Random(1)
    server.http.post(f"{path}/rows", json=history()).raise_for_status()
    for _ in range(60):
        given = any_request(rng)
        body = json.dumps({"records": given} if rng.random() < 0.2 else given)
        query = rng.choice(["", "", "?interval=0.9", "?unseen=blank"])
        answers = [  # a long body goes to the general reader
            server.http.post(f"{path}/predict{query}", content=body + padding).json()
            for padding in ("", " " * 40_000)
        ]
        assert_alike(*(answer.get("detail", answer) for answer in answers), body)


def test_a_served_prediction_follows_each_post(server, create):
    path = create(formula="y ~ x + town")
    for town, y in (("a", 1), ("a", 3), ("b", 10), ("A", 20)):
        server.http.post(f"{path}/rows", json={"x": 0, "town": town, "y": y})
        for _ in range(2):
            answer = server.http.post(f"{path}/predict", json={"x": 0, "town": town}).json()
            assert answer == {"predictions": [pytest.approx(2 if y == 3 else y)]}
