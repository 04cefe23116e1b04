"""Logistic, gamma and Tweedie with absorbed effects, against statsmodels on explicit indicators."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rowfit
from support.panels import assert_terms, panel
from support.sampling import mostly_slow

DATA = panel(900, workers=30, firms=6).assign(won=lambda d: 1 * (d.y > d.y.median()))
LOG = sm.families.links.Log()
KINDS = {
    "logistic": ("won", {}, sm.families.Binomial()),
    "poisson": ("count", {}, sm.families.Poisson()),
    "gamma": ("size", {}, sm.families.Gamma(LOG)),
    "tweedie": ("cost", {"power": 1.4}, sm.families.Tweedie(LOG, 1.4)),
}


def explicit(loss, rows, terms="x + town + C(worker) + C(firm)", **options):
    target, _, family = KINDS[loss]
    return smf.glm(f"{target} ~ {terms}", rows, family=family, **options).fit(tol=1e-13)


@pytest.mark.parametrize("absorbs", mostly_slow([True, False], 2))
@pytest.mark.parametrize("loss", KINDS)
def test_a_glm_has_the_slopes_errors_and_likelihood_of_explicit_indicators(loss, absorbs, tmp_path):
    target, spec, _ = KINDS[loss]
    effects = "| worker + firm" if absorbs else "+ C(worker) + firm"
    spec = spec | {"loss": loss, "offset": "log(exposure)", "weight": "w"}
    weights = {"freq_weights" if loss == "logistic" else "var_weights": DATA.w}
    rowfit.fit(DATA, formula=f"{target} ~ x + town {effects}", **spec).save(tmp_path / "m")
    found = (model := rowfit.load(tmp_path / "m")).summary()
    terms = "x + town + C(worker) + firm"
    reference = explicit(loss, DATA, terms, offset=np.log(DATA.exposure), **weights)
    assert_terms(found, reference.params, reference.bse, 1e-6)
    assert found.log_likelihood == pytest.approx(reference.llf, rel=1e-8)
    assert found.aic == pytest.approx(reference.aic, rel=1e-8)
    if loss == "logistic":
        np.testing.assert_allclose(model.predict_proba(DATA)[:, 1], reference.fittedvalues, 1e-6)
    else:
        assert (found.dispersion, found.bic) == pytest.approx((reference.scale, reference.bic_llf))
        np.testing.assert_allclose(model.predict(DATA), reference.fittedvalues, 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["logistic", "gamma", "tweedie"])
def test_clustered_errors_are_the_explicit_sandwich_with_fixests_correction(loss):
    target, spec, _ = KINDS[loss]
    formula, rows = f"{target} ~ x + town | worker + firm", len(DATA)
    found = rowfit.fit(DATA, formula=formula, loss=loss, cluster="worker", **spec).estimate()
    reference = explicit(loss, DATA)
    scores = pd.DataFrame(reference.model.score_obs(reference.params, scale=1))
    half = scores.groupby(DATA.worker).sum() @ np.linalg.inv(
        reference.model.hessian(reference.params, scale=1)
    )
    correction = (rows - 1) / (rows - 3 - 6) * 30 / 29  # the workers are nested in the clusters
    errors = pd.Series(np.sqrt(correction * (half**2).sum()).to_numpy(), reference.params.index)
    assert_terms(found, reference.params, errors, 1e-6)


def test_levels_whose_outcome_never_varies_are_left_out_in_turn(tmp_path):
    """Worker 1 always wins. Without that worker, firm Z always loses."""
    further = pd.DataFrame(
        {"worker": [1, 1, 1, 1000, 1007], "firm": [*"ZZ", "firm 0", *"ZZ"], "won": [1, 1, 1, 0, 0]}
    )
    rows = pd.concat([further.assign(x=0.5, town="York"), DATA[[*further, "x", "town"]]])
    rows.to_csv(path := tmp_path / "rows.csv", index=False)
    spec = {"formula": "won ~ x + town | worker + firm", "loss": "logistic"}
    model, reference = rowfit.fit(path, **spec), explicit("logistic", DATA)
    assert_terms(found := model.estimate(), reference.params, reference.bse, 1e-6)
    assert [text[:6] + text[-30:] for text in found.warnings] == [
        "5 rowshose 2 level(s) were left out."
    ]
    assert model.predict_proba(rows[:5])[:, 1].tolist() == further.won.tolist()
    assert model.effects()["firm"]["Z"] is None


@pytest.mark.slow
def test_the_second_class_may_come_late(tmp_path):
    DATA.sort_values("won", ascending=False).to_parquet(tmp_path / "t.parquet", row_group_size=100)
    spec = {"formula": "won ~ x + town | worker + firm", "loss": "logistic"}
    reference = explicit("logistic", DATA)
    assert_terms(
        rowfit.fit(tmp_path / "t.parquet", **spec).estimate(), reference.params, None, 1e-6
    )


def test_a_term_that_separates_is_named_as_it_is_without_effects():
    rows = DATA.assign(flag=(DATA.won == 1) & (DATA.index < 40))
    for effects in ("| firm", "+ firm"):
        found = rowfit.fit(rows, formula=f"won ~ x + flag {effects}", loss="logistic").summary()
        assert found.distribution is None
        assert found.warnings[0].startswith(
            "Separation: some rows are classified perfectly by flag,"
        )


def test_a_logistic_probability_has_statsmodels_interval():
    model = rowfit.fit(DATA, formula="won ~ x + town", loss="logistic")
    expected = explicit("logistic", DATA, "x + town").get_prediction(DATA[:9]).conf_int(alpha=0.1)
    found = model.predict_interval(DATA[:9], 0.9)
    np.testing.assert_allclose(
        np.array([found["mean_lower"], found["mean_upper"]]).T, expected, 1e-6
    )


@pytest.mark.parametrize("effects", ["", " | firm"])
@pytest.mark.parametrize("loss", KINDS)
def test_a_lasso_meets_its_optimality_conditions(loss, effects):
    """The summed loss's gradient is −l1·sign(x) for a slope that is not 0, and else within ±l1."""
    (target, spec, family), columns, l1 = KINDS[loss], ["x", "z", "z2", "price", "w"], 35.0
    formula = f"{target} ~ {' + '.join(columns)}{effects}"
    model = rowfit.fit(DATA, formula=formula, loss=loss, l1=l1, ridge=2.0, **spec)
    mean = model.predict_proba(DATA)[:, 1] if loss == "logistic" else model.predict(DATA)
    residuals = (DATA[target] - mean) / family.variance(mean) / family.link.deriv(mean)
    x = model.estimate().coefficients[-len(columns) :]
    pull = DATA[columns].T @ residuals - 2.0 * x
    assert 0 < np.count_nonzero(x) < len(x)
    np.testing.assert_allclose(pull[x != 0], l1 * np.sign(x[x != 0]), 1e-7)
    assert (abs(pull[x == 0]) < l1).all()
    np.testing.assert_allclose(
        residuals.groupby(DATA.firm if effects else 0 * DATA.year).sum(), 0, atol=1e-6
    )
    with pytest.raises(rowfit.ConflictError, match="stored source"):
        model.update(DATA)


