"""The regression table, intervals and penalties, against statsmodels and scikit-learn."""

import io
import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from sklearn.linear_model import ElasticNet, Ridge

import rowfit
from support.command import run
from support.problems import problem, relative_error, with_ones, write_store
from support.tables import FORMULA, assert_matches, houses, our_name

rng = np.random.default_rng(5)
HOUSES = houses().assign(
    w=rng.uniform(0.2, 5, 600), street=[f"s{i}" for i in rng.integers(40, size=600)]
)
HOUSES["price"] += rng.normal(size=600) * HOUSES.area / 3 + HOUSES.street.str[1:].astype(int)
TABLE = {"target": "price", "features": ["area", "town", "kind"]}
MEASURES = {"r_squared": "rsquared", "adjusted_r_squared": "rsquared_adj", "f": "fvalue"}
MEASURES |= {"f_p": "f_pvalue", "log_likelihood": "llf", "aic": "aic", "bic": "bic"}
MEASURES |= {"condition_number": "condition_number", "noise_variance": "scale"}


def reference_for(frame, formula=FORMULA, covariance="classical", weight=None, **_):
    model = smf.wls(formula, data=frame, weights=frame[weight] if weight else 1.0)
    if covariance == "cluster":
        return model.fit(cov_type="cluster", cov_kwds={"groups": frame.street.factorize()[0]})
    return model.fit(cov_type="HC1" if covariance == "hc1" else "nonrobust")


def assert_same_table(found, reference, level=0.95):
    assert_matches(found, reference, 1e-8)
    order = [found["names"].index(our_name(term)) for term in reference.params.index]
    lower, upper = reference.conf_int(1 - level).T.to_numpy()
    for field, expected in {
        "t": reference.tvalues,
        "p": reference.pvalues,
        "lower": lower,
        "upper": upper,
    }.items():
        np.testing.assert_allclose(
            np.array(found[field])[order], expected, rtol=1e-8, err_msg=field
        )
    for field, theirs in MEASURES.items():
        assert found[field] == pytest.approx(float(getattr(reference, theirs)), rel=1e-8, abs=0), (
            field
        )


KINDS = [{}, {"covariance": "hc1"}, {"covariance": "cluster", "cluster": "street"}]


@pytest.mark.slow
@pytest.mark.parametrize("weight", [None, "w"])
@pytest.mark.parametrize("kind", KINDS, ids=str)
def test_every_figure_matches_statsmodels_stored_streamed_or_merged(kind, weight):
    spec = TABLE | kind | {"weight": weight}
    reference, new = reference_for(HOUSES, **spec), HOUSES[:5]
    streamed, merged = rowfit.Model(**spec), rowfit.Model(**spec)
    for _, part in list(HOUSES.groupby(["town", "kind"]))[::-1]:
        streamed.update(part)
        merged.merge(rowfit.fit(part, **spec))
    expected = reference.get_prediction(new, weights=np.ones(5)).summary_frame(0.1)
    for model in (rowfit.fit(HOUSES, **spec), streamed, merged):
        assert_same_table(model.summary(0.9).to_dict(), reference, 0.9)
        found = model.predict_interval(new, 0.9)
        for ours, theirs in (
            ("lower", "obs_ci_lower"),
            ("upper", "obs_ci_upper"),
            ("mean_lower", "mean_ci_lower"),
            ("mean_upper", "mean_ci_upper"),
        ):
            np.testing.assert_allclose(found[ours], expected[theirs], rtol=1e-8)


@pytest.mark.parametrize("features", [["area"], ["town", "area"]])
def test_r_squared_is_centred_only_if_the_columns_span_a_constant(features):
    found = rowfit.fit(HOUSES, target="price", features=features, intercept=False).summary()
    assert_same_table(found.to_dict(), reference_for(HOUSES, f"price ~ {' + '.join(features)} - 1"))


