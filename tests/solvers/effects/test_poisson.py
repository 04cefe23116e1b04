"""Poisson regression with absorbed effects, against the fit with an indicator for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rowfit
from support.panels import assert_same, assert_terms, panel
from support.problems import public_data

DATA = panel(1200, workers=50)
SPEC = {"formula": "count ~ x + town | worker + firm", "loss": "poisson", "offset": "log(exposure)"}


def with_indicators(frame, **options):
    formula, offset = "count ~ x + town + C(worker) + C(firm)", np.log(frame.exposure)
    return smf.glm(formula, frame, family=sm.families.Poisson(), offset=offset, **options)


@pytest.mark.parametrize("scale", [1, 1e-4, 1e7])
def test_the_fit_is_that_with_indicators(scale):
    frame = DATA.assign(count=DATA["count"] * scale)
    expected = with_indicators(frame, var_weights=frame.w).fit(tol=1e-11, tol_criterion="params")
    model = rowfit.fit(frame, weight="w", **SPEC)
    assert_terms(model.estimate(), expected.params, expected.bse, 1e-6)
    assert model.estimate().deviance == pytest.approx(expected.deviance, 1e-8)
    np.testing.assert_allclose(model.predict(frame), expected.fittedvalues, 1e-6)


def test_clustered_errors_follow_fixest(tmp_path):
    options = {"groups": DATA.region, "use_correction": False}
    expected = with_indicators(DATA).fit(cov_type="cluster", cov_kwds=options, tol=1e-12)
    errors = expected.bse * np.sqrt(1199 / expected.df_resid * 25 / 24)
    model = rowfit.fit(DATA, covariance="cluster", cluster="region", **SPEC)
    assert_terms(model.estimate(), expected.params, errors, 1e-6)
    model.save(tmp_path / "m.rowfit")
    assert_same(rowfit.load(tmp_path / "m.rowfit").estimate(), model.estimate())


def test_a_level_with_only_zeros_predicts_zero_and_moves_no_slope():
    idle = DATA.firm == "firm 3"
    model = rowfit.fit(frame := DATA.assign(count=DATA["count"] * ~idle), **SPEC)
    expected = with_indicators(frame[~idle]).fit(tol=1e-12)
    assert_terms(model.estimate(), expected.params, expected.bse, 1e-6)
    assert f"{idle.sum()} rows lie in absorbed levels" in " ".join(model.estimate().warnings)
    assert model.effects()["firm"]["firm 3"] is None
    assert (model.predict(frame[idle]) == 0).all()


def test_separation_by_a_term_is_named():
    frame = DATA.assign(count=DATA["count"] * (DATA.town != "York"))
    assert rowfit.fit(frame, **SPEC).estimate().warnings[0].startswith("Separation: town[York] can")


def test_a_stream_is_refused_with_the_reason():
    with pytest.raises(rowfit.ConflictError, match="reads its rows several times"):
        rowfit.Model(**SPEC).update(DATA)


@pytest.mark.slow
def test_the_gravity_of_trade_gives_pyfixests_figures():
    trade = pd.read_parquet(public_data("models/gravity.parquet"))
    trade = trade[
        (trade.year % 4 == 2) & (trade.exporter.astype(str) != trade.importer.astype(str))
    ]
    formula = "trade ~ log(dist) + cntg + lang + clny | exporter^year + importer^year"
    estimate = rowfit.fit(trade, formula=formula, loss="poisson").estimate()
    assert estimate.rows == 28_152
    expected = [-0.840927, 0.437443, 0.247477, -0.222490]
    assert list(estimate.coefficients) == pytest.approx(expected, abs=5e-7)


@pytest.mark.parametrize("firms", ["| firm", "+ firm"])
def test_small_counts_beside_huge_ones_are_fitted_and_are_no_separation(firms):
    small = DATA.firm < "firm 3"
    frame = DATA.assign(count=(DATA["count"] + 1) * np.where(small, 1, 1e8), q=small * DATA.x)
    estimate = rowfit.fit(frame, formula=f"count ~ q {firms}", loss="poisson").estimate()
    expected = smf.poisson("count ~ q + firm", frame[small]).fit(disp=False, tol=1e-12).params.q
    assert estimate.coefficients[estimate.names.index("q")] == pytest.approx(expected, 1e-5)
    assert "Separation" not in " ".join(estimate.warnings)


@pytest.mark.parametrize("seed", range(3))
def test_three_effects_on_flows_of_every_size_are_solved_in_a_few_passes(seed):
    rng, countries = np.random.default_rng(seed), 9
    exporter, importer, year = np.indices((countries, countries, 4)).reshape(3, -1)
    pair = exporter * countries + importer
    rows = pd.DataFrame({"exporter": exporter, "importer": importer, "year": year})
    rows["treaty"] = 1.0 * (year >= rng.integers(6, size=countries**2)[pair])
    sizes = (
        rng.uniform(-8, 12, countries**2)[pair] + rng.normal(size=(countries, 4))[exporter, year]
    )
    rows["trade"] = rng.gamma(5, np.exp(sizes + 0.4 * rows.treaty) / 5)
    effects = "exporter^year + importer^year + exporter^importer"
    model = rowfit.fit(rows, formula=f"trade ~ treaty | {effects}", loss="poisson")
    assert model.estimate().warnings[1:] == []
    assert "vary" in model.estimate().warnings[0]
    assert len(model.history()) <= 12

    # At the maximum, the fitted flows add up to the true ones in every level and for the term.
    rows["fitted"] = model.predict(rows)
    for columns in (*(effect.split("^") for effect in effects.split(" + ")), "treaty"):
        sums = rows.groupby(columns)[["trade", "fitted"]].sum()
        np.testing.assert_allclose(sums.fitted, sums.trade, rtol=1e-6)
