import io

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy.special import expit, softmax
from sklearn.datasets import load_svmlight_file
from sklearn.linear_model import LogisticRegression

import rowfit
from rowfit.engine.fit import partitions
from rowfit.solvers.glm.gauss_newton import GaussNewton
from support.command import run
from support.problems import lstsq, public_data, relative_error, with_ones, write_store
from support.tables import assert_matches, houses

LOGISTIC = {"loss": "logistic", "intercept": True}


def labelled(rows=5000, classes=2, seed=0):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(rows, 4))
    scores = A @ np.random.default_rng(9).normal(size=(4, classes)) * 0.7
    return A, (scores + rng.gumbel(size=scores.shape)).argmax(axis=1)


A, y = labelled()


def streamed(A, y, size, **spec):
    model = rowfit.Model(**spec)
    for start in range(0, A.shape[0], size):
        model.update(A[start : start + size], y[start : start + size])
    return model


def mean_loss(A, y, x):
    return np.logaddexp(0, (1 - 2 * y) * (A @ x[1:] + x[0])).mean()


def test_a_stored_fit_is_statsmodels_maximum_likelihood():
    found, reference = (
        rowfit.fit((A, y), **LOGISTIC).summary(),
        sm.Logit(y, with_ones(A)).fit(disp=0, tol=1e-14),
    )
    pairs = {
        "coefficients": "params",
        "standard_errors": "bse",
        "t": "tvalues",
        "r_squared": "prsquared",
    }
    for ours, theirs in (pairs | {"log_likelihood": "llf", "aic": "aic", "bic": "bic"}).items():
        np.testing.assert_allclose(
            getattr(found, ours), getattr(reference, theirs), rtol=1e-8, err_msg=ours
        )
    assert (found.warnings, found.classes, found.stop_reason) == ([], [0, 1], "exhausted")


@pytest.mark.parametrize("labels", [(-1, 1), (1, 2), ("no", "yes"), (False, True), (2, 10)])
def test_any_two_labels_give_the_same_model(labels):
    model = rowfit.fit((A, np.array(labels)[y]), **LOGISTIC)
    x = sm.Logit(y, with_ones(A)).fit(disp=0).params
    assert relative_error(model.estimate().coefficients, x) < 1e-8
    np.testing.assert_allclose(model.predict_proba(A)[:, 1], expit(with_ones(A) @ x), rtol=1e-7)
    assert (model.predict(A) == np.array(labels)[(with_ones(A) @ x > 0).astype(int)]).all()


def test_a_third_label_is_refused():
    with pytest.raises(rowfit.DataError, match=r'"0", "1", "2".*multinomial'):
        rowfit.fit((A, y), **LOGISTIC).update(A[:1], [2])


def test_huge_offset_and_repeated_features_change_nothing():
    found = rowfit.fit(
        (np.c_[A * [1e100, 1e-100, 1, 1] + [0, 0, 1e9, 0], A[:, 3]], y), **LOGISTIC
    ).estimate()
    x = sm.Logit(y, with_ones(A)).fit(disp=0).params
    np.testing.assert_allclose(found.coefficients[1:5] * [1e100, 1e-100, 1, 1], x[1:], rtol=1e-5)
    assert (found.aliased, len(found.warnings)) == (["x4"], 1)


def test_a_store_sorted_by_label_or_a_table_with_late_levels_still_ends_exact(tmp_path):
    frame = houses(6000).assign(sold=np.array(["no", "yes"])[labelled(6000)[1]])
    frame = frame.sort_values(["sold", "town"], ascending=False)
    reference = smf.logit(
        "sold ~ area + town + kind", frame.assign(sold=1 * (frame.sold == "yes"))
    ).fit(disp=0)
    frame.to_csv(tmp_path / "t.csv", index=False)
    spec = {"target": "sold", "features": ["area", "town", "kind"], "loss": "logistic"}
    assert_matches(rowfit.fit(tmp_path / "t.csv", **spec).estimate(), reference, 1e-7)


def test_weights_and_a_ridge_match_scikit_learn():
    w = np.random.default_rng(1).uniform(0.1, 3, len(y))
    peer = LogisticRegression(C=1 / 40, solver="newton-cholesky", tol=1e-13).fit(A, y, w)
    found = rowfit.fit((A, y, w), ridge=40, **LOGISTIC).estimate()
    assert relative_error(found.coefficients, np.append(peer.intercept_, peer.coef_)) < 1e-9


