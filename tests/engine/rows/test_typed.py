"""A typed column has its own nulls, labels and order."""

import datetime as dt
import pickle

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf

import rowfit
from rowfit.engine.tasks.convert import convert
from support.command import run
from support.doors import assert_warns, by_every_door
from support.files import arrow_bytes
from support.tables import houses

HOUSES = houses(120)
TOWNS = HOUSES.town.astype("category").cat.codes


def coefficients(estimate):
    return dict(zip(estimate.names, estimate.coefficients, strict=True))


def as_parquet(frame, folder):
    frame.to_parquet(folder / "t.parquet")
    return folder / "t.parquet"


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["category", "str"])
@pytest.mark.parametrize("codes", [["3.1", "3.10", "3.2", "3.9"], ["007", "012", "120", "7"]])
def test_text_codes_stay_apart_and_are_no_numbers(server, tmp_path, codes, kind):
    frame = HOUSES.assign(town=pd.Series(np.array(codes)[TOWNS], dtype=kind))
    expected = smf.ols("price ~ area + town + kind", HOUSES).fit().fittedvalues
    assert len(by_every_door(server, as_parquet(frame, tmp_path), target="price").names) == 6
    model = rowfit.Model(target="price").update(frame[:60])
    for start in range(60, 120, 2):
        model.update(frame[start : start + 2].to_dict("records"))
    frame.to_csv(tmp_path / "t.csv", index=False)
    for rows in (frame, tmp_path / "t.csv"):
        np.testing.assert_allclose(model.predict(rows), expected)


def test_text_without_types_merges_two_spellings_with_a_warning(tmp_path):
    (tmp_path / "t.csv").write_text("v,y\n3.1,1\n3.10,2\n3.2,4\n3.2,3\n")
    found = rowfit.fit(tmp_path / "t.csv", target="y", categorical=["v"]).estimate()
    assert_warns(found, '"3.1" and "3.10"')


def test_levels_that_began_as_untyped_numerals_take_in_typed_ones(tmp_path):
    frame = HOUSES.assign(town=np.array(["0.50", "1.50", "2.50", "3"])[TOWNS])
    frame.to_csv(tmp_path / "t.csv", index=False)
    model = rowfit.fit(tmp_path / "t.csv", target="price", categorical=["town"])
    assert model.estimate().names == model.update(frame).estimate().names


@pytest.mark.parametrize("values", [["12.5", "12.50", "13"], ["01", "02", "10"]])
def test_a_target_of_numerals_is_a_number(values):
    found = rowfit.fit({"y": values * 4}, target="y").estimate()
    assert found.coefficients == pytest.approx([np.mean(list(map(float, values)))])


def test_one_is_one_level_in_any_type():
    model = rowfit.Model(target="y", categorical=["v"])
    for value in (1, 1.0, "1", "1.0", 2):
        model.update([{"v": value, "y": 1}])
    assert model.estimate().names == ["intercept", "v[2]"]


@pytest.mark.slow
@pytest.mark.parametrize("labels", [[False, True], ["0", "1"], [0, 1], ["false", "true"]])
def test_labels_come_back_in_their_own_type(server, tmp_path, labels):
    frame = HOUSES[["area"]].assign(y=[labels[bool(i % 3)] for i in range(120)])
    spec, path = {"target": "y", "loss": "logistic"}, as_parquet(frame, tmp_path)
    assert repr(by_every_door(server, path, target="y", categorical=["y"]).classes) == repr(labels)
    convert(str(path), tmp_path / "t.zarr", None, None, {"categorical": ["y"]}, lambda *_: None)
    with rowfit.Client(server.url) as client:
        remote = client.create(f"labels-{tmp_path.name}", **spec)
        remote.update(frame)
        stored = pickle.loads(pickle.dumps(rowfit.fit(frame.to_dict("records"), **spec)))
        converted = rowfit.fit(tmp_path / "t.zarr", **spec)
        for model in (rowfit.fit(frame, **spec), stored, remote, converted):
            assert repr(model.estimate().classes) == repr(labels)
            assert repr(model.predict(frame[:1]).tolist()) == repr(labels[1:])


