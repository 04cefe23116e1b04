"""Least squares with absorbed effects, against the fit with an indicator for each level."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse, stats
from scipy.sparse.linalg import spsolve

import rowfit
from support.doors import assert_warns
from support.panels import assert_same, assert_terms, panel, streamed
from support.problems import public_data

pytestmark = pytest.mark.filterwarnings("ignore:The design matrix is rank-deficient")

DATA = panel()
SPEC = {"formula": "y ~ x*town | worker + firm"}


def with_indicators(terms, effects, frame=DATA, weights=1.0):
    indicators = " + ".join(
        ":".join(f"C({name})" for name in effect.split("^")) for effect in effects.split(" + ")
    )
    return smf.wls(f"y ~ {terms} + {indicators}", frame, weights=weights)


@pytest.mark.slow
@pytest.mark.parametrize(
    "effects",
    [
        "firm",
        "worker + firm",
        "worker + firm + year",
        "firm^year + worker",
        "firm^year + year^region",
    ],
)
@pytest.mark.parametrize("weight", [None, "w"])
def test_slopes_errors_and_predictions_are_those_of_the_fit_with_indicators(effects, weight):
    expected = with_indicators("x*town", effects, weights=DATA.get(weight, 1.0)).fit()
    model = rowfit.fit(DATA, formula=f"y ~ x*town | {effects}", weight=weight)
    summary = model.summary()
    assert_terms(summary, expected.params, expected.bse)
    assert summary.degrees_of_freedom == expected.df_resid
    assert (summary.r_squared, summary.adjusted_r_squared) == pytest.approx(
        (expected.rsquared, expected.rsquared_adj)
    )
    only_effects = with_indicators("1", effects, weights=DATA.get(weight, 1.0)).fit()
    assert summary.within_r_squared == pytest.approx(1 - expected.ssr / only_effects.ssr)
    np.testing.assert_allclose(model.predict(DATA), expected.fittedvalues, atol=1e-8)


@pytest.mark.slow
def test_the_effects_add_up_to_the_prediction():
    model = rowfit.fit(DATA, target="y", features=["x"], absorb=["worker", "firm^year"])
    effects, estimate = model.effects(), model.estimate()
    assert estimate.absorbed == {"worker": 120, "firm^year": 75}
    total = DATA.worker.astype(str).map(effects["worker"]) + estimate.coefficients[0] * DATA.x
    total += (DATA.firm + "^" + DATA.year.astype(str)).map(effects["firm^year"])
    expected = with_indicators("x", "worker + firm^year").fit().fittedvalues
    np.testing.assert_allclose(total, expected, atol=1e-8)


def test_effects_alone_are_the_means():
    effects = rowfit.fit(DATA, formula="y ~ 1 | firm").effects()
    assert effects["firm"] == pytest.approx(DATA.groupby("firm").y.mean().to_dict())


@pytest.mark.slow
def test_a_stream_a_merge_and_a_model_file_give_the_batch_answer(tmp_path):
    frame, whole = DATA.sort_values(["town", "firm"], ascending=False), rowfit.fit(DATA, **SPEC)
    streamed(frame[:700], 7, **SPEC).save(tmp_path / "m.rowfit")
    model = rowfit.load(tmp_path / "m.rowfit").update(frame[700:900])
    model.merge(rowfit.fit(frame[900:], **SPEC))
    assert_same(model.estimate(), whole.estimate())
    np.testing.assert_allclose(model.predict(DATA), whole.predict(DATA), atol=1e-9)


def test_a_level_is_the_same_whatever_type_it_comes_in():
    parts = [
        DATA[:500],
        DATA[500:1000].astype({"worker": str}),
        DATA[1000:].astype({"worker": float}),
    ]
    parts[1].loc[600, "worker"] += ".0"
    model = rowfit.Model(**SPEC)
    for part in parts:
        model.update(part)
    assert_same(model.estimate(), rowfit.fit(DATA, **SPEC).estimate())
    long_ids = DATA.assign(worker=DATA.worker + 2**62)
    assert_same(rowfit.fit(long_ids, **SPEC).estimate(), model.estimate())


@settings(max_examples=40)
@given(st.integers(0, 1000), st.lists(st.integers(1, 25), min_size=1, max_size=4))
@pytest.mark.slow
def test_degrees_of_freedom_are_exact_on_any_small_graph(seed, sizes):
    rng = np.random.default_rng(seed)
    levels = {f"e{j}": rng.integers(size, size=70) for j, size in enumerate(sizes)}
    frame = pd.DataFrame(levels | {"x": rng.normal(size=70), "y": rng.normal(size=70)})
    D = pd.get_dummies(frame[[*levels]].astype(str)).to_numpy(float)
    A = np.column_stack([frame.x, D])
    model = streamed(frame, 30, formula=f"y ~ x | {' + '.join(levels)}")
    assert model.summary().degrees_of_freedom == 70 - np.linalg.matrix_rank(A)
    np.testing.assert_allclose(model.predict(frame), A @ np.linalg.lstsq(A, frame.y)[0], atol=1e-6)


def test_a_chain_of_levels_is_solved_as_by_a_direct_method():
    rng, row = np.random.default_rng(0), np.arange(40_000)
    frame = pd.DataFrame(
        {"worker": row // 4, "firm": (row + 1) // 8, "x": rng.normal(size=len(row))}
    )
    frame["x"] += frame.firm / 1000
    frame["y"] = frame.x + np.sin(frame.firm / 50) + rng.normal(size=len(row))
    ones = np.ones(len(row))
    workers, firms = (sparse.csc_array((ones, (row, frame[c]))) for c in ("worker", "firm"))
    A = sparse.hstack([workers, firms[:, 1:], frame[["x"]].to_numpy()], "csc")
    expected = spsolve((A.T @ A).tocsc(), A.T @ frame.y.to_numpy())
    estimate = rowfit.fit(frame, formula="y ~ x | worker + firm").estimate()
    assert estimate.coefficients[0] == pytest.approx(expected[-1], 1e-7)
    assert_warns(estimate)


def test_large_offsets_and_effects_cost_few_digits():
    expected = with_indicators("x", "worker + firm").fit()
    frame = DATA.assign(x=DATA.x + 1e7, y=DATA.y + 1e8 + 5 * DATA.worker)
    estimate = streamed(frame, 200, formula="y ~ x | worker + firm").estimate()
    assert_terms(estimate, expected.params, expected.bse, 1e-7)


def test_a_slope_that_the_effects_explain_is_aliased():
    frame = DATA.assign(born=np.sin(DATA.worker), age=DATA.year - np.sin(DATA.worker) * 30)
    estimate = rowfit.fit(frame, formula="y ~ born + x + age | worker + year").estimate()
    expected = with_indicators("x", "worker + year").fit()
    assert estimate.aliased == ["born", "age"]
    assert (estimate.coefficients[1], estimate.standard_errors[1]) == pytest.approx(
        (expected.params.x, expected.bse.x)
    )
    assert_warns(estimate, "born, age", "the absorbed effects explain")


def without_singletons(frame, effects):
    while not (kept := frame[effects].apply(lambda c: c.duplicated(keep=False)).all(axis=1)).all():
        frame = frame[kept]
    return frame


@pytest.mark.parametrize("cluster", [None, "region", "firm", "worker"])
def test_robust_errors_follow_fixest(cluster):
    """The sandwich of the fit with indicators, on the rows that are no singletons."""
    frame = panel(500, workers=220, firms=40)
    kept = without_singletons(frame, ["worker", "firm"])
    model, spec = with_indicators("x + z", "worker + firm", kept, kept.w), {"covariance": "hc1"}
    if cluster is None:
        expected = model.fit(cov_type="HC1")
        errors, freedom = expected.bse, expected.df_resid
    else:
        groups, spec = pd.factorize(kept[cluster])[0], {"covariance": "cluster", "cluster": cluster}
        expected = model.fit(
            cov_type="cluster", cov_kwds={"groups": groups, "use_correction": False}
        )
        spent = 3 + sum(kept[name].nunique() - 1 for name in {"worker", "firm"} - {cluster})
        rows, freedom = len(kept), groups.max()
        errors = expected.bse * np.sqrt((rows - 1) / (rows - spent) * (freedom + 1) / freedom)
    summary = rowfit.fit(frame, formula="y ~ x + z | worker + firm", weight="w", **spec).summary()
    assert (summary.rows, summary.singletons) == (500, 500 - len(kept))
    assert_terms(summary, expected.params, errors)
    t = summary.coefficients / summary.standard_errors
    np.testing.assert_allclose(summary.p, 2 * stats.t.sf(abs(t), freedom), 1e-6)


def test_several_targets_and_a_ridge_go_with_effects():
    both = rowfit.fit(DATA, formula="c(y, size) ~ x + z | firm", ridge=50.0).estimate()
    X = DATA[["x", "z", "y", "size"]]
    A, b = np.hsplit((X - X.groupby(DATA.firm).transform("mean")).to_numpy(), 2)
    expected = np.linalg.solve(A.T @ A + 50 * np.eye(2), A.T @ b)
    np.testing.assert_allclose(both.coefficients, expected, 1e-9)


def test_a_stop_rule_ends_the_fit_early(tmp_path):
    frame = panel(150_000, seed=1)[["y", "x", "price", "firm"]]
    frame.to_parquet(path := tmp_path / "rows.parquet", row_group_size=1000)
    stop = {"standard_error": {"price": 0.02}}
    estimate = rowfit.fit(path, formula="y ~ x + price | firm", stop=stop).estimate()
    assert (estimate.converged, estimate.rows < 75_000) == (True, True)
    assert estimate.standard_errors[1] <= 0.02
    assert any('every level of "firm"' in text for text in estimate.warnings)


def test_a_row_whose_effects_are_not_known_is_refused_by_name():
    apart = DATA.assign(firm=DATA.firm + np.where(DATA.worker < 1400, " east", " west"))
    model = rowfit.fit(apart, formula="y ~ x | worker + firm")
    row = {"x": 1.0, "worker": 1000, "firm": "firm 1 east"}
    assert np.isfinite(model.predict([row])).all()
    for other in ({"worker": 5}, {"firm": "firm 1 west"}):
        with pytest.raises(rowfit.DataError, match=r'no effect for "(5|1000)" in "worker"'):
            model.predict([row, row | other])
    with pytest.raises(rowfit.ConflictError, match="no intervals"):
        model.predict_interval([row])


def test_robust_errors_refuse_a_stream_and_keep_the_model():
    model = rowfit.fit(DATA, **SPEC, covariance="hc1")
    before = model.estimate()
    with pytest.raises(rowfit.ConflictError, match="take a second pass"):
        model.update(DATA[:10])
    assert_same(model.estimate(), before)


@pytest.mark.parametrize(
    ("spec", "reason"),
    [
        ({"intercept": True}, "take the intercept's place"),
        ({"loss": "multinomial"}, "fit them as categories"),
        ({"solver": "sgd"}, "solved exactly"),
        ({"forgetting": 0.9}, "solved exactly"),
        ({"covariance": "segments"}, "keeps no segments"),
        ({"covariance": "hc1", "stop": {"trace": 1}}, "use stop.max_rows"),
        ({"absorb": ["year"]}, "not both"),
    ],
)
def test_what_has_no_meaning_is_refused(spec, reason):
    with pytest.raises(rowfit.SpecError, match=reason):
        rowfit.Model(**SPEC, **spec)


@pytest.mark.slow
def test_flights_give_pyfixests_figures():
    flights = public_data("flights/flights.csv.zip")
    spec = {"formula": "arr_delay ~ dep_delay + distance | tailnum + dest"}
    estimate = rowfit.fit(flights, **spec).estimate()
    assert list(estimate.coefficients) == pytest.approx([1.018833, -0.015729], abs=5e-7)
    assert list(estimate.standard_errors) == pytest.approx([0.000779, 0.006037], abs=5e-7)


def test_a_wild_target_that_swamps_the_rest_is_warned_of():
    frame = pd.concat([DATA, DATA[:1].assign(firm="lone", y=99999999)], ignore_index=True)
    assert (
        "Look for a wild value" in rowfit.fit(frame, formula="y ~ x | firm").estimate().warnings[0]
    )


@pytest.mark.parametrize("formula", ["y ~ x | id", "y ~ x + C(id)"])
def test_ids_that_are_split_or_merged_by_their_spelling_are_warned_of(tmp_path, formula):
    frame = DATA[["y", "x"]].assign(id=DATA.region)
    model = rowfit.fit(frame.assign(id=frame.id.map("{:03}".format)), formula=formula)
    assert_warns(model.update(frame).estimate(), "spell them alike")
    frame.assign(id=np.resize(["1E2", "10E1", "A7"], len(frame))).to_csv(
        tmp_path / "ids.csv", index=False
    )
    assert_warns(rowfit.fit(tmp_path / "ids.csv", formula=formula).estimate(), '"1E2" and "10E1"')
