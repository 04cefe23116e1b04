"""The checked errors, against a jackknife made by refitting, and on noise that is known."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats
from scipy.signal import lfilter

import rowfit
from benchmarks.reproduce.calibration import stopped
from support.command import run
from support.problems import problem, with_ones
from support.tables import houses


def refitted(A, b, w, parts, ridge=0):
    def fit(rows):
        X = with_ones(A[rows])
        penalty = ridge * w[rows].sum() / w.sum() * np.diag([0] + [1] * A.shape[1])
        return np.linalg.solve(X.T * w[rows] @ X + penalty, X.T * w[rows] @ b[rows])

    every = np.arange(len(b))
    moves = [fit(np.delete(every, part)) - fit(every) for part in np.split(every, parts)]
    kept = [1 - part.sum() / w.sum() for part in np.split(w, parts)]
    return np.sqrt(np.tensordot(kept, np.square(moves), 1))


@pytest.mark.parametrize("ridge", [0, 30])
def test_the_checked_errors_are_the_jackknife_of_24_consecutive_segments(ridge):
    A, b = problem(1200, 5)
    b, w = np.column_stack([b, b**2]), np.random.default_rng(0).uniform(0.1, 3, 1200)
    found = rowfit.fit((A + 1e9, b, w), intercept=True, ridge=ridge).estimate()
    expected = refitted(A + 1e9 - 1e9, b, w, 24, ridge)
    np.testing.assert_allclose(found.checked_errors[1:], expected[1:], rtol=1e-7)
    assert found.checked_trace == pytest.approx((found.checked_errors**2).sum())


def test_they_are_null_until_there_are_enough_and_for_a_model_that_keeps_none():
    A, b = problem(300, 2)
    assert rowfit.Model().update(A[:12], b[:12]).estimate().checked_errors is None
    assert rowfit.fit((A, b), forgetting=0.99).estimate().checked_trace is None


@pytest.mark.slow
@pytest.mark.parametrize("columns", [3, 70])
@pytest.mark.parametrize("road", ["fit", "stream"])
def test_the_pull_of_a_strong_ridge_is_not_taken_for_noise(columns, road):
    A, b = problem(3000, columns)
    model = rowfit.Model(ridge=750)
    for part in np.array_split(np.arange(3000), 1 if road == "fit" else 100):
        found = model.update(A[part], b[part]).estimate()
    assert 0.5 < found.checked_trace / found.covariance_trace < 1.4
    assert found.warnings == []


def test_long_segments_of_a_wide_model_give_the_same_from_their_factors(monkeypatch):
    A, b = problem(12_000, 70)
    rows = (A + 1e6, b * (1 + A[:, 0] ** 2), np.random.default_rng(0).uniform(0.1, 3, len(b)))
    from_rows = rowfit.fit(rows, intercept=True).estimate().checked_errors
    monkeypatch.setattr("rowfit.solvers.segments.wide._LONG_SPAN", 1)
    monkeypatch.delattr("rowfit.solvers.segments.records.centred")
    found = rowfit.fit(rows, intercept=True).estimate().checked_errors
    np.testing.assert_allclose(found, from_rows, rtol=1e-6)


def correlated(rows, columns, seed):
    """Every column and the noise are AR(1) with ρ = 0.8, which multiplies variances by 4.56."""
    series = lfilter(
        [0.6], [1, -0.8], np.random.default_rng(seed).normal(size=(rows, columns + 1)), 0
    )
    return series[:, 1:], series.sum(axis=1)


def by_road(road, A, b):
    if road == "fit":
        return rowfit.fit((A, b))
    model = rowfit.Model()
    for part in np.array_split(np.arange(len(b)), {"batch": 1, "stream": 150, "merge": 3}[road]):
        if road == "merge":
            model.merge(rowfit.fit((A[part], b[part])))
        else:
            model.update(A[part], b[part])
    return model


@pytest.mark.slow
@pytest.mark.parametrize("road", ["fit", "batch", "stream", "merge"])
@pytest.mark.parametrize("columns", [40, 90], ids=["narrow", "wide"])
def test_they_see_correlated_noise_and_only_that_by_every_road(road, columns, tmp_path):
    even = by_road(road, *problem(15_000, columns)).estimate()
    assert even.checked_trace / even.covariance_trace == pytest.approx(1, abs=0.2)
    assert even.warnings == []
    (model := by_road(road, *correlated(15_000, columns, 0))).save(tmp_path / "m")
    found = model.estimate()
    assert found.checked_trace / found.covariance_trace == pytest.approx(4.56, rel=0.2)
    assert "Read checked_errors" in found.warnings[0]
    assert rowfit.load(tmp_path / "m").estimate().to_dict() == found.to_dict()


@pytest.mark.slow
def test_segments_outlast_levels_that_make_a_model_wide():
    A, b = correlated(12_000, 2, 1)
    shop = np.random.default_rng(0).integers(np.minimum(80, 5 + np.arange(12_000) // 100))
    frame = pd.DataFrame({"u": A[:, 0], "v": A[:, 1], "shop": -shop, "y": b})
    model = rowfit.Model(target="y", categorical=["shop"])
    for start in range(0, 12_000, 400):
        found = model.update(frame[start : start + 400]).estimate()
        assert start < 4000 or found.checked_errors is not None
    ratios = (found.checked_errors / found.standard_errors) ** 2
    assert 2.5 < ratios[1:3].mean() < 7
    assert 0.6 < np.median(ratios[3:]) < 1.4


def test_a_model_stored_without_segments_gains_them():
    model = rowfit.load(Path(__file__).parents[2] / "fixtures/v1/default.rowfit.zip")
    assert model.estimate().checked_errors is None
    found = model.update(houses(600, seed=1)).estimate()
    assert found.checked_trace / found.covariance_trace == pytest.approx(1, abs=0.6)


def test_a_level_within_one_segment_keeps_its_classical_error():
    frame = houses(2400)
    frame.loc[10:13, "town"] = "Zennor"
    found = rowfit.fit(frame, target="price").estimate()
    j = found.names.index("town[Zennor]")
    assert found.checked_errors[j] == pytest.approx(found.standard_errors[j], rel=0.02)


@pytest.mark.parametrize("columns", [3, 70])
def test_segments_as_the_covariance_give_t_tests(columns):
    A, b = correlated(4800, columns, 2)
    model = rowfit.fit((A, b), covariance="segments")
    found, classical = model.summary(), sm.OLS(b, A).fit()
    np.testing.assert_allclose(found.standard_errors, rowfit.fit((A, b)).estimate().checked_errors)
    np.testing.assert_allclose(np.diag(model.covariance()), found.standard_errors**2)
    np.testing.assert_allclose(
        found.upper - classical.params, stats.t(23).ppf(0.975) * found.standard_errors
    )
    assert (found.degrees_of_freedom, found.warnings) == (23, [])
    with pytest.raises(rowfit.SpecError, match="only those keep segments"):
        rowfit.Model(covariance="segments", loss="logistic")


@pytest.mark.parametrize(
    "name", ["Gaussian", "Noise ∝ x²", "AR(1), ρ = 0.9, in x and noise", "RAND visits, resampled"]
)
@pytest.mark.slow
def test_the_rule_is_calibrated(name):
    """Thirty runs place the ratio within about a third, and the coverage within a tenth."""
    alone, both = stopped(name, 30)
    assert 0.5 < both.error < 1.45
    assert both.coverage >= 0.83
    assert both.rows < 1.15 * alone.rows if name == "Gaussian" else both.rows > 1.25 * alone.rows


def test_sequential_figures_are_the_papers():
    A, b = problem(100, 8)
    plain = sm.OLS(b, A).fit()
    b = b + A[:, 0] * (6.015 * plain.bse[0] - plain.params[0])
    found = rowfit.fit((A, b), planned_rows=95).summary(sequential=True)
    assert found.p[0] == pytest.approx(4.00e-6, rel=5e-3)
    np.testing.assert_allclose((found.upper - found.coefficients) / plain.bse, 3.104, rtol=5e-4)
    early = rowfit.fit((A[:12], b[:12])).summary(sequential=True)
    assert (early.to_dict()["upper"], early.sequential) == ([None] * 8, True)


@pytest.mark.slow
def test_watching_sequential_tests_rejects_a_true_null_in_at_most_one_run_in_twenty():
    ever = np.zeros((2, 200), bool)
    for seed in range(10):
        rng, model = np.random.default_rng(seed), rowfit.Model(planned_rows=1000)
        for _ in range(40):
            model.update(rng.normal(size=(50, 20)), rng.normal(size=50))
            for row, sequential in zip(ever, (False, True), strict=True):
                row[20 * seed : 20 * seed + 20] |= model.summary(sequential=sequential).p < 0.05
    assert ever[1].mean() <= 0.05 < 0.2 < ever[0].mean()


@pytest.mark.slow
def test_http_and_the_command_line_give_the_same_checks(server, tmp_path):
    houses(900).to_csv(file := tmp_path / "h.csv", index=False)
    spec = {"target": "price", "planned_rows": 5000, "stop": {"standard_error": {"area": 1.0}}}
    expected = rowfit.fit(file, **spec).summary(sequential=True).to_dict()
    flags = "--planned-rows 5000 --stop-standard-error area=1"
    run(f"fit {file} --target price {flags} --out {tmp_path}/m")
    assert json.loads(run(f"summary {tmp_path}/m --sequential --json")) == expected
    with rowfit.Client(server.url) as client:
        (remote := client.create("checked", **spec)).update(file)
        found = remote.summary(sequential=True)
        assert client.create("plain").spec == rowfit.Model().spec
    assert "planned_rows" not in server.http.get("/v1/models/plain").json()["spec"]
    assert found.stop_reason == "standard_error"
    for field in ("checked_errors", "p", "lower"):
        np.testing.assert_allclose(getattr(found, field), expected[field], rtol=1e-9)


@pytest.mark.parametrize("batch", [4800, 100])
@pytest.mark.parametrize("columns", [3, 70])
def test_a_term_within_few_segments_is_named_and_has_no_less_than_its_classical_error(
    columns, batch
):
    A, b = correlated(4800, columns, 2)
    A = np.column_stack([A, np.arange(4800) // 200 == 11])
    model = rowfit.Model(covariance="segments", intercept=True)
    for start in range(0, 4800, batch):
        model.update(A[start : start + batch], b[start : start + batch])
    found, name = model.summary(), f"x{columns}"
    assert [warning.partition(":")[0] for warning in found.warnings] == [name]
    assert found.standard_errors[-1] > 0.98 * sm.OLS(b, with_ones(A)).fit().bse[-1]
    assert "too few segments" in model.test(f"{name} = 0")["warning"]
    assert "warning" not in model.test("x0 = 0")