def test_a_multinomial_lasso_meets_its_optimality_conditions():
    columns, l1 = ["y", "z", "x"], 15.0
    model = rowfit.fit(DATA, target="town", features=columns, loss="multinomial", l1=l1)
    residuals = pd.get_dummies(DATA.town).to_numpy() - model.predict_proba(DATA)
    x, pull = model.estimate().coefficients[1:], DATA[columns].to_numpy().T @ residuals
    assert 0 < np.count_nonzero(x) < x.size
    np.testing.assert_allclose(pull[x != 0], l1 * np.sign(x[x != 0]), 1e-7)
    assert (abs(pull[x == 0]) < l1).all()


@pytest.mark.parametrize("loss", mostly_slow(list(KINDS), 2))
def test_the_effects_may_be_the_whole_model(loss):
    target, spec, _ = KINDS[loss]
    model = rowfit.fit(DATA, formula=f"{target} ~ 1 | firm", loss=loss, **spec)
    found = model.predict_proba(DATA)[:, 1] if loss == "logistic" else model.predict(DATA)
    np.testing.assert_allclose(found, DATA.groupby("firm")[target].transform("mean"), 1e-7)
    assert model.summary().names == []


def test_two_effects_that_leave_no_row_between_them_give_no_estimate():
    # Units 0 and 1 never vary. Without them, neither do the years, in which unit 2 lies.
    rows = {"unit": [0, 0, 1, 1, 2, 2], "year": [0, 1] * 3, "won": [0, 0, 1, 1, 0, 1]}
    rows = pd.DataFrame(rows).assign(x=np.arange(6.0) ** 2)
    found = rowfit.fit(rows, formula="won ~ x | unit + year", loss="logistic").estimate()
    assert found.warnings == ["No level has both outcomes."]


@pytest.mark.parametrize("seed", mostly_slow(range(6), 3))
@pytest.mark.parametrize("loss", ["poisson", "tweedie"])
def test_zeros_that_alone_link_two_groups_of_levels_are_named_as_separation(loss, seed):
    rng, unit = np.random.default_rng(seed), np.arange(400) % 10
    year, x = rng.integers(2, size=400) + 2 * (unit >= 5), rng.normal(size=400)
    linked = pd.DataFrame({"unit": unit, "year": year, "x": x, "y": rng.poisson(np.exp(x / 2))})
    rest = linked.drop([0, 10, 20])
    linked.loc[[0, 10, 20], ["year", "y"]] = 2, 0
    spec = {"formula": "y ~ x | unit + year", "loss": loss, **KINDS[loss][1]}
    found = rowfit.fit(linked, **spec).estimate()
    assert found.warnings[0].startswith("Separation: the effects")
    expected = rowfit.fit(rest, **spec).estimate().coefficients
    np.testing.assert_allclose(found.coefficients, expected, 1e-6)
