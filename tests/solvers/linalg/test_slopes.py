"""Slopes by level stay coded, and give the fit of their explicit columns."""

import numpy as np
import pytest
import statsmodels.formula.api as smf

import rowfit
from rowfit.solvers.linalg import reduction
from support.panels import assert_terms, panel

DATA = panel(40_000, firms=4).assign(stamp=lambda d: 1.7e9 + 1e3 * d.z)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula", ["y ~ (x + z)*town + firm", "y ~ 0 + x:town", "y ~ x*town*firm + z:C(year)"]
)
def test_no_column_is_built_for_a_slope(formula, monkeypatch):
    reference = smf.wls(formula, DATA, weights=DATA.w).fit()
    monkeypatch.delattr(reduction, "add_dense_rows")
    found = rowfit.fit(DATA, formula=formula, weight="w").estimate()
    assert_terms(found, reference.params, reference.bse, 1e-7)


def test_timestamps_keep_their_digits_in_each_level():
    found = rowfit.fit(DATA, formula="y ~ 0 + town + stamp:town").estimate()
    slopes = [np.polyfit(own.z, own.y, 1)[0] / 1e3 for _, own in DATA.groupby("town")]
    np.testing.assert_allclose(found.coefficients[3:], slopes, 1e-6)


@pytest.mark.parametrize("spec", [{"covariance": "hc1"}, {"cluster": "region"}], ids=str)
def test_a_glm_with_slopes_by_level_has_statsmodels_robust_errors(spec):
    rows, formula = DATA[:5000], "count ~ x*town + firm"
    kind = {"cov_type": "cluster", "cov_kwds": {"groups": rows.region}}
    kind = kind if "cluster" in spec else {"cov_type": "HC0"}
    reference = smf.poisson(formula, rows).fit(disp=False, tol=1e-12, **kind)
    found = rowfit.fit(rows, formula=formula, loss="poisson", **spec).estimate()
    assert_terms(found, reference.params, reference.bse, 1e-6)
