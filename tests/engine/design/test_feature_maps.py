import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy.special import expit
from sklearn.preprocessing import PolynomialFeatures

import rowfit
from support.problems import lstsq, problem, relative_error, with_ones
from support.tables import houses

A, b = problem(900, 3)


def test_polynomial_terms_are_scikit_learns():
    peer = PolynomialFeatures(3, include_bias=False).fit(A)
    found = rowfit.fit((A, b), feature_map={"name": "polynomial", "degree": 3}).estimate()
    assert found.names == [name.replace(" ", "*") for name in peer.get_feature_names_out()]
    assert relative_error(found.coefficients, lstsq(peer.transform(A), b)) < 1e-10


def test_categories_pass_beside_a_map_and_still_widen():
    frame = houses().sort_values("town", ascending=False)
    model = rowfit.Model(target="price", feature_map={"name": "polynomial", "interactions": False})
    for start in range(0, 600, 100):
        model.update(frame[start : start + 100])
    assert model.estimate().names[:4] == ["intercept", "area", "area^2", "town[Hull]"]
    reference = smf.ols("price ~ area + I(area**2) + town + kind", frame).fit()
    np.testing.assert_allclose(model.predict(frame), reference.fittedvalues)


def test_haar_wavelets_span_the_steps_of_their_finest_level():
    X = np.random.default_rng(0).uniform([0, -5], [1, 5], (900, 2))
    X[0] = 1, 5
    haar = {"name": "haar", "resolution": [2, 1], "low": [0, -5], "high": [1, 5]}
    model = rowfit.fit((X, b), intercept=True, feature_map=haar)
    bins = np.minimum([7, 3], ((X - [0, -5]) / [1, 10] * [8, 4]).astype(int))
    steps = np.hstack([np.eye(8)[bins[:, 0]], np.eye(4)[bins[:, 1]]])
    assert model.estimate().names[1:4] == ["haar(x0)[0,0]", "haar(x0)[1,0]", "haar(x0)[1,1]"]
    assert model.estimate().rank == 11
    np.testing.assert_allclose(model.predict(X), steps @ lstsq(steps, b))
    with pytest.raises(rowfit.DataError, match="row 1, column 1: 6 is outside"):
        model.predict([[0, 0], [0, 6]])


def test_powers_that_would_overflow_are_refused():
    with pytest.raises(rowfit.DataError, match="row 0, column 0"):
        rowfit.fit((A * 1e100, b), feature_map="polynomial")


def test_elm_is_fixed_by_its_seed_and_survives_saving_and_merging(tmp_path):
    spec = {"feature_map": {"name": "elm", "nodes": 12}, "seed": 7, "intercept": True}
    weights = np.random.RandomState([0, 7]).uniform(-1, 1, (4, 12))
    hidden = with_ones(expit(A @ weights[1:] - weights[0]))
    rowfit.fit((A[:400], b[:400]), **spec).save(tmp_path / "m")
    model = rowfit.load(tmp_path / "m").merge(rowfit.fit((A[400:], b[400:]), **spec))
    np.testing.assert_allclose(model.predict(A), hidden @ lstsq(hidden, b), atol=1e-8)
    with pytest.raises(rowfit.ConflictError, match="seed"):
        model.merge(rowfit.fit((A, b), **spec | {"seed": 8}))
