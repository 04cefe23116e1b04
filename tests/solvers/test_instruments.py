"""Two-stage least squares, against linearmodels."""

import numpy as np
import pytest
from linearmodels.datasets import card
from linearmodels.iv import IV2SLS

import rowfit
from support.doors import assert_warns
from support.panels import assert_terms, panel, streamed

DATA = panel()
COVARIANCES = {"classical": "unadjusted", "hc1": "robust", "cluster": "clustered"}


def reference(formula, frame=DATA, covariance="classical", weights=None):
    clusters = {"clusters": frame.region} if covariance == "cluster" else {}
    model = IV2SLS.from_formula(formula, frame, weights=weights)
    return model.fit(cov_type=COVARIANCES[covariance], debiased=True, **clusters)


@pytest.mark.parametrize("covariance", COVARIANCES)
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("effects", ["", "firm + year |"])
def test_estimates_and_errors_are_those_of_linearmodels(covariance, weight, effects):
    theirs = f"y ~ 1 + x + town {'+ C(firm) + C(year)' * bool(effects)} + [price ~ z + z2]"
    expected = reference(theirs, covariance=covariance, weights=DATA.get(weight))
    model = rowfit.fit(
        DATA,
        formula=f"y ~ x + town | {effects} price ~ z + z2",
        weight=weight,
        covariance=covariance,
        cluster="region" if covariance == "cluster" else None,
    )
    assert_terms(model.estimate(), expected.params, expected.std_errors)
    assert model.summary().r_squared == pytest.approx(expected.rsquared)
    predicted = model.predict(DATA.drop(columns=["z", "z2"]))
    np.testing.assert_allclose(predicted, expected.fitted_values.iloc[:, 0], atol=1e-8)


def test_a_stream_with_late_levels_among_the_instruments_gives_the_batch_answer():
    frame = DATA.assign(price=DATA.price + (DATA.town == "York"), x=DATA.x + DATA.z2)
    frame = frame.join(frame.town.str.get_dummies())
    expected = reference("y ~ 1 + age + [price + x ~ z + z2 + York + Leeds]", frame)
    late = frame.sort_values("town", ascending=False)
    estimate = streamed(late, 100, formula="y ~ age | price + x ~ z + z2 + town").estimate()
    assert_terms(estimate, expected.params, expected.std_errors)


def test_robust_errors_on_a_stream_come_near_the_exact_ones():
    frame = panel(20_000)
    expected = reference("y ~ 1 + x + [price ~ z]", frame, "hc1")
    estimate = streamed(frame, 500, formula="y ~ x | price ~ z", covariance="hc1").estimate()
    assert_terms(estimate, expected.params)
    assert_terms(estimate, expected.params, expected.std_errors, 0.02)


def test_the_returns_to_schooling_with_a_strong_and_a_weak_instrument():
    frame, controls = card.load(), "exper + expersq + black + smsa + south"
    for instrument, warning in (("nearc4", ()), ("nearc2", ("Weak instruments", "educ"))):
        used = frame[["lwage", "educ", instrument, *controls.split(" + ")]]
        expected = reference(f"lwage ~ 1 + {controls} + [educ ~ {instrument}]", used)
        estimate = rowfit.fit(frame, formula=f"lwage ~ {controls} | educ ~ {instrument}").estimate()
        assert_terms(estimate, expected.params, expected.std_errors)
        strength = expected.first_stage.diagnostics.loc["educ", "f.stat"]
        assert estimate.first_stage_f == pytest.approx({"educ": strength})
        assert_warns(estimate, *warning)


def test_instruments_that_identify_nothing_give_no_errors():
    frame = DATA.assign(z=2 * DATA.x + 1)
    estimate = rowfit.fit(frame, formula="y ~ x | price ~ z", stop={"trace": 1e9}).estimate()
    assert "the instruments do not identify price" in estimate.warnings[0]
    assert (estimate.converged, np.isnan(estimate.standard_errors).all()) == (False, True)


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ({"formula": "y ~ 1 | price + x ~ z"}, "2 instrumented terms need as many instruments"),
        ({"formula": "y ~ 1 | price ~ z", "ridge": 1}, "the squared loss, and no ridge"),
        ({"formula": "count ~ 1 | price ~ z", "loss": "poisson"}, "the squared loss"),
    ],
)
def test_what_has_no_meaning_is_refused(spec, reason):
    with pytest.raises(rowfit.SpecError, match=reason):
        rowfit.fit(DATA, **spec)


def test_without_an_intercept_each_stage_keeps_its_constant():
    frame = DATA.assign(d=np.where(DATA.z + (DATA.town == "York") > 0, "yes", "no"))
    found = streamed(frame.sort_values("town"), 400, formula="y ~ 0 + x | d ~ town").estimate()
    frame = frame.assign(yes=1.0 * (frame.d == "yes")).join(frame.town.str.get_dummies())
    expected = reference("y ~ 1 + x + [yes ~ York + Leeds]", frame).params
    both = [expected.x, expected.Intercept, expected.Intercept + expected.yes]
    np.testing.assert_allclose(found.coefficients, both, 1e-8)


def test_clustered_errors_take_an_instrument_that_marks_one_row():
    frame = DATA.assign(one=1.0 * (DATA.index == 3))
    expected = reference("y ~ 1 + x + [price ~ z + one]", frame, "cluster")
    spec = {"covariance": "cluster", "cluster": "region"}
    estimate = rowfit.fit(frame, formula="y ~ x | price ~ z + one", **spec).estimate()
    assert_terms(estimate, expected.params, expected.std_errors)