def test_multinomial_matches_statsmodels_and_scikit_learn():
    A, y = labelled(classes=4)
    spec = {"loss": "multinomial", "intercept": True}
    model, reference = rowfit.fit((A, y), **spec), sm.MNLogit(y, with_ones(A)).fit(disp=0)
    x = model.estimate().coefficients
    np.testing.assert_allclose(x[:, 1:] - x[:, :1], reference.params, rtol=1e-7)
    assert model.summary().aic == pytest.approx(reference.aic, rel=1e-10)
    centring = np.kron((np.eye(4) - 0.25)[:, 1:], np.eye(5))
    errors = np.sqrt(np.diag(centring @ reference.cov_params() @ centring.T)).reshape(4, 5).T
    np.testing.assert_allclose(model.estimate().standard_errors, errors, rtol=1e-7)
    peer = LogisticRegression(C=0.02, solver="newton-cholesky", tol=1e-13).fit(A, y)
    np.testing.assert_allclose(
        rowfit.fit((A, y), ridge=50, **spec).predict_proba(A), peer.predict_proba(A), rtol=1e-7
    )


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
@pytest.mark.parametrize("solver", ["ksgd", "slbfgs", "sgd"])
def test_a_stream_comes_close_however_it_is_cut_or_saved(solver, loss, classes, tmp_path):
    A, y = labelled(12_000, classes)
    y[:3] = classes - 1  # the class that sorts last comes first
    spec = {"loss": loss, "intercept": True, "solver": solver}
    whole = streamed(A, y, 12_000, **spec)
    streamed(A[:2500], y[:2500], 613, **spec).save(tmp_path / "m")
    cut = rowfit.load(tmp_path / "m").update(A[2500:], y[2500:])
    assert relative_error(cut.estimate().coefficients, whole.estimate().coefficients) < 1e-9
    best = LogisticRegression(C=np.inf).fit(A, y)
    losses = [-np.log(fit.predict_proba(A)[np.arange(len(y)), y]).mean() for fit in (whole, best)]
    assert losses[0] < 1.002 * losses[1]
    assert whole.estimate().warnings


def test_a_one_pass_estimate_says_so_and_its_errors_are_calibrated():
    A, y = labelled(30_000)
    found, exact = (
        streamed(A, y, 1000, **LOGISTIC).summary(),
        rowfit.fit((A, y), **LOGISTIC).estimate(),
    )
    assert (found.warnings[0].startswith("Approximate"), found.distribution) == (True, None)
    np.testing.assert_allclose(found.standard_errors, exact.standard_errors, rtol=0.03)
    assert (np.abs(found.coefficients - exact.coefficients) < 0.5 * exact.standard_errors).all()


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
def test_a_stream_sorted_by_class_says_so_and_gives_no_error_bar(loss, classes):
    A, y = labelled(50_000, classes)
    order = np.argsort(y, kind="stable")
    spec = {"loss": loss, "intercept": True, "stop": {"relative_error": 10}}
    found = streamed(A[order], y[order], 7000, **spec).estimate()
    assert "when they are sorted" in found.warnings[0]
    assert (found.covariance_trace, found.converged) == (None, False)
    assert np.isnan(found.standard_errors).all()
    assert streamed(A, y, 7000, **spec).estimate().converged


@pytest.mark.slow
@pytest.mark.parametrize(("loss", "classes"), [("logistic", 2), ("multinomial", 3)])
def test_blocks_learned_apart_end_exact_whatever_levels_come_late(loss, classes, monkeypatch):
    monkeypatch.setattr(partitions, "_ROWS_BYTES", 1 << 15)
    rejoined, rejoin = [], GaussNewton.merge
    monkeypatch.setattr(
        GaussNewton, "merge", lambda *given: rejoined.append(given[2].rows) or rejoin(*given)
    )
    A, y = labelled(30_000, classes)
    late = np.random.RandomState([0] * 4).permutation(len(y))[-3000::7]
    frame = pd.DataFrame(A).add_prefix("c").assign(y=y, shop="b")
    frame.loc[late, "shop"] = "a"
    frame.loc[::50, "c0"] = np.nan
    found = rowfit.fit(frame, target="y", loss=loss).summary()
    reference = smf.mnlogit("y ~ c0 + c1 + c2 + c3 + shop", frame).fit(disp=0)
    assert sum(rejoined) > 10_000
    assert (found.rows, found.rows_dropped, found.warnings) == (29_400, 600, [])
    assert found.log_likelihood == pytest.approx(reference.llf, rel=1e-12)
    assert found.r_squared == pytest.approx(reference.prsquared, rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 9, 55])