def wide_table():
    A, b = problem(600, 40)
    frame = pd.DataFrame(A).add_prefix("c").assign(price=b * 0.05 + A[:, 0] * rng.normal(size=600))
    return frame.assign(street=HOUSES.street), list(frame.columns[:-1])


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS[1:], ids=str)
def test_past_the_moment_limit_a_stored_source_is_read_twice_and_a_stream_is_approximate(
    kind, monkeypatch, tmp_path
):
    monkeypatch.setattr("rowfit.solvers.covariance.meat.MAX_CLUSTER_PRODUCTS", 20_000)
    frame, features = wide_table()
    spec = {"target": "price", "features": features[:38], **kind}
    reference = reference_for(frame, f"price ~ {' + '.join(features[:38])}", **spec)
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet", row_group_size=70)
    for source in ("t.csv", "t.parquet"):
        rowfit.fit(tmp_path / source, **spec).save(tmp_path / "m")
        model = rowfit.load(tmp_path / "m")
        assert_same_table(model.summary().to_dict(), reference)
        assert model.history()[-1]["rows_read"] == 1200
    for streaming in (model, rowfit.Model(**spec)):
        assert "robust errors are approximate" in streaming.update(frame).estimate().warnings[0]
    if "cluster" in kind:
        with pytest.raises(rowfit.ConflictError, match="clusters × columns of at most 20,000"):
            model.update(frame.assign(street=range(1000, 1600)))
    once = rowfit.fit(frame, stop={"max_epochs": 1}, **spec).estimate()
    assert "robust errors are approximate" in once.warnings[0]


def test_the_second_pass_covers_exactly_the_rows_before_a_stop():
    A, b = problem(4000, 40)
    found = rowfit.fit((A, b), stop={"max_rows": 777}, covariance="hc1").estimate()
    learned = np.random.RandomState([0] * 4).permutation(4000)[:777]
    reference = sm.OLS(b[learned], A[learned]).fit(cov_type="HC1")
    np.testing.assert_allclose(found.standard_errors, reference.bse, rtol=1e-8)


def test_robust_errors_keep_their_digits_beside_timestamps_and_a_close_fit():
    t = np.arange(2000.0)
    y = 5 * t + rng.normal(size=2000) * 1e-2 * (1 + t / 500)
    model = rowfit.Model(intercept=True, covariance="hc1")
    for part in np.split(np.arange(2000), 4):
        model.update(1.7e12 + t[part, None], y[part])
    reference = sm.OLS(y, with_ones(t)).fit(cov_type="HC1")
    assert model.estimate().standard_errors[1] == pytest.approx(reference.bse[1], rel=1e-8, abs=0)


def test_a_weight_of_zero_changes_nothing():
    extra = HOUSES[:50].assign(w=0.0, town="Ayr", price=1e9)
    found = rowfit.fit(pd.concat([extra, HOUSES]), weight="w", **TABLE).summary().to_dict()
    assert found["rows_dropped"] == 0
    assert_same_table(found, reference_for(HOUSES, weight="w"))


def test_several_targets_are_the_separate_fits():
    frame = HOUSES.assign(rent=HOUSES.price / 9 + HOUSES.w)
    both = rowfit.fit(frame, **TABLE | {"target": ["price", "rent"]})
    for j, target in enumerate(["price", "rent"]):
        alone = rowfit.fit(frame, **TABLE | {"target": target})
        for field in ("coefficients", "standard_errors", "p", "noise_variance", "r_squared", "aic"):
            np.testing.assert_allclose(
                getattr(both.summary(), field)[..., j], getattr(alone.summary(), field)
            )
        np.testing.assert_allclose(both.covariance()[j], alone.covariance())
        np.testing.assert_allclose(both.predict(frame)[:, j], alone.predict(frame))


