"""CRV3 and segments, against fits that leave out one group at a time."""

import numpy as np
import pandas as pd
import pytest
import scipy
import statsmodels.formula.api as smf

import rowfit
from support.doors import by_every_door
from support.panels import assert_same, panel, streamed

DATA = panel(480, workers=12, firms=8).assign(won=lambda d: 1 * (d.y > 1))
DATA["team"] = DATA.firm + (DATA.region % 3).astype(str)


def refitted(formula, groups, rows=DATA):
    """The errors of the slopes of x and price, from weighted least squares on explicit columns."""
    target, _, rest = formula.partition(" ~ ")
    _, *others = rest.split(" | ")
    stage = others.pop().split(" ~ ")[1] if others and "~" in others[-1] else "price"
    indicators = "".join(f" + C({name})" for part in others for name in part.split(" + "))
    X, Z = (
        smf.ols(f"y ~ x + {last}{indicators}", rows).exog * np.sqrt(rows[["w"]].to_numpy())
        for last in ("price", stage)
    )
    y = (rows[target] * np.sqrt(rows.w)).to_numpy()

    def slopes(kept):
        fitted = Z[kept] @ np.linalg.lstsq(Z[kept], X[kept], 1e-10)[0]
        return np.linalg.lstsq(fitted, y[kept], 1e-10)[0][-2:]

    moves = np.array([slopes(groups != g) for g in np.unique(groups)]) - slopes(y == y)
    return np.sqrt((1 - 1 / len(moves)) * (moves**2).sum(axis=0))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x + price",
        "y ~ x + price | firm",
        "y ~ x + price | firm + year",
        "y ~ x + price | team + year + worker",
        "y ~ x + price | worker",
        "y ~ x | price ~ z + z2",
        "y ~ x | firm + year | price ~ z + z2",
    ],
)
def test_crv3_is_the_jackknife_over_clusters_with_t_on_their_number_less_one(formula, tmp_path):
    rowfit.fit(DATA, formula=formula, covariance="crv3", cluster="firm", weight="w").save(
        tmp_path / "m"
    )
    found = rowfit.load(tmp_path / "m").summary()
    np.testing.assert_allclose(
        found.standard_errors[-2:], refitted(formula, DATA.firm.to_numpy(str)), 1e-7
    )
    np.testing.assert_allclose(found.p, 2 * scipy.stats.t.sf(abs(found.t), 7))
    assert not any("30 clusters" in text for text in found.warnings)


def test_crv3_is_the_same_streamed_merged_and_by_passes(monkeypatch):
    spec = {"formula": "y ~ x*town", "covariance": "crv3", "cluster": "firm"}
    expected, rows = rowfit.fit(DATA, **spec).estimate(), DATA.sort_values("town", ascending=False)
    merged = streamed(rows[:200], 37, **spec).merge(rowfit.fit(rows[200:], **spec))
    assert_same(merged.estimate(), expected)
    monkeypatch.setattr("rowfit.solvers.covariance.meat.MAX_CLUSTER_PRODUCTS", 50)
    assert_same(rowfit.fit(DATA, **spec).estimate(), expected)
    with pytest.raises(rowfit.ConflictError, match="stored source"):
        rowfit.Model(**spec).update(DATA)


@pytest.mark.parametrize("effects", ["", " | year"])
def test_under_a_likelihood_each_move_is_one_newton_step(effects):
    spec = {"loss": "logistic", "covariance": "crv3", "cluster": "firm"}
    found = rowfit.fit(DATA, formula=f"won ~ x{effects}", **spec).estimate()
    fit = smf.logit("won ~ x" + " + C(year)" * bool(effects), DATA).fit(disp=False, tol=1e-13)
    X, p = fit.model.exog, fit.predict()
    rest = [(DATA.firm != firm).to_numpy() for firm in set(DATA.firm)]
    moves = [
        np.linalg.solve(X[r].T * (p * (1 - p))[r] @ X[r], X[r].T @ (DATA.won - p)[r])[-1]
        for r in rest
    ]
    assert found.standard_errors[-1] == pytest.approx(np.sqrt(7 / 8 * np.square(moves).sum()))


def test_few_clusters_point_to_crv3_which_has_no_error_for_one_treated_cluster():
    spec = {"formula": "y ~ x + treated", "cluster": "firm"}
    rows = DATA.assign(treated=DATA.firm == "firm 2")
    assert 'set covariance to "crv3"' in rowfit.fit(rows, **spec).estimate().warnings[0]
    found = rowfit.fit(rows, covariance="crv3", **spec).estimate()
    assert np.isnan(found.standard_errors).tolist() == [False, False, True]
    assert found.warnings[0].startswith("No standard error for treated: there is no estimate once")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_cluster_may_combine_columns_and_implies_its_covariance(server, tmp_path, suffix):
    rows = DATA[["x", "y", "firm", "year"]]
    getattr(rows, f"to_{suffix}")(path := tmp_path / f"rows.{suffix}", index=False)
    groups = pd.factorize(rows.firm + rows.year.astype(str))[0]
    expected = smf.ols("y ~ x", rows).fit(cov_type="cluster", cov_kwds={"groups": groups}).bse
    for spec in ({"target": "y"}, {"formula": "y ~ ."}, {"formula": "y ~ x"}):
        found = by_every_door(server, path, cluster="firm^year", **spec)
        np.testing.assert_allclose(found.standard_errors, expected)
    rows.to_xarray().to_zarr(store := tmp_path / "rows.zarr", consolidated=False, zarr_format=2)
    literal = rows.assign(**{"firm^year": groups}, firm=0)
    for source in (store, literal):
        found = rowfit.fit(source, formula="y ~ x", cluster="firm^year").estimate()
        np.testing.assert_allclose(found.standard_errors, expected)


def test_segments_with_instruments_solve_both_stages_again():
    formula = "y ~ x | price ~ z + z2"
    model = rowfit.fit(DATA, formula=formula, covariance="segments")
    assert [fold.rows for fold in model._model.state.folds()] == [20] * 24
    expected = refitted(formula, np.arange(480) // 20, DATA.assign(w=1.0))
    np.testing.assert_allclose(model.estimate().standard_errors[1:], expected, 1e-7)
    assert model.estimate().robust_first_stage_f["price"] > 10
