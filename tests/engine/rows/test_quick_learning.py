"""Rows learned by the quick path give the model and the errors that the general reader gives."""

import copy
import json
import pickle
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf

import rowfit
from rowfit.engine.admission import admit_any
from rowfit.engine.rows.encode import encode
from rowfit.engine.rows.plans import plain_encoder
from rowfit.engine.rows.reading import Reading
from rowfit.engine.server.changes import learned
from rowfit.engine.tasks.local import open_rows
from support.events import GOOD, SPECS, TARGETS, any_request, history
from support.sampling import mostly_slow

COLUMNS = GOOD | TARGETS


def generally_encoded(model, given):
    spec, schema = model._model.spec, model._model.schema
    (raw,) = open_rows(given, Reading(spec, schema), model._limits).batches()
    return encode(spec, schema, raw)


@pytest.mark.parametrize("requests", [60, pytest.param(1500, marks=pytest.mark.slow)])
@pytest.mark.parametrize("spec", SPECS, ids=str)
def test_plain_events_are_encoded_as_the_general_reader_does(spec, requests):
    model, rng, taken = rowfit.Model(**spec).update(history()), random.Random(requests), 0
    known = model._model
    encoder = plain_encoder(known.spec, known.schema)
    for _ in range(requests):
        if (plain := encoder.rows_of(given := any_request(rng, COLUMNS))) is None:
            continue
        taken += 1
        quick, general = encoder.batch_of(plain).trimmed(), generally_encoded(model, given)
        assert known.report + quick.report == known.report + general.report, given
        assert len(quick) == len(general), given
        if len(general):
            assert known.spec.union(known.schema, general.schema) == known.schema, given
            assert quick.schema.features == general.schema.features, given
            assert quick.schema.classes == general.schema.classes, given
            assert quick.content.codes.tolist() == general.content.codes.tolist(), given
            for ours, theirs in zip(arrays_of(quick), arrays_of(general), strict=True):
                np.testing.assert_allclose(ours, theirs, 1e-15, 0, err_msg=str(given))
    assert requests / 5 < taken < requests


def arrays_of(encoded):
    values = encoded.content.values
    return (
        values.A,
        values.b,
        *([] if values.weights is None else [values.weights]),
        *values.sides.values(),
    )


@pytest.mark.parametrize("spec", mostly_slow(SPECS, len(SPECS)), ids=str)
def test_receipts_and_errors_do_not_depend_on_the_path(server, create, spec):
    paths, rng = [create(**spec), create(**spec)], random.Random(2)
    for path in paths:
        server.http.post(f"{path}/rows", json=history()).raise_for_status()
    for _ in range(40):
        body = json.dumps(any_request(rng, COLUMNS), default=str)
        quick, general = (  # a long body goes to the general reader
            server.http.post(f"{path}/rows", content=body + padding).json()
            for path, padding in zip(paths, ("", " " * 300_000), strict=True)
        )
        traces = [answer.pop("covariance_trace", None) or 0 for answer in (quick, general)]
        assert traces[0] == pytest.approx(traces[1], 1e-9), body
        assert quick == general, body


def visits(count, seed=0):
    rng = np.random.default_rng(seed)
    table = pd.DataFrame({"x": rng.uniform(1, 9, count), "town": rng.choice([*"abc"], count)})
    table["w"] = rng.uniform(0.5, 2, count)
    return table.assign(y=np.log(table.x) + (table.town == "b") + rng.normal(size=count))


@pytest.mark.parametrize("covariance", ["classical", "hc1"])
def test_single_events_give_the_batch_answer(covariance):
    table = visits(700)
    table.loc[100::50, "x"] = np.nan
    model = rowfit.Model(formula="y ~ town + log(x)", weight="w", covariance=covariance)
    for event in table.to_dict("records"):
        model.update(event)
    kind = {"classical": "nonrobust", "hc1": "HC1"}[covariance]
    expected = smf.wls("y ~ town + np.log(x)", table, weights=table.w).fit(cov_type=kind)
    found = model.estimate()
    assert (found.rows, found.rows_dropped) == (688, 12)
    np.testing.assert_allclose(found.coefficients, expected.params, 1e-11)
    np.testing.assert_allclose(found.standard_errors, expected.bse, 1e-9)
    assert len(model.history()) < 100


