"""The guards on errors hold for every kind of model."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from linearmodels.iv import IV2SLS

import rowfit
from support.doors import assert_warns
from support.panels import panel, streamed
from support.problems import problem

DATA = panel(1200, firms=40)


@pytest.mark.parametrize("level", ["Aachen", "Zug"])
@pytest.mark.parametrize(
    "errors",
    [{"covariance": "hc1"}, {"cluster": "firm"}, {"cluster": "firm", "covariance": "crv3"}],
    ids=str,
)
@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "y ~ x + town", "weight": "w"},
        {"formula": "y ~ x + town | year"},
        {"formula": "y ~ x + town | price ~ z"},
        {"formula": "size ~ x + town", "loss": "gamma"},
        {"formula": "size ~ x + town | year", "loss": "poisson"},
    ],
    ids=str,
)
def test_a_level_with_one_row_gets_no_robust_error(spec, errors, level):
    rows = DATA.assign(town=DATA.town.mask(DATA.index == 700, level))
    found = rowfit.fit(rows, **spec, **errors).summary()
    blank = [name for name, p in zip(found.names, found.p, strict=True) if np.isnan(p)]
    of_reference = [name for name in found.names if name.startswith(("intercept", "town"))]
    assert blank == (["town[Zug]"] if level == "Zug" else of_reference)
    assert any(text.startswith("No standard error for") for text in found.warnings)


def test_a_stream_forgets_a_lone_row_once_its_level_has_another():
    spec = {"formula": "y ~ x + town", "cluster": "firm"}
    model = streamed(DATA.assign(town=DATA.town.mask(DATA.index == 3, "Zug")), 50, **spec)
    assert np.isnan(model.estimate().standard_errors).tolist() == [False] * 4 + [True]
    assert_warns(model.update(DATA[:5].assign(town="Zug")).estimate())


def test_a_robust_error_that_is_zero_to_rounding_is_not_shown():
    found = rowfit.fit(DATA, formula="y ~ firm", cluster="firm").summary()
    assert np.isnan([found.standard_errors, found.p]).all()
    assert "zero to rounding" in found.warnings[0]


@pytest.mark.parametrize("rest", ["", " | firm", " | price ~ z"])
@pytest.mark.parametrize("covariance", ["classical", "hc1"])
def test_an_exact_fit_has_no_p_values(rest, covariance):
    rows = DATA.assign(y=0.1 + 0.3 * DATA.x)
    model = rowfit.fit(rows, formula=f"y ~ x + age{rest}", covariance=covariance)
    assert np.isnan(model.summary().p).all()
    assert model.summary().f is None
    assert "exact to rounding" in model.summary().warnings[-1]
    noisy = rowfit.fit(rows.assign(y=rows.y + 1e-4 * rows.z2), formula=f"y ~ x + age{rest}")
    assert np.isfinite(noisy.summary().p).all()


@pytest.mark.parametrize("effects", [False, True])
def test_the_first_stage_f_follows_the_clusters(effects):
    rng, groups = np.random.default_rng(1), np.repeat(np.arange(40), 50)
    z, shock = rng.normal(size=(2, 40))[:, groups]
    rows = pd.DataFrame({"g": groups, "z": z, "e": shock + 0.3 * rng.normal(size=2000)})
    rows = rows.assign(y=shock + rng.normal(size=2000), f=np.arange(2000) % 7)
    found = rowfit.fit(rows, formula=f"y ~ 1{' | f' * effects} | e ~ z", cluster="g").estimate()
    stage = smf.ols("e ~ z" + " + C(f)" * effects, rows)
    clustered = stage.fit(cov_type="cluster", cov_kwds={"groups": groups}).tvalues.z ** 2
    assert found.first_stage_f["e"] == pytest.approx(stage.fit().tvalues.z ** 2)
    assert found.robust_first_stage_f["e"] == pytest.approx(clustered)
    assert clustered < 10 < found.first_stage_f["e"]
    assert_warns(found, "Weak instruments")


@pytest.mark.parametrize(("covariance", "theirs"), [("classical", "unadjusted"), ("hc1", "robust")])
def test_a_two_stage_fit_has_linearmodels_f(covariance, theirs):
    found = rowfit.fit(DATA, formula="y ~ x | price ~ z + z2", covariance=covariance).summary()
    model = IV2SLS.from_formula("y ~ 1 + x + [price ~ z + z2]", DATA)
    expected = model.fit(cov_type=theirs, debiased=True).f_statistic
    assert (found.f, found.f_p) == pytest.approx((expected.stat, expected.pval))


def test_a_refit_of_a_wide_robust_model_goes_on_learning_and_says_why_it_has_no_errors():
    A, b = problem(1000, 40)
    model = rowfit.fit((A[:500], b[:500]), covariance="hc1")
    found = model.without("x39").update(A[500:, :39], b[500:]).estimate()
    np.testing.assert_allclose(found.coefficients, np.linalg.lstsq(A[:, :39], b)[0])
    assert_warns(found, "no standard errors", "made from")


def test_robust_errors_under_forgetting_are_exact_from_a_stored_source_at_any_width(tmp_path):
    (A, b), weights = problem(1500, 40), 0.995 ** np.arange(1499.0, -1, -1)
    pd.DataFrame(A).add_prefix("x").assign(b=b).to_parquet(
        tmp_path / "t.parquet", row_group_size=200
    )
    found = rowfit.fit(tmp_path / "t.parquet", forgetting=0.995, covariance="hc1").estimate()
    half = A * (weights * (b - A @ found.coefficients))[:, None] @ np.linalg.inv(A.T * weights @ A)
    assert np.ptp(found.standard_errors / np.linalg.norm(half, axis=0)) < 1e-6
    assert_warns(found)
