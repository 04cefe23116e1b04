import numpy as np
import pytest
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import LinearRegression, LogisticRegression, Ridge
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from rowfit.estimators import Classifier, Regressor
from support.problems import problem

A, b = problem(600)
WEIGHTS = np.random.default_rng(0).uniform(0.1, 2, 600)
LABELS = np.array(["low", "mid", "top"])[np.digitize(b + 4 * A[::-1, 0], [-2, 2])]


@pytest.mark.filterwarnings("ignore::UserWarning")  # its tiny data sets earn rowfit's warnings
@pytest.mark.parametrize("estimator", [Regressor(), Classifier()], ids=str)
@pytest.mark.slow
def test_scikit_learns_own_checks_pass(estimator):
    results = check_estimator(estimator, on_fail=None)
    assert [(r["check_name"], r["exception"]) for r in results if r["status"] == "failed"] == []
    assert sum(r["status"] == "passed" for r in results) > 50


def test_partial_fits_end_at_the_weighted_batch_answer():
    model, peer = Regressor(), LinearRegression().fit(A, b, WEIGHTS)
    for part in np.split(np.arange(600), 6):
        model.partial_fit(A[part], b[part], WEIGHTS[part])
    np.testing.assert_allclose([model.intercept_, *model.coef_], [peer.intercept_, *peer.coef_])


@pytest.mark.parametrize("labels", [LABELS, LABELS == "top"])
def test_the_classifier_is_logistic_regression_also_in_a_pipeline(labels):
    peer = LogisticRegression(C=0.5, solver="newton-cholesky", tol=1e-12)
    ours, theirs = (make_pipeline(StandardScaler(), last) for last in (Classifier(ridge=2), peer))
    np.testing.assert_allclose(
        ours.fit(A, labels).predict_proba(A), theirs.fit(A, labels).predict_proba(A), rtol=1e-7
    )
    search = GridSearchCV(ours, {"classifier__ridge": [1, 1e6]}, cv=2).fit(A, labels)
    assert search.best_params_ == {"classifier__ridge": 1}


@pytest.mark.parametrize("labels", [LABELS, LABELS == "top"])
def test_a_partial_fit_may_start_with_one_class(labels):
    last, model = labels == np.unique(labels)[-1], Classifier()
    model.partial_fit(A[last], labels[last], classes=np.unique(labels))
    assert (model.predict(A[last]) == labels[last]).all()
    model.partial_fit(A[~last], labels[~last])
    assert model.score(A, labels) == pytest.approx(
        Classifier().fit(A, labels).score(A, labels), abs=0.01
    )


def test_partial_fit_warns_of_rows_that_come_sorted_by_class():
    X, classifier = np.random.default_rng(0).normal(size=(30_000, 2)), Classifier()
    classifier.partial_fit(X, np.zeros(len(X)), classes=[0, 1])
    with pytest.warns(UserWarning, match="sorted"):
        classifier.partial_fit(X + 1, np.ones(len(X)))


def test_the_estimators_pass_on_the_models_warnings():
    A, b = problem(100, 300)
    with pytest.warns(UserWarning, match="Aliased"):
        Regressor().fit(A, b)
    with pytest.warns(ConvergenceWarning, match="Separation"):
        Classifier(ridge=0).fit(A[:, :2], A[:, 0] > 0)


def test_parameters_set_between_partial_fits_take_effect_or_are_refused():
    A, b = problem(200, 3)
    estimator = Regressor().partial_fit(A[:100], b[:100]).set_params(ridge=50.0)
    found = estimator.partial_fit(A[100:], b[100:]).coef_
    np.testing.assert_allclose(found, Ridge(50).fit(A, b).coef_, rtol=1e-10)
    with pytest.raises(ValueError, match="intercept cannot change"):
        estimator.set_params(fit_intercept=False).partial_fit(A, b)
    assert estimator.model_.estimate().rows == 200