def correlated(rows=300, columns=12):
    A, b = problem(rows, columns, noise=8)
    return (A + 0.9 * A[:, :1] + 2) * np.geomspace(0.1, 10, columns), b + 40


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize("rows", [300, 9])
@pytest.mark.parametrize(("ridge", "l1"), [(30, 0), (0, 150), (30, 150), (0, 1e9)])
def test_penalised_fits_match_scikit_learn(ridge, l1, rows, intercept):
    A, b = correlated(rows)
    alpha, share = l1 / (2 * rows) + ridge / rows, l1 / (l1 + 2 * ridge)
    peer = ElasticNet(alpha, l1_ratio=share, tol=1e-15, max_iter=10**7) if l1 else Ridge(ridge)
    peer.set_params(fit_intercept=intercept).fit(A, b)
    expected = np.append([peer.intercept_] * intercept, peer.coef_)
    found = rowfit.fit((A, b), intercept=intercept).estimate(ridge=ridge, l1=l1).coefficients
    np.testing.assert_allclose(found, expected, rtol=1e-7, atol=0)
    in_spec = rowfit.fit((A, b), intercept=intercept, ridge=ridge).estimate(l1=l1).coefficients
    np.testing.assert_allclose(in_spec, found)


def test_the_lasso_copes_with_a_repeated_column():
    A, b = correlated()
    once = rowfit.fit((A, b)).estimate(l1=50).coefficients
    twice = rowfit.fit((np.c_[A, A[:, -1]], b)).estimate(l1=50).coefficients
    np.testing.assert_allclose(np.append(twice[:-2], twice[-2:].sum()), once, rtol=1e-7)


def test_gcv_picks_the_ridge_that_a_brute_force_search_does():
    A, b = correlated(40)

    def gcv(ridge):
        X = with_ones(A)
        hat = X @ np.linalg.solve(X.T @ X + ridge * np.diag([0] + [1] * 12), X.T)
        return np.sum((b - hat @ b) ** 2) / (40 - np.trace(hat)) ** 2

    found = rowfit.fit((A, b), intercept=True).estimate(ridge="gcv")
    assert gcv(found.ridge) <= min(map(gcv, np.geomspace(1e-4, 1e4, 2000))) * (1 + 1e-12)
    assert relative_error(found.coefficients[1:], Ridge(found.ridge).fit(A, b).coef_) < 1e-10


def test_a_penalised_model_gives_no_p_values():
    found = rowfit.fit(correlated(), ridge=1).summary().to_dict()
    assert (found["distribution"], found["aic"], set(found["p"])) == (None, None, {None})


def test_forgetting_is_least_squares_with_fading_weights():
    A, b = problem(3000)
    model = rowfit.Model(forgetting=0.99, intercept=True)
    for part in np.split(np.arange(3000), [1, 50, 2900]):
        model.update(A[part], b[part])
    w, X = 0.99 ** np.arange(2999, -1, -1), with_ones(A)
    solver = np.linalg.solve(X.T @ (w[:, None] * X), X.T * w)
    found = model.estimate()
    assert relative_error(found.coefficients, solver @ b) < 1e-10
    assert relative_error(model.covariance(), found.noise_variance * solver @ solver.T) < 1e-8
    assert found.noise_variance == pytest.approx(0.25, rel=0.25)


@pytest.mark.slow
@pytest.mark.parametrize("intercept", [False, True])
@pytest.mark.parametrize("quiet", ["all", "one"])
def test_forgetting_does_not_wind_up_and_recovers(quiet, intercept):
    model = rowfit.Model(forgetting=0.998, intercept=intercept).update(*problem(3000))
    before = model.estimate().covariance_trace
    A, b = problem(400_000, seed=1)
    b = 0 * b if quiet == "all" else b - 4 * A[:, 3]
    A[:, 0 if quiet == "all" else 3 :] = 0
    for part in np.split(np.arange(400_000), 40):
        found = model.update(A[part], b[part]).estimate()
        assert found.covariance_trace < 10 * before
    np.testing.assert_allclose(found.coefficients[-4:], [1, 2, 3, 4], atol=0.15)
    A, b = problem(5000, seed=2)
    model.update(A[:50], -b[:50]).update(A[50:], -b[50:])
    np.testing.assert_allclose(model.estimate().coefficients[-4:], [-1, -2, -3, -4], atol=0.1)
    assert model.history()[-2]["loss"] > 50


