"""Scoring rows, and predicting them with ids, unseen levels and files."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn import metrics

import rowfit
from support.tables import FORMULA, houses

TRAIN, HELD = houses(500), houses(200, seed=1).assign(id=[f"{i:04}" for i in range(200)])
NEW = HELD[:3].assign(town=["York", "Ely", "Bath"])


@pytest.fixture(scope="module")
def model():
    return rowfit.fit(TRAIN, target="price")


def test_a_score_is_scikit_learns(model, tmp_path):
    HELD.assign(area=HELD.area.mask(HELD.index < 5)).to_parquet(
        tmp_path / "h.parquet", row_group_size=30
    )
    found, rows = model.score(tmp_path / "h.parquet"), HELD[5:]
    predicted = smf.ols(FORMULA, TRAIN).fit().predict(rows)
    assert (found["rows"], found["rows_dropped"]) == (195, 5)
    assert found["rmse"] == pytest.approx(metrics.root_mean_squared_error(rows.price, predicted))
    assert found["r_squared"] == pytest.approx(metrics.r2_score(rows.price, predicted))
    assert model.estimate().rows == 500


@pytest.mark.parametrize(("target", "loss"), [("kind", "logistic"), ("town", "multinomial")])
def test_a_classifiers_score_is_scikit_learns(target, loss):
    model = rowfit.fit(TRAIN, target=target, features=["area", "price"], loss=loss)
    found = model.score(HELD)
    assert found["accuracy"] == metrics.accuracy_score(HELD[target], model.predict(HELD))
    assert found["loss"] == pytest.approx(metrics.log_loss(HELD[target], model.predict_proba(HELD)))


def test_a_weighted_poisson_score_is_scikit_learns():
    train, held = (f.assign(n=f.price // 100, w=f.area / 100) for f in (TRAIN, HELD))
    model = rowfit.fit(train, formula="n ~ town", loss="poisson", weight="w")
    mean = metrics.mean_poisson_deviance(held.n, model.predict(held), sample_weight=held.w)
    assert model.score(held)["deviance"] == pytest.approx(mean * held.w.sum())


def test_an_unseen_level_is_refused_left_blank_or_taken_as_the_reference(model):
    expected = smf.ols(FORMULA, TRAIN).fit().predict(NEW.replace("Ely", "Bath")).to_numpy()
    with pytest.raises(rowfit.DataError, match=r'"Ely".*unseen'):
        model.predict(NEW)
    assert model.predict(NEW, unseen="reference") == pytest.approx(expected)
    blank = model.predict(NEW, unseen="blank")
    assert blank == pytest.approx(expected * [1, np.nan, 1], nan_ok=True)
    assert model.score(NEW, unseen="blank")["rows_dropped"] == 1


def test_a_model_predicts_its_own_file_though_a_level_was_only_in_dropped_rows():
    rows = pd.concat([TRAIN, NEW[1:2].assign(price=np.nan)], ignore_index=True)[list(TRAIN)]
    predicted = rowfit.fit(rows, target="price").predict(rows)
    assert predicted[:500] == pytest.approx(smf.ols(FORMULA, TRAIN).fit().fittedvalues)
    assert np.isnan(predicted[500])


@pytest.mark.parametrize("name", ["out.csv", "out.parquet"])
def test_predictions_are_written_with_their_ids_as_they_were(model, tmp_path, name):
    HELD.to_csv(tmp_path / "held.csv", index=False)
    assert model.predict(tmp_path / "held.csv", keep=["id", "town"], out=tmp_path / name) == 200
    path = tmp_path / name
    found = pd.read_csv(path, dtype={"id": str}) if "csv" in name else pd.read_parquet(path)
    assert (list(found.id), list(found.town)) == (list(HELD.id), list(HELD.town))
    expected = smf.ols(FORMULA, TRAIN).fit().predict(HELD)
    assert found.prediction.to_numpy() == pytest.approx(expected.to_numpy())


def test_a_failed_prediction_leaves_the_old_file(model, tmp_path):
    (path := tmp_path / "out.csv").write_text("before")
    with pytest.raises(rowfit.DataError):
        model.predict(NEW, out=path)
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "before")


def test_kept_text_is_no_formula_in_a_spreadsheet(model, tmp_path):
    model.predict(HELD[:2].assign(id=["=1+1", "-7"]), keep="id", out=tmp_path / "out.csv")
    assert list(pd.read_csv(tmp_path / "out.csv", dtype=str).id) == ["'=1+1", "-7"]


def test_a_score_is_about_the_target_and_not_what_an_offset_leaves():
    model = rowfit.fit(TRAIN, formula="price ~ town + offset(area)")
    expected = metrics.r2_score(HELD.price, model.predict(HELD))
    assert model.score(HELD)["r_squared"] == pytest.approx(expected)


def test_rows_that_cannot_be_scored_are_told_what_they_lack(model):
    with pytest.raises(rowfit.DataError, match='gaps in "price"'):
        model.score(HELD.assign(price=np.nan))


def test_predictions_never_replace_their_rows(model, tmp_path):
    HELD.to_csv(path := tmp_path / "held.csv")
    with pytest.raises(rowfit.SpecError, match="is the input"):
        model.predict(path, out=f"{tmp_path}/./held.csv")