@pytest.mark.parametrize("kind", ["a class of 1 in 700", "a long-tailed column"])
def test_a_stream_stays_near_the_exact_fit_with(kind, seed):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(50_000, 2))
    scores = A[:, 0] - 7
    if "column" in kind:
        A[:, 1] = np.exp(2.5 * A[:, 1])
        scores = A @ [1, 0.05]
    y = 1 * (rng.random(len(A)) < expit(scores))
    found, stored = streamed(A, y, 7000, **LOGISTIC).estimate(), rowfit.fit((A, y), **LOGISTIC)
    with np.errstate(over="ignore"):
        exact = sm.Logit(y, with_ones(A)).fit(disp=0, maxiter=100)
        assert (np.abs(found.coefficients - exact.params) < 2 * exact.bse).all()
        np.testing.assert_allclose(found.standard_errors, exact.bse, rtol=0.25)
    assert (len(found.warnings), stored.estimate().warnings) == (1, [])


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("share", "size", "columns"), [(1e-3, 100, 5), (1e-4, 1000, 1)])
@pytest.mark.slow
def test_a_few_rows_with_wild_features_leave_a_stream_within_a_standard_error(
    share, size, columns, seed
):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(100_000, 5))
    wild, y = rng.random(len(A)) < share, 1 * (rng.random(len(A)) < expit(A @ [1, -1, 0.5, 0, 0.2]))
    A[wild, :columns] *= size
    found = streamed(A, y, 5000, **LOGISTIC).estimate()
    with np.errstate(over="ignore"):
        exact = sm.GLM(y, with_ones(A), sm.families.Binomial()).fit()
    assert (np.abs(found.coefficients - exact.params) < exact.bse).all()
    np.testing.assert_allclose(found.standard_errors, exact.bse, rtol=0.25)


def test_a_rare_level_that_starts_on_the_wrong_side_costs_few_passes():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"u": rng.exponential(size=40_000), "g": "common"})
    frame.loc[:5, ["u", "g"]] = [[8.0, "rare"]] * 6
    frame["y"] = 1 * (rng.random(len(frame)) < expit(3 * frame.u - 6))
    frame.loc[:5, "y"] = [0, 1] * 3
    model = rowfit.fit(frame, target="y", features=["g", "u"], loss="logistic")
    exact = smf.logit("y ~ g + u", frame).fit(disp=0, method="bfgs", gtol=1e-10, maxiter=500)
    np.testing.assert_allclose(model.estimate().coefficients, exact.params, rtol=1e-4)
    assert model.history()[-1]["rows_read"] <= 16 * len(frame)


@pytest.mark.parametrize("outlier", [1e3, 1e4, 1e6])
def test_an_outlier_is_not_taken_for_separation(outlier):
    rows, labels = A.copy(), y.copy()
    rows[0, 0], labels[0] = outlier, A[y == 1, 0].mean() > 0
    found = rowfit.fit((rows, labels), **LOGISTIC).estimate()
    exact = sm.Logit(y[1:], with_ones(A[1:])).fit(disp=0)
    assert found.warnings == []
    np.testing.assert_allclose(found.coefficients, exact.params, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["sgd", "slbfgs"])
@pytest.mark.parametrize("loss", ["logistic", "squared"])
def test_a_gradient_solver_never_converges_on_a_sorted_store(tmp_path, solver, loss):
    order = np.argsort(y)
    spec = {"solver": solver, "loss": loss, "intercept": True, "stop": {"tolerance": 1e-2}}
    found = rowfit.fit(write_store(tmp_path / "s", A[order], y[order], 1000), **spec).estimate()
    assert (found.rows, found.converged, "sorted" in found.warnings[0]) == (5000, False, True)
    assert len(rowfit.fit((A, y), **spec).estimate().warnings) == 1


def test_a_target_of_measurements_is_sent_to_the_squared_loss():
    for rows in (40, 2000):
        with pytest.raises(rowfit.DataError, match='"squared"'):
            rowfit.fit(houses(rows), target="price", loss="logistic")


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(6))
def test_a_stop_rule_ends_a_classification_early_and_exactly_on_the_rows_read(seed):
    A, y = labelled(30_000, seed=seed)
    found = rowfit.fit((A, y), stop={"trace": 0.005}, **LOGISTIC).estimate()
    read = np.random.RandomState([0] * 4).permutation(30_000)[: found.rows]
    assert found.rows < 20_000
    assert found.converged
    assert (
        relative_error(found.coefficients, sm.Logit(y[read], with_ones(A[read])).fit(disp=0).params)
        < 1e-8
    )


@pytest.mark.parametrize("kind", ["complete", "one level", "one class"])
@pytest.mark.slow
def test_separation_is_named_and_never_converged(kind):
    A, y = labelled(60_000)
    if kind == "one level":
        A[:, 2] = (A[:, 2] > 2) * y
    else:
        y = (A[:, 2] > 0.3) * (kind == "complete")
    spec = LOGISTIC | {"stop": {"relative_error": 0.5, "trace": 1e6, "tolerance": 0.5}}
    model = rowfit.Model(**spec)
    fits = [model.update(A[part], y[part]).estimate() for part in np.split(np.arange(60_000), 20)]
    stored = rowfit.fit((A[:3000], y[:3000]), **spec).estimate()
    for found in (*fits, stored):
        assert any("separation" in warning.lower() for warning in found.warnings)
        assert np.isfinite(found.coefficients).all()
        assert not found.converged
    if kind == "one level":
        assert "perfectly by x2, so" in stored.warnings[0]
        assert rowfit.fit((A[:3000], y[:3000]), ridge=1, **LOGISTIC).estimate().warnings == []


