import numpy as np
import statsmodels.formula.api as smf

import rowfit
from support.problems import problem
from support.tables import FORMULA, houses


def test_a_model_shows_as_a_regression_table_and_as_a_frame():
    model, reference = rowfit.fit(houses(), target="price"), smf.ols(FORMULA, houses()).fit()
    expected = [
        reference.params.area,
        reference.bse.area,
        reference.tvalues.area,
        reference.pvalues.area,
    ]
    np.testing.assert_allclose(
        model.to_frame().loc["area"], [*expected, *reference.conf_int().loc["area"]], rtol=1e-8
    )
    for shown in (repr(model), model._repr_html_()):
        assert f"{reference.params.area:.8g}" in shown
        assert f"R²: {reference.rsquared:.6g}" in shown
    assert "rows: 0" in repr(rowfit.Model())


def test_a_notebook_gets_names_as_text():
    html = rowfit.fit(houses().rename(columns={"area": "<b>"}), target="price")._repr_html_()
    assert ("&lt;b&gt;" in html, "<b>" in html) == (True, False)


def test_rows_to_stop_predicts_the_stop():
    A, b = problem(40_000)
    model = rowfit.Model(stop={"relative_error": 0.001}).update(A[:3000], b[:3000])
    end = 3000 + model.estimate().rows_to_stop
    assert not model.update(A[3000 : end - 3000], b[3000 : end - 3000]).estimate().converged
    assert (
        model.update(A[end - 3000 : end + 3000], b[end - 3000 : end + 3000]).estimate().rows_to_stop
        == 0
    )
    assert rowfit.fit((A, b)).estimate().rows_to_stop is None
