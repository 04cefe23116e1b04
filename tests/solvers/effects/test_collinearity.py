"""Terms that the absorbed effects nearly explain, against the fit with explicit indicators."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from sklearn.linear_model import ElasticNet

import rowfit

UNITS, YEARS = 40, 6
UNIT, YEAR = np.repeat(np.arange(UNITS), YEARS), np.tile(np.arange(YEARS), UNITS)


def reference(y, columns, effects):
    """Return the first column's slope and error, and the fitted values. `columns` must be
    well-conditioned, and span what the model's terms do."""
    indicators = [np.eye(own.max() + 1)[own] for own in effects]
    X = np.column_stack([*columns, *indicators])
    inverse = np.linalg.pinv(X, rcond=1e-10)
    fitted = X @ (x := inverse @ y)
    noise = ((y - fitted) ** 2).sum() / (len(y) - round(np.trace(inverse @ X)))
    return x[0], np.sqrt(noise * inverse[0] @ inverse[0]), fitted


def fitted(effects, **columns):
    rows = pd.DataFrame(columns | {"unit": UNIT, "year": YEAR})
    terms = " + ".join(name for name in columns if name != "y")
    model = rowfit.fit(rows, formula=f"y ~ {terms} | {effects}")
    return model, model.estimate(), rows


@pytest.mark.slow
@pytest.mark.parametrize("size", [10.0**-k for k in range(3, 15)])
@settings(max_examples=8)
@given(
    seed=st.integers(0, 10**6),
    two_way=st.booleans(),
    between=st.sampled_from([0, 1, 30]),
    matters=st.booleans(),
)
def test_other_slopes_are_right_or_doubted_at_every_size_of_collinearity(
    size, seed, two_way, between, matters
):
    rng = np.random.default_rng(seed)
    x, a, trace, noise = rng.normal(size=(4, len(UNIT)))
    level, trend = rng.normal(size=UNITS)[UNIT], two_way * rng.normal(size=YEARS)[YEAR]
    x += matters * trace
    y = 0.5 * x + 0.3 * a + matters * trace + level + trend + noise
    twin = a + between * (rng.normal(size=UNITS)[UNIT] + trend) + size * trace
    effects = [UNIT, YEAR][: 1 + two_way]
    model, found, rows = fitted("unit + year" if two_way else "unit", y=y, x=x, a=a, twin=twin)

    slope, error, values = reference(y, [x, a] if found.aliased else [x, a, trace], effects)
    assert found.aliased in ([], ["twin"])
    assert found.coefficients[0] == pytest.approx(slope, abs=0.01 * error)
    assert found.standard_errors[0] == pytest.approx(error, rel=1e-3)
    np.testing.assert_allclose(model.predict(rows), values, atol=0.01)
    if size >= 1e-3:
        assert not found.aliased
    elif found.aliased and matters and size > 2e-12 * (1 + between):  # else it is rounding
        assert any("do not trust the other slopes" in text for text in found.warnings)


@pytest.mark.parametrize("rounded", [np.float32, lambda v: v.round(5), lambda v: v.round(6)])
def test_age_and_experience_that_were_rounded_give_no_perfect_fit(rounded):
    rng = np.random.default_rng(0)
    x, noise, elapsed = *rng.normal(size=(2, len(UNIT))), YEAR + rng.uniform(size=len(UNIT))
    age, experience = (rng.uniform(low, low + 30, UNITS)[UNIT] + elapsed for low in (25, 0))
    y = 0.5 * x + 0.03 * age + rng.normal(size=UNITS)[UNIT] + noise
    model, found, _ = fitted("unit", y=y, x=x, age=rounded(age), experience=rounded(experience))
    slope, error, values = reference(y, [x, elapsed], [UNIT])
    assert found.aliased == ["experience"]
    assert (found.coefficients[0], found.standard_errors[0]) == pytest.approx((slope, error), 1e-4)
    assert model.summary().r_squared == pytest.approx(1 - (y - values).var() / y.var())


@pytest.mark.parametrize("degree", [2, 3, 4])
@pytest.mark.parametrize("effects", ["unit", "unit + year"])
@pytest.mark.parametrize("seed", range(3))
def test_polynomials_in_calendar_years_leave_other_slopes_right(degree, effects, seed):
    rng = np.random.default_rng(seed)
    x, noise = rng.normal(size=(2, len(UNIT)))
    since = 6.0 * YEAR + (effects == "unit") * rng.integers(10, size=UNITS)[UNIT]
    age = since + rng.integers(20, 50, UNITS)[UNIT]
    y = 0.5 * x + np.sin(since / 9) + rng.normal(size=UNITS)[UNIT] + noise
    powers = {f"year{k}": (1980 + since) ** k for k in range(1, degree + 1)}
    _, found, _ = fitted(effects, y=y, x=x, **powers, age=age, age2=age**2)
    spanning = [x, *((since / 30) ** k for k in range(1, degree + 1)), (age / 50) ** 2]
    slope, error, _ = reference(y, spanning, [UNIT, YEAR][: 1 + ("year" in effects)])
    assert (found.coefficients[0], found.standard_errors[0]) == pytest.approx((slope, error), 1e-4)
    assert "age" in found.aliased
    assert not any("trust" in text for text in found.warnings)


def test_a_residual_far_below_the_effects_is_measured_or_said_to_be_lost():
    rng = np.random.default_rng(0)
    x, noise, level = *rng.normal(size=(2, len(UNIT))), rng.normal(size=UNITS)[UNIT]
    error = reference(noise, [x], [UNIT])[1]
    _, found, _ = fitted("unit", y=1e6 * (x + level) + noise, x=x)
    assert (found.standard_errors[0], found.warnings) == (pytest.approx(error, rel=0.01), [])
    _, found, _ = fitted("unit", y=1e8 * (x + level) + noise, x=x)
    assert "the standard errors show only rounding" in found.warnings[0]


@pytest.mark.parametrize("l1", [0, 40])
def test_a_penalty_or_a_refit_can_use_a_term_that_the_others_make_redundant(l1):
    x, z, noise = np.random.default_rng(0).normal(size=(3, len(UNIT)))
    rows = pd.DataFrame({"x": x, "z": z, "both": x + z, "y": x + z + np.sin(UNIT) + noise})
    within, rows = rows - rows.groupby(UNIT).transform("mean"), rows.assign(unit=UNIT)
    found = rowfit.fit(rows, formula="y ~ x + z + both | unit", ridge=30, l1=l1).estimate()
    alpha = 30 + l1 / 2
    peer = ElasticNet(alpha / len(rows), l1_ratio=l1 / 2 / alpha, fit_intercept=False, tol=1e-12)
    expected = peer.fit(within[["x", "z", "both"]], within.y).coef_
    np.testing.assert_allclose(found.coefficients, expected, atol=1e-7)
    refit = rowfit.fit(rows, formula="y ~ x + z + both | unit").without("x").estimate()
    expected = np.linalg.lstsq(within[["z", "both"]], within.y)[0]
    np.testing.assert_allclose(refit.coefficients, expected)
