"""A streamed GLM is near the batch answer, or says that it is not."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import rowfit
from support.problems import public_data

FAMILIES = {
    "poisson": sm.families.Poisson(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "tweedie": sm.families.Tweedie(var_power=1.5),
    "logistic": sm.families.Binomial(),
}


def rows_of(loss, count=20_000, trend=0.0, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=count), "t": np.arange(count) / count})
    mean = np.exp(1 + 0.4 * rows.x + trend * rows.t)
    draw = {
        "poisson": lambda: rng.poisson(mean),
        "gamma": lambda: rng.gamma(2, mean / 2),
        "tweedie": lambda: rng.gamma(rng.poisson(mean**0.5) + 1e-300, mean**0.5),
        "logistic": lambda: 1 * (rng.logistic(size=count) < np.log(mean) - 2),
    }
    return rows.assign(y=draw[loss]())


def spec_of(loss, terms=("x",)):
    spec = {"target": "y", "features": terms, "loss": loss, "stop": {"scaled_error": 0.1}}
    return spec | ({"power": 1.5} if loss == "tweedie" else {})


def streamed_and_exact(rows, loss, terms=("x",)):
    """The streamed estimate, statsmodels' fit, and how many errors apart they are."""
    found = rowfit.Model(**spec_of(loss, terms)).update(rows).estimate()
    exact = sm.GLM(rows.y, sm.add_constant(rows[list(terms)]), FAMILIES[loss]).fit()
    return found, exact, np.abs((found.coefficients - exact.params) / exact.bse).max()


def is_doubted(estimate):
    return any(text.startswith("Do not trust") for text in estimate.warnings)


@pytest.mark.parametrize("loss", ["poisson", "gamma", "tweedie"])
@pytest.mark.parametrize("order", ["rising", "falling", "drift"])
def test_a_sorted_or_drifting_stream_has_no_errors_and_does_not_converge(loss, order):
    rows = rows_of(loss, trend=5 * (order == "drift"))
    if order != "drift":
        rows = rows.sort_values("y", ascending=order == "rising", kind="stable")
    found, _, distance = streamed_and_exact(rows, loss)
    assert distance > 2
    assert (is_doubted(found), found.converged) == (True, False)
    assert np.isnan(found.standard_errors).all()


@pytest.mark.parametrize("loss", FAMILIES)
@pytest.mark.parametrize("order", ["random", "by a feature", "slight drift"])
def test_an_order_that_does_no_harm_is_not_doubted(loss, order):
    rows = rows_of(loss, trend=0.2 * (order == "slight drift"))
    rows = rows.sort_values("x") if order == "by a feature" else rows
    found, exact, distance = streamed_and_exact(rows, loss)
    assert (distance < 1, is_doubted(found), found.converged) == (True, False, True)
    np.testing.assert_allclose(found.standard_errors, exact.bse, rtol=0.07)


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
def test_a_trend_that_the_model_has_as_a_term_is_not_doubted(loss):
    found, _, distance = streamed_and_exact(rows_of(loss, trend=2), loss, ("x", "t"))
    assert (distance < 1, is_doubted(found)) == (True, False)


@pytest.mark.slow
def test_a_long_drifting_gamma_stream_is_doubted_although_its_sample_is_noisy():
    found, _, distance = streamed_and_exact(rows_of("gamma", 600_000, trend=1), "gamma")
    assert (distance > 3, is_doubted(found)) == (True, True)


def test_the_doubt_lasts_through_a_model_file_and_a_new_level(tmp_path):
    rows = rows_of("poisson", 8000, trend=3).assign(town="York")
    rowfit.Model(**spec_of("poisson", ("x", "town"))).update(rows).save(tmp_path / "model.zip")
    model = rowfit.load(tmp_path / "model.zip").update(rows[-50:].assign(town="Bath"))
    assert is_doubted(model.estimate())
    assert not is_doubted(rowfit.fit(rows, **spec_of("poisson")).estimate())


@pytest.mark.parametrize("seed", range(3))
def test_one_huge_early_amount_counts_fully_in_the_dispersion(seed):
    rows = rows_of("gamma", seed=seed)
    rows.loc[300, ["x", "y"]] = 1.5, 5000.0
    found, exact, _ = streamed_and_exact(rows, "gamma")
    assert found.dispersion == pytest.approx(exact.scale, rel=0.2)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 4])
def test_shuffled_motor_claims_have_about_the_batchs_dispersion(seed):
    claims = pd.read_parquet(public_data("models/freMTPL2sev.parquet"))
    rows = claims.merge(pd.read_parquet(public_data("models/freMTPL2freq.parquet")), on="IDpol")
    rows = rows.rename(columns={"ClaimAmount": "y"}).sample(frac=1, random_state=seed)
    found, exact, _ = streamed_and_exact(rows, "gamma", ("DrivAge", "BonusMalus", "VehPower"))
    assert found.dispersion == pytest.approx(exact.scale, rel=0.15)
