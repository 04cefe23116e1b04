import numpy as np
import pytest
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet, Lasso, LassoCV, Ridge
from sklearn.model_selection import GridSearchCV, PredefinedSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rowfit
from rowfit.solvers.linalg.cross_validation import ridge_grid
from support.tables import houses

A, B = load_diabetes(return_X_y=True, scaled=False)
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def folds_of(model):
    """The folds are runs of consecutive rows."""
    sizes = [fold.rows for fold in model._model.state.folds()]
    assert len(sizes) >= 5
    return PredefinedSplit(np.repeat(range(len(sizes)), sizes))


def wide(rows, columns):
    rng = np.random.default_rng(1)
    X = rng.normal(size=(rows, columns)) + rng.normal(size=(rows, 1))
    return X, X[:, :8].sum(axis=1) + rng.normal(0, 4, rows)


@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.parametrize(("ridge", "l1"), [(0, 3000), (200, 0), (200, 3000)])
def test_a_penalised_model_predicts_and_saves_as_scikit_learns(ridge, l1, standardize, tmp_path):
    alpha = (l1 / 2 + ridge) / len(B)
    theirs = ElasticNet(alpha, l1_ratio=l1 / 2 / len(B) / alpha, **TIGHT) if l1 else Ridge(ridge)
    expected = make_pipeline(*[StandardScaler()] * standardize, theirs).fit(A, B).predict(A)
    penalty = {"ridge": ridge, "l1": l1, "standardize": standardize}
    rowfit.fit((A, B), intercept=True).with_penalty(**penalty).save(tmp_path / "m.zip")
    assert rowfit.load(tmp_path / "m.zip").predict(A) == pytest.approx(expected, rel=1e-6)
    streamed = rowfit.Model(intercept=True, **penalty).update(A[:99], B[:99]).update(A[99:], B[99:])
    assert streamed.predict(A) == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("rows", [(A, B), wide(2000, 100)], ids=["diabetes", "100 columns"])
@pytest.mark.parametrize("standardize", [False, True])
@pytest.mark.slow
def test_the_cross_validated_lasso_is_scikit_learns_on_the_same_folds(rows, standardize):
    X, y = rows
    model = rowfit.Model(intercept=True).update(X, y)
    found = model.with_penalty(l1="cv", standardize=standardize)
    scaled = X / X.std(axis=0) if standardize else X
    expected = LassoCV(cv=folds_of(model), tol=1e-10, max_iter=100_000).fit(scaled, y)
    assert found.estimate().l1 == pytest.approx(2 * len(y) * expected.alpha_)
    assert found.predict(X) == pytest.approx(expected.predict(scaled), rel=1e-5, abs=1e-5)
    assert model.estimate().l1 == 0


def test_a_lasso_that_is_too_strong_at_the_end_of_its_grid_says_so():
    model = rowfit.fit(rows := houses(600), target="price")
    strong = model.with_penalty(l1="cv")
    assert strong.score(rows)["rmse"] > 2 * model.score(rows)["rmse"]
    assert "set standardize" in strong.estimate().warnings[0] == strong.score(rows)["warning"]
    assert strong.with_penalty(l1="cv", standardize=True).estimate().warnings == []


@pytest.mark.slow
def test_the_cross_validated_ridge_is_scikit_learns_on_the_same_folds():
    X, y = wide(200, 30)
    model = rowfit.Model(intercept=True).update(X, y)
    grid = ridge_grid(X - X.mean(axis=0), 100)
    found = model.with_penalty(ridge="cv")
    near = grid[np.abs(np.log(grid / found.estimate().ridge)) < 1]
    search = GridSearchCV(
        Ridge(),
        {"alpha": [*grid[::20], *near]},
        cv=folds_of(model),
        scoring="neg_mean_squared_error",
    ).fit(X, y)
    assert found.estimate().ridge == pytest.approx(search.best_params_["alpha"])
    assert found.predict(X) == pytest.approx(search.predict(X))


def test_a_lasso_of_a_table_is_that_of_its_indicators():
    frame = houses(300)
    found = rowfit.fit(frame, target="price").with_penalty(l1=600)
    towns = [frame.town == town for town in ("Hull", "Leeds", "York")]
    X = np.column_stack([frame.area, *towns, frame.kind == "house"])
    expected = Lasso(600 / 2 / 300, **TIGHT).fit(X, frame.price)
    assert found.predict(frame) == pytest.approx(expected.predict(X))


def test_cross_validation_without_folds_is_refused_with_the_way_out():
    with pytest.raises(rowfit.ConflictError, match="gcv"):
        rowfit.fit((A, B), forgetting=0.999).with_penalty(ridge="cv")