def test_a_text_target_under_the_squared_loss_is_one_against_all():
    A, y = labelled(900, 3)
    order = np.argsort(-y)
    frame = (
        pd.DataFrame(A).add_prefix("c").assign(kind=np.array(["ant", "bee", "cat"])[y]).iloc[order]
    )
    model = rowfit.Model(target="kind")
    for start in range(0, 900, 100):
        model.update(frame[start : start + 100])
    x = lstsq(with_ones(A), np.where(y[:, None] == np.arange(3), 1, -1))
    assert relative_error(model.estimate().coefficients, x) < 1e-10
    assert (
        model.predict(frame) == np.array(["ant", "bee", "cat"])[(with_ones(A) @ x).argmax(1)][order]
    ).all()


@pytest.mark.slow
def test_classes_over_http_in_a_job_and_on_the_command_line(server, create, tmp_path):
    A, y = labelled(3000, 3)
    spec = {"loss": "multinomial", "intercept": True}
    local, stored, posted = rowfit.fit((A, y), **spec), create(**spec), create(**spec)
    job = server.finish(server.start_job(stored, write_store(server.sources / "classes", A, y)))
    assert (job["state"], job["epoch"] > 2) == ("succeeded", True)
    assert (
        relative_error(server.estimate(stored)["coefficients"], local.estimate().coefficients)
        < 1e-8
    )
    server.http.post(f"{posted}/rows", json={"A": A.tolist(), "b": [f"={label}" for label in y]})
    answer = server.http.post(f"{posted}/predict", json={"A": A[:4].tolist()}).json()
    x = np.array(server.estimate(posted)["coefficients"])
    np.testing.assert_allclose(answer["probabilities"], softmax(with_ones(A[:4]) @ x, axis=1))
    assert answer["predictions"] == [f"={label}" for label in local.predict(A[:4])]
    (tmp_path / "m").write_bytes(server.http.get(f"{posted}/export").content)
    np.save(tmp_path / "new.npy", A[:4])
    printed = pd.read_csv(io.StringIO(run("predict m new.npy", cwd=tmp_path)))
    assert not printed["prediction"].str.startswith("=").any()
    np.testing.assert_allclose(printed.iloc[:, 1:], answer["probabilities"])
    server.post(stored, A[:5], y[:5])
    assert server.estimate(stored)["warnings"][0].startswith("Approximate")


@pytest.mark.slow
@pytest.mark.filterwarnings(
    "ignore::sklearn.exceptions.ConvergenceWarning", "ignore::scipy.linalg.LinAlgWarning"
)
def test_adult_unscaled_reaches_scikit_learns_best_loss():
    path = public_data("adult/adult.data")
    frame = pd.read_csv(path, header=None, skipinitialspace=True, na_values="?").dropna()
    frame.columns = [f"column{i}" for i in range(1, 16)]
    y = (frame.pop("column15") == ">50K").to_numpy()
    X = pd.get_dummies(frame.drop(columns="column5"), drop_first=True).to_numpy(float)
    peer = LogisticRegression(C=np.inf, solver="newton-cholesky", tol=1e-12, max_iter=200).fit(
        X / X.std(0), y
    )
    best = mean_loss(X / X.std(0), y, np.append(peer.intercept_, peer.coef_))
    spec = {"target": "column15", "loss": "logistic"}
    stored, one_pass = rowfit.fit(path, **spec), rowfit.Model(**spec).update(path)
    losses = [
        -np.log(fit.predict_proba(frame)[np.arange(len(y)), 1 * y]).mean()
        for fit in (stored, one_pass)
    ]
    assert losses[0] < best + 1e-8
    assert losses[1] < 1.01 * best
    assert "column4[Preschool]" in stored.estimate().warnings[0]


@pytest.mark.slow
def test_a9a_with_a_ridge_reaches_scikit_learns_best_loss():
    X, labels = load_svmlight_file(path := str(public_data("libsvm/a9a")))
    peer = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(X, labels)

    def objective(x):
        return mean_loss(X, labels > 0, x) + x[1:] @ x[1:] / 2 / len(labels)

    best = objective(np.append(peer.intercept_, peer.coef_))
    assert objective(rowfit.fit(path, ridge=1, **LOGISTIC).estimate().coefficients) < best + 1e-8
    assert (
        objective(rowfit.Model(ridge=1, **LOGISTIC).update(path).estimate().coefficients)
        < 1.01 * best
    )