def test_boolean_labels_of_a_matrix_come_back_so(server):
    A, b = HOUSES[["area"]].to_numpy(), np.arange(120) % 3 > 0
    with rowfit.Client(server.url) as client:
        (remote := client.create("boolean-matrix", loss="logistic")).update(A, b)
        for model in (rowfit.fit((A, b), loss="logistic"), remote):
            assert model.predict(A).dtype == np.bool_


def test_the_first_clients_labels_are_still_numbers(server, create):
    labels = pa.DictionaryArray.from_arrays(pa.array([0, 1, 1], pa.int32()), ["0", "1"])
    body, model = arrow_bytes(pa.table({"x": [1.0, 2, 0], "y": labels})), create(target="y")
    headers = {"Content-Type": "application/vnd.apache.arrow.stream"}
    server.http.post(f"{model}/rows", content=body, headers=headers).raise_for_status()
    assert server.estimate(model)["classes"] == [0, 1]


@pytest.mark.parametrize("spec", [{}, {"covariance": "hc1"}, {"intercept": False}])
@pytest.mark.slow
def test_a_chosen_reference_gives_statsmodels_answer_however_late_it_comes(spec):
    formula = "price ~ area + kind + C(town, Treatment('York'))"
    expected = smf.ols(formula + " - 1" * ("intercept" in spec), HOUSES).fit(
        cov_type="HC1" if "covariance" in spec else "nonrobust"
    )
    frame = HOUSES[["area", "kind", "town", "price"]].sort_values("town")
    chosen = {"target": "price", "reference": {"TOWN": "York"}, **spec}
    late = rowfit.Model(**chosen).update(frame[:50])
    assert_warns(late.estimate(), 'reference level "York"', '"Bath" stands in')
    other = rowfit.fit(frame[50:], target="price", reference={"town": "Leeds"}, **spec)
    merged = rowfit.Model(**chosen).update(frame[:50]).merge(other)
    for model in (rowfit.fit(frame, **chosen), late.update(frame[50:]), merged):
        found = pickle.loads(pickle.dumps(model)).estimate()
        assert found.references["town"] == "York"
        for town in ("Bath", "Hull", "Leeds"):
            term, j = f"C(town, Treatment('York'))[T.{town}]", found.names.index(f"town[{town}]")
            assert found.coefficients[j] == pytest.approx(expected.params[term])
            assert found.standard_errors[j] == pytest.approx(expected.bse[term])
        np.testing.assert_allclose(model.predict(HOUSES), expected.fittedvalues)


@pytest.mark.slow
def test_the_reference_is_chosen_and_shown_by_every_door(server, tmp_path):
    path = as_parquet(HOUSES.assign(kind=TOWNS % 3), tmp_path)
    found = by_every_door(server, path, target="price", reference={"kind": 2.0})
    assert found.references == {"town": "Bath", "kind": "2"}
    shown = run(f"fit {path} --target price --reference town=Hull --reference kind=1")
    assert "reference levels: town = Hull, kind = 1" in shown
    with pytest.raises(rowfit.DataError, match='reference lists "size"'):
        rowfit.fit(path, target="price", reference={"size": "big"})


def test_a_categoricals_own_first_level_is_named_unless_one_is_chosen(server, tmp_path):
    order = ["York", "Leeds", "Hull", "Bath"]
    frame = HOUSES.assign(town=pd.Categorical(HOUSES.town, order))
    enum = pl.from_pandas(HOUSES).cast({"town": pl.Enum(order), "kind": pl.Categorical})
    for found in (
        by_every_door(server, as_parquet(frame, tmp_path), target="price"),
        *(rowfit.fit(rows, target="price").estimate() for rows in (frame, enum)),
    ):
        assert found.references["town"] == "Bath"
        assert_warns(found, '"town"', '"York"', "reference")
    assert_warns(rowfit.fit(frame, target="price", reference={"town": "Bath"}).estimate())


