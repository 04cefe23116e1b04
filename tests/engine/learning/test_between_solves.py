"""The trace and the estimate that receipts get between full solves."""

import numpy as np
import pandas as pd
import pytest

import rowfit
from rowfit.solvers.covariance.running import RunningMeat
from rowfit.solvers.estimators.running_within import RunningWithin
from support.server import Server


def panel(rng, ids):
    x, w = rng.normal(size=len(ids)), rng.uniform(0.5, 2, len(ids))
    y = x + ids % 7 + rng.normal(size=len(ids))
    return pd.DataFrame({"id": ids, "x": x, "t": 1e9 + x**2, "born": ids % 50 / 7, "w": w, "y": y})


def demeaned_fit(table):
    """The slopes of x and t, and their classical variances, by subtracting each id's mean."""
    columns = table[["x", "t", "y"]] - [0, 1e9, 0]
    totals = columns.mul(table.w, axis=0).groupby(table.id).transform("sum")
    means = totals.div(table.w.groupby(table.id).transform("sum"), axis=0)
    rows = (columns - means).mul(np.sqrt(table.w), axis=0).to_numpy()
    slopes, (squares,) = np.linalg.lstsq(rows[:, :2], rows[:, 2])[:2]
    noise = squares / (len(table) - table.id.nunique() - 2)
    return slopes, noise * np.diag(np.linalg.inv(rows[:, :2].T @ rows[:, :2]))


@pytest.mark.parametrize("terms", ["x + t", "x + t + born"])
@pytest.mark.parametrize("levels", [400, 30_000])
def test_one_absorbed_effect_is_followed_from_the_levels_of_each_batch(levels, terms):
    rng = np.random.default_rng(levels)
    parts = [panel(rng, np.arange(2 * levels) // 2)]
    model = rowfit.fit(parts[0], formula=f"y ~ {terms} | id", weight="w")
    assert model._model.latest.trace
    for _ in range(15):
        ids = rng.integers(levels + levels // 3, size=4)  # some are new, and one comes twice
        parts.append(panel(rng, ids[[0, 1, 2, 3, 3]]))
        model.update(parts[-1])
    latest, (slopes, variances) = (
        model._model.latest,
        demeaned_fit(pd.concat(parts, ignore_index=True)),
    )
    assert latest.part(RunningWithin) is not None
    np.testing.assert_allclose(latest.x[:2, 0], slopes, 1e-6)
    assert latest.trace == pytest.approx(variances.sum(), 1e-6)
    assert latest.aliased == ((2,) if "born" in terms else ())


def test_a_column_that_begins_to_vary_within_a_level_gets_its_slope():
    rng = np.random.default_rng(0)
    model = rowfit.fit(panel(rng, np.arange(2000) // 2), formula="y ~ x + born | id")
    for change in (0, 1e-3, 1):
        model.update(panel(rng, np.array([5])).eval(f"born = born + {change}"))
        latest, fresh = model._model.latest, model._model.solution
        assert latest.aliased == fresh.aliased == (() if change else (1,))
        assert latest.trace == pytest.approx(fresh.trace, 1e-5)


@pytest.mark.parametrize("spec", [{}, {"intercept": True}, {"ridge": 3.0}], ids=str)
def test_the_robust_variances_of_a_wide_model_are_followed(spec):
    rng = np.random.default_rng(1)
    A, w = rng.normal(2, size=(560, 210)), rng.uniform(0.5, 2, 560)
    b = A.sum(axis=1) + A[:, 0] * rng.normal(size=560)
    model = rowfit.Model(covariance="hc1", **spec).update(A[:500], b[:500], w[:500])
    for start in range(500, 560, 3):
        model.update(*(each[start : start + 3] for each in (A, b, w)))
    latest, fresh = model._model.latest, model.estimate()
    assert latest.part(RunningMeat) is not None
    np.testing.assert_allclose(latest.x[:, 0], fresh.coefficients, 1e-8)
    np.testing.assert_allclose(latest.inference.variances[:, 0], fresh.standard_errors**2, 1e-8)


@pytest.mark.slow
def test_a_long_journal_of_many_levels_is_replayed(tmp_path):
    rng = np.random.default_rng(2)
    parts = [panel(rng, np.arange(60_000) // 2)]
    parts += [panel(rng, rng.integers(40_000, size=3)) for _ in range(80)]
    parts[5]["x"] = np.nan
    with Server(tmp_path) as server:
        path = server.create("m", formula="y ~ x + t | id", weight="w")
        for part in parts:
            body, kind = part.to_parquet(), {"content-type": "application/vnd.apache.parquet"}
            receipt = server.http.post(f"{path}/rows", content=body, headers=kind).json()
    with Server(tmp_path) as server:
        found = server.estimate(path)
    slopes, variances = demeaned_fit(pd.concat(parts, ignore_index=True).dropna())
    assert (found["rows"], found["rows_dropped"]) == (60_237, 3)
    np.testing.assert_allclose(found["coefficients"], slopes, 1e-6)
    assert receipt["covariance_trace"] == pytest.approx(variances.sum(), 1e-6)