def test_a_forgetting_fit_reads_its_source_in_order_to_the_end(tmp_path):
    A, b = problem(4000)
    store = write_store(tmp_path / "s", A, np.append(b[:3000], -b[3000:]))
    found = rowfit.fit(store, forgetting=0.99, stop={"trace": 1}).estimate()
    assert found.rows == 4000
    np.testing.assert_allclose(found.coefficients, [-1, -2, -3, -4], atol=0.15)


@pytest.mark.slow
def test_http_and_the_command_line_give_the_same_figures(server, create, tmp_path):
    spec = TABLE | KINDS[2] | {"weight": "w"}
    local, model = rowfit.fit(HOUSES, **spec), create(**spec)
    for part in (HOUSES[:3], HOUSES[3:]):
        server.http.post(f"{model}/rows", json=part.to_dict("records")).raise_for_status()
    assert_same_table(server.http.get(f"{model}/summary").json(), reference_for(HOUSES, **spec))
    (tmp_path / "m").write_bytes(server.http.get(f"{model}/export").content)
    assert_same_table(
        json.loads(run("summary m --json", cwd=tmp_path)), reference_for(HOUSES, **spec)
    )
    expected = local.estimate(ridge="gcv", l1=900).coefficients
    for found in (
        server.http.get(f"{model}/estimate?ridge=gcv&l1=900").json(),
        json.loads(run("summary m --ridge gcv --l1 900 --json", cwd=tmp_path)),
    ):
        np.testing.assert_allclose(found["coefficients"], expected, rtol=1e-6)
    HOUSES[:3].to_csv(tmp_path / "new.csv", index=False)
    for found in (
        server.http.post(
            f"{model}/predict?interval=0.9", json=HOUSES[:3].to_dict("records")
        ).json(),
        pd.read_csv(io.StringIO(run("predict m new.csv --interval 0.9", cwd=tmp_path))),
    ):
        np.testing.assert_allclose(found["upper"], local.predict_interval(HOUSES[:3], 0.9)["upper"])


def test_fewer_clusters_than_terms_give_a_summary_without_an_f_test():
    frame = houses().assign(site=lambda rows: np.arange(len(rows)) % 2)
    found = rowfit.fit(frame, target="price", covariance="cluster", cluster="site").summary()
    assert (found.clusters, found.f) == (2, None)


@pytest.mark.parametrize("offset", [0, 1e6])
def test_a_row_outside_the_span_of_an_aliased_fit_gets_no_interval(offset):
    A, b = problem(300, 2)
    A = np.column_stack([A + offset, A[:, 0] - 2 * A[:, 1], np.zeros(300)])
    new = A[:3] + np.diag([0, 0, 0.5, 1e-3])[1:]
    found = rowfit.fit((A, b), intercept=True).predict_interval(new)
    expected = sm.OLS(b, with_ones(A[:, :2] - offset)).fit().get_prediction().conf_int(obs=True)
    np.testing.assert_allclose(found["upper"], [expected[0, 1], np.nan, np.nan], rtol=1e-7)
    assert np.isfinite(found["predictions"]).all()


def test_columns_that_are_collinear_to_the_rounding_of_float32_are_warned_of():
    A, b = problem(2000, 3)
    A[:, 2] += 1e6
    summed = np.column_stack([A, A[:, 0] + A[:, 1]]).astype(np.float32)
    assert (
        "x0, x1, x3: other columns"
        in rowfit.fit((summed, b), intercept=True).estimate().warnings[-1]
    )
    assert rowfit.fit((summed[:, :3], b), intercept=True).estimate().warnings == []
