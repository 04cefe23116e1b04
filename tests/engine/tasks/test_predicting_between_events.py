"""A prediction between two events comes from all the rows before it, whether or not they wait."""

import random

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rowfit
from support.events import SPECS, good_event, history

MORE_SPECS = [
    {"formula": "y ~ x + town", "ridge": 30, "weight": "size"},
    {"formula": "y ~ x + town", "offset": "z"},
    {"formula": "y ~ x + I(2*x) + town"},
    {"formula": "won ~ x + town"},
    {"formula": "town ~ x + z"},
]


def outcome(rng):
    return {"y": rng.gauss(0, 3), "count": rng.randrange(5), "won": rng.random() < 0.4}


@pytest.mark.slow
@pytest.mark.parametrize("spec", [*SPECS, *MORE_SPECS], ids=str)
def test_it_equals_that_of_a_model_which_is_solved_each_time(spec):
    rng = random.Random(0)
    model, solved = (rowfit.Model(**spec).update(history()) for _ in range(2))
    for _ in range(80):
        events = [good_event(rng) | outcome(rng) for _ in range(rng.choice([1, 1, 1, 3, 20]))]
        if rng.random() < 0.1 and "on_missing" not in spec:
            events[0]["x"] = None
        asked = good_event(rng)
        found = model.update(events).predict(asked)
        expected = solved.update(events).predict(pd.json_normalize(asked))
        if expected.dtype.kind == "f":
            np.testing.assert_allclose(found, expected, rtol=1e-9, atol=1e-9)
        else:
            assert found.tolist() == expected.tolist()


@pytest.mark.parametrize("wild", [1, 1e7])
def test_it_equals_statsmodels_on_timestamps_and_after_a_wild_row(wild):
    rng, rows = np.random.default_rng(0), 840
    frame = pd.DataFrame({"x": rng.normal(size=rows), "since": 60.0 * np.arange(rows)})
    frame = frame.assign(shop=rng.choice(list("abc"), rows), w=rng.uniform(0.5, 2, rows))
    frame.loc[810, "x"] *= wild
    frame["y"] = frame.x + frame.since / 1e4 + rng.normal(size=rows)
    events = frame.assign(at=frame.since + 1.7e9).to_dict("records")
    model = rowfit.Model(formula="y ~ x + at + shop", weight="w").update(events[:800])
    found = [model.update(events[i - 1]).predict(events[i])[0] for i in range(801, rows)]
    for i in (805, 812, rows - 1):
        fitted = smf.wls("y ~ x + since + shop", frame[:i], weights=frame.w[:i]).fit()
        assert found[i - 801] == pytest.approx(fitted.predict(frame[i : i + 1]).item(), abs=1e-8)
    assert len(model.history()) < 8  # a point for each solve
