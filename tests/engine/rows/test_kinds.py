"""A column's kind and levels do not hang on how its rows come, or else the user is told."""

import numpy as np
import pandas as pd
import pytest

import rowfit
from support.doors import assert_warns, by_every_door

Y = np.random.default_rng(0).normal(size=2400)
HOURS = pd.date_range("2024-03-01", periods=80, freq="h")


@pytest.mark.parametrize(
    "stamps",
    [HOURS.strftime("%Y-%m-%dT%H:%M:%SZ"), HOURS.strftime("%Y-%m-%d %H:%M"), HOURS.to_pydatetime()],
    ids=["zoned", "plain", "objects"],
)
def test_timestamps_that_start_at_midnight_are_a_trend_however_they_are_batched(stamps):
    events = [{"at": at, "y": y} for at, y in zip(stamps, Y.tolist(), strict=False)]
    singly, framed = rowfit.Model(target="y"), rowfit.Model(target="y")
    for event in events:
        singly.update([event])
    framed.update(pd.DataFrame(events[:1])).update(pd.DataFrame(events[1:]))
    for model in (singly, framed, rowfit.Model(target="y").update(events)):
        slope = np.polyfit(np.arange(80) / 24, Y[:80], 1)[0]
        assert list(model.estimate().coefficients[1:]) == pytest.approx([slope])


@pytest.mark.parametrize(
    ("cells", "warned", "said"),
    [
        (["2024-03-01", "2024-03-02"], [True, False], "first rows made it a category"),
        (["2024-03-01T00:00:00", "2024-03-02T00:00:00"], [True, False], "fitted as a trend"),
        (["01", "02"], [True, False], "taken as a category"),
        (["1200", "0900"], [False, True], "fitted as a number"),
    ],
)
def test_a_receipt_warns_where_the_rows_cannot_settle_the_kind(server, create, cells, warned, said):
    def warnings(**spec):
        model = create(target="y", **spec)
        posts = (server.http.post(f"{model}/rows", json=[{"at": own, "y": 1}]) for own in cells)
        return [post.json().get("warning", "") for post in posts]

    assert [said in text for text in warnings()] == warned
    assert warnings(categorical=["at"]) == warnings(numeric=["at"]) == ["", ""]


@pytest.mark.slow
@pytest.mark.parametrize("rows", [2400, 300])
def test_too_many_padded_numerals_for_a_category_are_numbers(server, tmp_path, rows):
    numbers = np.random.default_rng(1).permutation(2400)[:rows]
    frame = pd.DataFrame({"clock": [f"{n:04}" for n in numbers], "y": Y[:rows]})
    frame.to_parquet(path := tmp_path / "rows.parquet")
    found = by_every_door(server, path, target="y")
    assert list(found.coefficients) == pytest.approx(np.polyfit(numbers, frame.y, 1)[::-1])
    assert all("was fitted as a number" in text for text in found.warnings)
    assert found.warnings


@pytest.mark.parametrize(
    ("spelling", "said", "cures"),
    [
        ("{:02}", "taken as a category", {"numeric": 2, "categorical": 12}),
        ("USD {}", 'numbers in "USD"', {"numeric": 2, "categorical": 12}),
    ],
)
def test_text_that_the_first_release_read_otherwise_gets_a_warning(spelling, said, cures):
    frame = pd.DataFrame({"k": [spelling.format(1 + n % 12) for n in range(240)], "y": Y[:240]})
    assert_warns(rowfit.fit(frame, target="y").estimate(), said)
    for field, terms in cures.items():
        found = rowfit.fit(frame, target="y", **{field: ["k"]}).estimate()
        assert (len(found.names), found.warnings) == (terms, [])


DOSES = pd.DataFrame({"dose": ["1.50", "2.00", "2.50"] * 40, "y": Y[:120]})


@pytest.mark.parametrize(
    "spec", [{"target": "y", "categorical": ["dose"]}, {"formula": "y~C(dose)"}]
)
def test_merging_spells_levels_as_an_update_does(spec, tmp_path):
    DOSES.to_csv(path := tmp_path / "doses.csv", index=False)
    for first, second in ((path, DOSES), (DOSES, path)):
        merged = rowfit.fit(first, **spec).merge(rowfit.fit(second, **spec)).estimate()
        updated = rowfit.fit(first, **spec).update(second).estimate()
        assert (merged.names, len(merged.names)) == (updated.names, 3)
        np.testing.assert_allclose(merged.coefficients, updated.coefficients)
    both = DOSES.assign(dose=["2.5", "2.50"] * 60)
    with pytest.raises(rowfit.ConflictError, match="one level in one model and several"):
        rowfit.fit(path, **spec).merge(rowfit.fit(both, **spec))


def test_merging_warns_where_it_cannot_respell(tmp_path):
    DOSES.to_csv(path := tmp_path / "doses.csv", index=False)
    merged = rowfit.fit(path, formula="y ~ 1 | dose").merge(rowfit.fit(DOSES, formula="y~1|dose"))
    assert_warns(merged.estimate(), '"dose"', "split in two")


@pytest.mark.parametrize("days", [40, 150, 1100])
def test_the_advice_on_day_first_dates_gives_a_trend(days):
    dates = pd.date_range("2020-01-01", periods=days)

    def fitted(layout):
        return rowfit.fit({"sold": list(dates.strftime(layout)), "y": Y[:days]}, target="y")

    try:
        said = " ".join(fitted("%d/%m/%Y").estimate().warnings)
    except rowfit.DataError as error:
        said = str(error)
    assert "write it as in 2024-12-31 for a trend" in said
    assert "numeric" not in said
    assert fitted("%Y-%m-%d").estimate().names == ["intercept", "sold"]


def test_only_a_feature_with_many_gaps_is_to_be_left_out():
    frame = pd.DataFrame({"x": Y[:99], "z": Y[100:199], "y": Y[200:299]})
    gaps = frame.y.where(frame.index < 30)
    assert_warns(rowfit.fit(frame.assign(y=gaps), target="y").estimate(), "it is the target")
    assert_warns(rowfit.fit(frame.assign(z=gaps), target="y").estimate(), '"z"', "leaving it out")
    assert_warns(rowfit.fit(frame.assign(z=gaps), target="y", exclude=["z"]).estimate())
