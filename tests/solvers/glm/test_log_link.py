"""Poisson, gamma and Tweedie, against statsmodels."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import rowfit
from support.doors import assert_warns
from support.panels import assert_terms, panel, streamed
from support.problems import public_data
from support.tables import our_name

DATA, LOG = panel(), sm.families.links.Log()
FAMILIES = {
    "count": ({"loss": "poisson"}, sm.families.Poisson()),
    "size": ({"loss": "gamma"}, sm.families.Gamma(LOG)),
    "cost": ({"loss": "tweedie", "power": 1.5}, sm.families.Tweedie(LOG, 1.5)),
}
each_family = pytest.mark.parametrize("target", FAMILIES)


def reference(target, frame=DATA, terms="x + town", fit=(), **options):
    model = smf.glm(f"{target} ~ {terms}", frame, family=FAMILIES[target][1], **options)
    return model.fit(tol=1e-13, tol_criterion="params", **dict(fit))


def fitted(target, frame=DATA, terms="x + town", **spec):
    return rowfit.fit(frame, formula=f"{target} ~ {terms}", **FAMILIES[target][0], **spec)


@each_family
def test_a_stored_source_gives_the_maximum_with_its_deviance_and_dispersion(target):
    expected = reference(target, offset=np.log(DATA.exposure), var_weights=DATA.w)
    model = fitted(target, offset="log(exposure)", weight="w")
    summary = model.summary()
    assert_terms(summary, expected.params, expected.bse, 1e-6)
    assert (summary.deviance, summary.dispersion) == pytest.approx(
        (expected.deviance, expected.scale), 1e-7
    )
    np.testing.assert_allclose(sorted(summary.p), sorted(expected.pvalues), 1e-3)
    new = panel(20, seed=3)
    means = expected.get_prediction(new, offset=np.log(new.exposure)).summary_frame(0.1)
    found = model.predict_interval(new[["x", "town", "exposure"]], 0.9)
    assert set(found) == {"predictions", "mean_lower", "mean_upper"}
    np.testing.assert_allclose(
        np.transpose([found[key] for key in ("predictions", "mean_lower", "mean_upper")]),
        means[["mean", "mean_ci_lower", "mean_ci_upper"]],
        1e-6,
    )


@each_family
@pytest.mark.parametrize("cluster", [None, "region"])
def test_robust_errors_are_statsmodels(target, cluster):
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": DATA.region}} if cluster else {}
    expected = reference(target, offset=np.log(DATA.exposure), fit=kind or {"cov_type": "HC1"})
    spec = {"covariance": "cluster" if cluster else "hc1", "cluster": cluster}
    estimate = fitted(target, offset="log(exposure)", **spec).estimate()
    assert_terms(estimate, expected.params, expected.bse, 1e-6)


@each_family
@pytest.mark.parametrize("scale", [1e-6, 1e9])
def test_the_targets_unit_moves_only_the_intercept(target, scale):
    frame, expected = DATA.assign(**{target: DATA[target] * scale}), reference(target).params
    expected["Intercept"] += np.log(scale)
    assert_terms(fitted(target, frame).estimate(), expected, tolerance=1e-6)
    online = streamed(frame, 300, formula=f"{target} ~ x + town", **FAMILIES[target][0])
    assert online.estimate().coefficients == pytest.approx(expected.iloc[[0, 3, 1, 2]], abs=0.02)


@pytest.mark.slow
@each_family
def test_a_stream_comes_within_its_error_of_the_maximum_and_says_it_is_approximate(target):
    frame = panel(20_000, seed=2)
    expected = reference(target, frame, offset=np.log(frame.exposure))
    spec = {"formula": f"{target} ~ town + x", "offset": "log(exposure)", **FAMILIES[target][0]}
    estimate = streamed(frame, 700, **spec).estimate()
    assert (abs(estimate.coefficients - expected.params) < 0.3 * expected.bse).all()
    np.testing.assert_allclose(estimate.standard_errors, expected.bse, 0.03)
    assert any("Approximate" in text for text in estimate.warnings)
    assert estimate.deviance is None


@pytest.mark.parametrize("target", ["count", "cost"])
def test_a_level_with_only_zeros_is_named_as_separation(target):
    frame = DATA.assign(**{target: DATA[target] * (DATA.town != "York")})
    warnings = fitted(target, frame).estimate().warnings
    assert warnings[0].startswith("Separation: town[York] can fit some zeros exactly")


def test_counts_that_vary_too_much_are_pointed_to_robust_errors():
    assert_warns(fitted("count").estimate(), "times as much as Poisson's", "hc1")
    assert_warns(fitted("count", covariance="hc1").estimate())
    calm = DATA.assign(count=np.random.default_rng(0).poisson(np.exp(DATA.x / 2)))
    assert_warns(fitted("count", calm).estimate())


def test_a_matrix_is_fitted_too():
    A = np.column_stack([np.ones(len(DATA)), DATA.x])
    estimate = rowfit.fit((A, DATA["size"].to_numpy()), loss="poisson").estimate()
    expected = sm.GLM(DATA["size"], A, sm.families.Poisson()).fit(tol=1e-12)
    np.testing.assert_allclose(estimate.coefficients, expected.params, 1e-7)


def test_logistic_regression_takes_an_offset():
    frame = DATA.assign(high=1 * (DATA.y > 1))
    expected = smf.logit("high ~ x", frame, offset=frame.z).fit(disp=False, tol=1e-12)
    model = rowfit.fit(frame, formula="high ~ x", offset="z", loss="logistic")
    assert_terms(model.estimate(), expected.params, expected.bse, 1e-6)
    np.testing.assert_allclose(model.predict_proba(frame)[:, 1], expected.predict(), 1e-6)


def test_a_stop_rule_ends_a_poisson_fit_early_and_holds(tmp_path):
    frame = panel(120_000, seed=4)
    frame["count"] = np.random.default_rng(1).poisson(np.exp(0.3 * frame.x))
    frame[["count", "x"]].to_parquet(path := tmp_path / "rows.parquet", row_group_size=1000)
    estimate = fitted("count", path, "x", stop={"standard_error": {"x": 0.01}}).estimate()
    assert (estimate.converged, estimate.rows < 60_000) == (True, True)
    assert abs(estimate.coefficients[1] - 0.3) / 3 < estimate.standard_errors[1] <= 0.01


@pytest.mark.parametrize(
    ("target", "value", "reason"),
    [("count", -1, "0 or more, but this is -1"), ("size", 0, "above 0, but this is 0")],
)
def test_a_target_out_of_range_names_its_row(target, value, reason):
    frame = DATA.assign(**{target: DATA[target].mask(DATA.index == 5, value)})
    with pytest.raises(rowfit.DataError, match=f'column "{target}", row 5: .*{reason}'):
        fitted(target, frame)


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ({"loss": "tweedie"}, "a power from 1 to 2"),
        ({"loss": "poisson", "power": 1.5}, "a power from 1 to 2"),
        ({"loss": "poisson", "solver": "sgd"}, "sgd does not fit the poisson loss; use ksgd"),
        ({"loss": "gamma", "forgetting": 0.99}, "forgetting needs the squared loss"),
        ({"loss": "multinomial", "offset": "z"}, "would change nothing"),
    ],
)
def test_what_has_no_meaning_is_refused(spec, reason):
    with pytest.raises(rowfit.SpecError, match=reason):
        rowfit.Model(target="y", **spec)


@pytest.mark.slow
@each_family
def test_french_motor_claims_are_fitted_as_by_statsmodels(target):
    frame = pd.read_parquet(public_data("models/freMTPL2freq.parquet"))
    claims = pd.read_parquet(public_data("models/freMTPL2sev.parquet"))
    total = frame.IDpol.map(claims.groupby("IDpol").ClaimAmount.sum()).fillna(0)
    frame = frame.assign(count=frame.ClaimNb, size=total / frame.ClaimNb, cost=total)
    terms = "VehPower + VehAge + DrivAge + BonusMalus + np.log(Density) + VehBrand + VehGas + Area"
    if target == "size":
        frame = frame[frame["size"] > 0]
        ours, theirs = {"weight": "ClaimNb"}, {"var_weights": frame.ClaimNb}
    else:
        ours, theirs = {"offset": "log(Exposure)"}, {"offset": np.log(frame.Exposure)}
    frame = frame.astype(dict.fromkeys(["VehBrand", "VehGas", "Area"], str))
    model = smf.glm(f"{target} ~ {terms}", frame, family=FAMILIES[target][1], **theirs)
    estimate = fitted(target, frame, terms, **ours).estimate()
    # From a rough start, statsmodels takes a minute.
    near = dict(zip(estimate.names, estimate.coefficients.round(3), strict=True))
    start = [near[our_name(name)] for name in model.exog_names]
    expected = model.fit(start, tol=1e-9, tol_criterion="params")
    assert_terms(estimate, expected.params, expected.bse, 1e-6)
    assert estimate.deviance == pytest.approx(expected.deviance, 1e-9)


@pytest.mark.parametrize("noise", [1e-3, 1e-7])
@pytest.mark.parametrize("target", ["size", "cost"])
def test_with_little_noise_the_likelihood_is_the_normal_one(target, noise):
    rows = DATA.assign(y=np.exp(DATA.x / 4 + noise * DATA.z))
    model = rowfit.fit(rows, formula="y ~ x", **FAMILIES[target][0])
    found, means, power = model.summary(), model.predict(rows), 2 if target == "size" else 1.5
    expected = stats.norm.logpdf(rows.y, means, np.sqrt(found.dispersion * means**power)).sum()
    assert found.log_likelihood == pytest.approx(expected, abs=0.1)


def test_a_gamma_fit_with_no_noise_has_no_p_values():
    found = rowfit.fit(DATA.assign(y=np.exp(DATA.x)), formula="y ~ x + z", loss="gamma").summary()
    assert np.isnan(found.p).all()
    assert_warns(found, "exact to rounding")


def test_targets_that_are_all_zero_get_no_errors():
    found = rowfit.fit(DATA.assign(y=0), formula="y ~ x", loss="tweedie", power=1.5).estimate()
    assert found.warnings == ["Every target has been 0, which is complete separation."]
    assert found.standard_errors is None or np.isnan(found.standard_errors).all()


def test_a_lasso_has_no_errors_for_overdispersion_to_spoil():
    spec = {"formula": "y ~ x", "loss": "poisson"}
    assert_warns(rowfit.fit(DATA.assign(y=9 * DATA["count"]), **spec).estimate(), "counts vary")
    assert_warns(rowfit.fit(DATA.assign(y=9 * DATA["count"]), l1=1, **spec).estimate())
