"""scikit-learn estimators that a release pickled open, predict and go on learning."""

import numpy as np
import pytest
from compatibility.cases import ESTIMATORS, FIRST, LATER, features_and_labels
from compatibility.references import assert_includes
from compatibility.stored import FIRST_RELEASE, RELEASES, released, unpickled
from sklearn.base import clone, is_regressor
from sklearn.linear_model import LogisticRegression, Ridge

RELEASED = released(FIRST_RELEASE, "estimators")
"""Later releases gave the same."""

pytestmark = [
    pytest.mark.parametrize("release", RELEASES),
    pytest.mark.parametrize("library", ["pickle", "joblib"]),
    pytest.mark.parametrize("name", ESTIMATORS),
    # The pipelines hold scikit-learn's own objects, which warn under any other release of it.
    pytest.mark.filterwarnings("ignore::sklearn.exceptions.InconsistentVersionWarning"),
]


def rows(name, seed):
    return features_and_labels(ESTIMATORS[name][2], seed)


def reference(name, X, y):
    """scikit-learn's own fit under the same penalty."""
    given = RELEASED[name]["parameters"]
    if ESTIMATORS[name][0] == "Regressor":
        return Ridge(given["ridge"], fit_intercept=given["fit_intercept"]).fit(np.asarray(X), y)
    return LogisticRegression(C=1 / given["ridge"], solver="newton-cg", tol=1e-10).fit(
        np.asarray(X), y
    )


def assert_predicts_as(estimator, X, expected, transformed=None):
    given = np.asarray(X if transformed is None else transformed)
    if is_regressor(expected):
        np.testing.assert_allclose(estimator.predict(X), expected.predict(given), atol=1e-9)
    else:
        found = estimator.predict_proba(X)
        np.testing.assert_allclose(found, expected.predict_proba(given), atol=1e-6)
        assert estimator.predict(X).tolist() == expected.predict(given).tolist()


def test_a_fitted_estimator_predicts_as_scikit_learn_does(release, name, library):
    estimator, (X, y) = unpickled(release, f"fitted/{name}", library), rows(name, FIRST)
    assert_includes(estimator.get_params(), RELEASED[name]["parameters"])
    assert estimator.feature_names_in_.tolist() == ["u", "v"]
    assert estimator.model_.estimate().rows == len(X)
    assert_predicts_as(estimator, X, reference(name, X, y))
    assert_predicts_as(clone(estimator).fit(X, y), X, reference(name, X, y))


def test_a_fitted_estimator_goes_on_learning(release, name, library):
    first, later = rows(name, FIRST), rows(name, LATER)
    estimator = unpickled(release, f"fitted/{name}", library).partial_fit(*later)
    np.testing.assert_allclose(estimator.coef_, RELEASED[name]["later"], rtol=1e-6)
    if is_regressor(estimator):
        unbroken = reference(name, *map(np.concatenate, zip(first, later, strict=True)))
    else:
        unbroken = clone(estimator).fit(*first).partial_fit(*later)
    np.testing.assert_allclose(estimator.coef_, unbroken.coef_, rtol=1e-6)


def test_an_unfitted_estimator_fits(release, name, library):
    estimator, (X, y) = unpickled(release, f"unfitted/{name}", library), rows(name, FIRST)
    assert_includes(estimator.get_params(), RELEASED[name]["parameters"])
    assert not hasattr(estimator, "model_")
    assert_predicts_as(estimator.fit(X, y), X, reference(name, X, y))


def test_a_pipeline_predicts_whether_it_was_fitted_before_or_after(release, name, library):
    X, y = rows(name, FIRST)
    scaled = (X - X.mean()) / X.std(ddof=0)
    expected = reference(name, scaled, y)
    assert_predicts_as(unpickled(release, f"pipelines/{name}", library), X, expected, scaled)
    unfitted = unpickled(release, f"unfitted-pipelines/{name}", library)
    assert_predicts_as(unfitted.fit(X, y), X, expected, scaled)
