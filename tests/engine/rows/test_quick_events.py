"""The quick path for events agrees with the general reader, in each answer and each error."""

import json
import random

import numpy as np
import pytest

import rowfit
from rowfit.engine.results import prediction
from support.events import SPECS, any_request, history
from support.sampling import mostly_slow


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
@pytest.mark.parametrize("spec", mostly_slow(SPECS, 3), ids=str)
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


@pytest.mark.parametrize("spec", mostly_slow(SPECS, len(SPECS)), ids=str)
def test_a_served_answer_does_not_depend_on_the_path(server, create, spec):
    path, rng = create(**spec), random.Random(1)
    server.http.post(f"{path}/rows", json=history()).raise_for_status()
    for _ in range(60):
        given = any_request(rng)
        body = json.dumps({"records": given} if rng.random() < 0.2 else given, default=str)
        query = rng.choice(["", "", "?interval=0.9", "?unseen=blank"])
        answers = [  # a long body goes to the general reader
            server.http.post(f"{path}/predict{query}", content=body + padding).json()
            for padding in ("", " " * 300_000)
        ]
        assert_alike(*(answer.get("detail", answer) for answer in answers), body)


def test_a_served_prediction_follows_each_post(server, create):
    path = create(formula="y ~ x + town")
    for town, y in (("a", 1), ("a", 3), ("b", 10), ("A", 20)):
        server.http.post(f"{path}/rows", json={"x": 0, "town": town, "y": y})
        for _ in range(2):
            answer = server.http.post(f"{path}/predict", json={"x": 0, "town": town}).json()
            assert answer == {"predictions": [pytest.approx(2 if y == 3 else y)]}