@pytest.mark.slow
def test_intervals_and_periods_are_levels(tmp_path):
    months = pd.period_range("2020-01", periods=4, freq="M")[TOWNS]
    frame = HOUSES.assign(area=pd.cut(HOUSES.area, [0, 80, 200]), town=months)
    expected = rowfit.fit(frame.astype({"area": str, "town": str}), target="price").estimate()
    assert expected.names[1:3] == ["area[(80, 200]]", "town[2020-02]"]
    plain = frame.astype({"area": "interval"})
    arrow = pa.Table.from_pandas(frame)
    for rows in (frame, plain, arrow, as_parquet(plain, tmp_path), frame.to_dict("records")):
        found = rowfit.fit(rows, target="price").estimate()
        assert coefficients(found) == pytest.approx(coefficients(expected))
    assert "town[2020-02]" in run(f"fit {tmp_path}/t.parquet --target price")


@pytest.mark.slow
def test_durations_are_seconds(server, tmp_path):
    frame = HOUSES.assign(area=pd.to_timedelta(HOUSES.area, unit="h"))
    expected = rowfit.fit(HOUSES.assign(area=HOUSES.area * 3600), target="price").estimate()
    frame.to_csv(tmp_path / "t.csv", index=False)
    objects = frame.to_dict("list") | {"area": [dt.timedelta(hours=h) for h in HOUSES.area]}
    for found in (
        by_every_door(server, as_parquet(frame, tmp_path), target="price"),
        by_every_door(server, tmp_path / "t.csv", target="price"),
        *(
            rowfit.fit(rows, target="price").estimate()
            for rows in (frame, objects, duckdb.from_df(frame))
        ),
    ):
        assert found.units == {"area": "seconds"}
        assert found.coefficients == pytest.approx(expected.coefficients)


@pytest.mark.parametrize(("step", "zone"), [("D", None), ("h", None), ("h", "Asia/Tokyo")])
@pytest.mark.slow
def test_many_dates_are_a_trend_in_days_in_any_format(server, tmp_path, step, zone):
    times = pd.Series(pd.date_range("2021-01-01", periods=120, freq=step, tz=zone))
    days = (times - pd.Timestamp(0, tz=zone and "UTC")) / pd.Timedelta("1D")
    frame = HOUSES.assign(when=times)
    expected = smf.ols("price ~ area + town + kind + days", HOUSES.assign(days=days)).fit("qr")
    frame.to_csv(tmp_path / "t.csv", index=False)
    for path in (as_parquet(frame, tmp_path), tmp_path / "t.csv"):
        found = by_every_door(server, path, target="price")
        assert coefficients(found)["when"] == pytest.approx(expected.params["days"])
        assert_warns(found, '"when" holds dates', "trend")
    model = rowfit.fit(frame, target="price")
    assert model.predict(frame[:1].astype({"when": str})) == pytest.approx(
        expected.fittedvalues[:1]
    )
    with pytest.raises(rowfit.DataError, match='"when" has held dates, but now bare numbers'):
        model.predict(frame.assign(when=1.6e12))


def test_a_few_dates_are_levels_unless_listed_under_numeric():
    frame = HOUSES.assign(town=pd.to_datetime(TOWNS * 7, unit="D"))
    assert "town[1970-01-08]" in rowfit.fit(frame, target="price").estimate().names
    found = rowfit.fit(frame, target="price", numeric=["town"]).estimate()
    expected = rowfit.fit(HOUSES.assign(town=TOWNS * 7), target="price").estimate()
    assert found.coefficients == pytest.approx(expected.coefficients)
    assert_warns(found)
    with pytest.raises(rowfit.DataError, match="year first"):
        rowfit.fit(HOUSES.assign(town="01/02/2024"), target="price", numeric=["town"])