def warmed(**spec):
    """A model of 1,001 rows, beside which the next ones wait."""
    events = visits(1001).to_dict("records")
    return rowfit.Model(**{"target": "y"} | spec).update(events[1:]).update(events[0])


EVENT = {"x": 2.0, "town": "a", "w": 1.0, "y": 1.0}


def saved_and_loaded(model, folder):
    model.save(folder / "m.zip")
    return rowfit.load(folder / "m.zip")


@pytest.mark.parametrize(
    "through",
    [
        lambda model, _: copy.copy(model),
        lambda model, _: pickle.loads(pickle.dumps(model)),
        lambda model, _: rowfit.Model(target="y").merge(model),
        lambda model, _: model.without("w"),
        saved_and_loaded,
    ],
)
def test_every_use_of_a_model_includes_its_waiting_rows(through, tmp_path):
    model = warmed().update(EVENT).update(EVENT | {"y": None})
    assert len(model._learner._stage.rows) == 1
    found = through(model, tmp_path).estimate()
    assert (found.rows, found.rows_dropped) == (1002, 1)


def test_a_refused_event_leaves_the_waiting_ones_and_adds_none():
    model = warmed().update(EVENT)
    with pytest.raises(rowfit.DataError, match='"x", record 1'):
        model.update([EVENT, EVENT | {"x": "many"}])
    assert model.estimate().rows == 1002


def test_waiting_rows_are_copies_of_the_callers():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(300, 3)), rng.normal(size=300)
    model, row, target = rowfit.Model(), np.empty((1, 3)), np.empty(1)
    for i in range(len(A)):
        row[:], target[:] = A[i], b[i]
        model.update(row, target)
    assert model._learner._stage.rows
    np.testing.assert_allclose(model.estimate().coefficients, np.linalg.lstsq(A, b)[0], 1e-11)


def test_no_rows_wait_for_a_solver_that_could_refuse_them():
    model = warmed(solver={"name": "sgd"}).update(EVENT)
    assert not model._learner._stage.rows


def test_a_wild_event_among_waiting_ones_stops_convergence():
    model = rowfit.Model(target="y", stop={"scaled_error": 0.2})
    for event in visits(1500).to_dict("records"):
        model.update(event)
    assert model.estimate().converged
    for event in [EVENT, EVENT | {"y": 1e4}, *[EVENT] * 50]:
        model.update(event)
    assert not model.estimate().converged


def test_threads_that_learn_and_read_lose_no_row():
    model, events = warmed(), visits(2000, 1).to_dict("records")

    def work(start):
        for i, event in enumerate(events[start::4]):
            model.update(event)
            if i % 100 == start:
                assert model.estimate().rows > 1001 + i

    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, range(4)))
    expected = rowfit.fit(pd.concat([visits(1001), visits(2000, 1)]), target="y").estimate()
    assert model.estimate().rows == 3001
    np.testing.assert_allclose(model.estimate().coefficients, expected.coefficients, 1e-10)


def test_rows_encoded_before_a_rollback_bring_back_no_level():
    earlier = warmed()._model
    later = warmed().update(EVENT | {"town": "z"})._model
    encoder = plain_encoder(later.spec, later.schema)
    outcome = learned(earlier, [encoder.batch_of(encoder.rows_of(EVENT))], admit_any)
    assert outcome.model.names() == earlier.names()


def test_each_matrix_of_several_rows_makes_a_point_of_the_history():
    A = np.random.default_rng(0).normal(size=(1006, 2))
    b = A.sum(axis=1)
    model = rowfit.Model().update(A[:1000], b[:1000])
    for start in (1000, 1002, 1004):
        model.update(A[start : start + 2], b[start : start + 2])
    assert [point["rows"] for point in model.history()] == [1000, 1002, 1004, 1006]
