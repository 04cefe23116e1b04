import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
import zarr

import rowfit
from support.command import refused, run
from support.problems import write_store


def gappy(rows=30, columns=30, rank=4, noise=0.0, seed=0):
    """A sparse low-rank matrix, and a copy in which mostly its zeros are missing."""
    rng = np.random.default_rng(seed)
    left = rng.uniform(size=(rows, rank)) * (rng.uniform(size=(rows, rank)) < 0.3)
    M = left @ (rng.uniform(size=(rank, columns)) * (rng.uniform(size=(rank, columns)) < 0.5))
    seen = rng.uniform(size=M.shape) < np.where(M == 0, 0.2, 0.8)
    return M, np.where(seen, M + noise * rng.normal(size=M.shape), np.nan)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("alpha", "rho"),
    [
        (0, None),
        (0.01, None),
        pytest.param(0.1, None, marks=pytest.mark.slow),
        (0.01, 0.3),
        (0.001, 0.6),
    ],
)
def test_the_optimum_is_cvxpys(alpha, rho):
    given = gappy(noise=0.1 if rho else 0)[1]
    seen, X = ~np.isnan(given), cp.Variable(given.shape)
    misfit = cp.multiply(seen, X - np.nan_to_num(given))
    objective = (rho or 1) * cp.normNuc(X) + alpha * cp.sum(cp.abs(cp.multiply(~seen, X)))
    objective += cp.norm(misfit, "fro") if rho else 0
    best = cp.Problem(cp.Minimize(objective), [] if rho else [misfit == 0]).solve(cp.SCS, eps=1e-8)
    optimum, found = (
        X.value,
        rowfit.complete(given, alpha=alpha, rho=rho, tolerance=1e-7, max_iterations=50_000),
    )
    X.value = found.matrix
    assert found.converged
    assert objective.value == pytest.approx(best, rel=1e-6)
    assert np.linalg.norm(found.matrix - optimum) < 1e-4 * np.linalg.norm(optimum)
    assert rho or (found.matrix[seen] == given[seen]).all()


@pytest.mark.slow
def test_the_penalty_helps_where_gaps_are_mostly_zeros():
    ratios = []
    for M, given in (gappy(rank=6, seed=seed) for seed in range(3)):
        plain, structured = (
            np.linalg.norm(rowfit.complete(given, alpha=a).matrix - M) for a in (0, 0.01)
        )
        ratios.append(structured / plain)
    assert max(ratios) < 1
    assert np.mean(ratios) < 0.9


@pytest.mark.slow
def test_a_store_completes_through_scratch_files_and_is_ready_to_fit(tmp_path, monkeypatch):
    M, given = gappy(400, 8, 2)
    expected, b = rowfit.complete(given).matrix, M.sum(axis=1)
    monkeypatch.setattr("rowfit.engine.tasks.complete._BLOCK_BYTES", 3000)
    monkeypatch.setattr("rowfit.engine.tasks.complete._MEMORY_BLOCKS", 2)
    rowfit.complete(write_store(tmp_path / "in", given, b), tmp_path / "out")
    np.testing.assert_allclose(zarr.open_group(tmp_path / "out")["A"][:], expected, atol=1e-9)
    assert rowfit.fit(tmp_path / "out").estimate().rows == 400
    assert {path.name for path in tmp_path.iterdir()} == {"in", "out"}


@pytest.mark.slow
def test_a_table_keeps_its_target_and_text_columns(tmp_path):
    given = gappy(60, 6, 2)[1]
    frame = pd.DataFrame(given).add_prefix("q").assign(site=["a", "b"] * 30, y=[np.nan, *range(59)])
    frame.to_csv(tmp_path / "t.csv", index=False)
    assert f"{np.isnan(given).sum()} gaps" in run("complete t.csv out --target y", cwd=tmp_path)
    np.testing.assert_allclose(
        zarr.open_group(tmp_path / "out")["q3"][:], rowfit.complete(given).matrix[:, 3], atol=1e-9
    )
    found = rowfit.fit(tmp_path / "out", target="y").estimate()
    assert (found.dropped_by_column, found.names[-1]) == ({"y": 1}, "site[b]")
    assert "alpha must be" in refused("complete t.csv other --alpha -1", cwd=tmp_path)


def test_fills_far_from_a_columns_own_values_are_named():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"year": rng.uniform(1900, 2020, 300), "area": rng.uniform(20, 200, 300)})
    frame.loc[::30, "year"] = np.nan
    (warning,) = rowfit.complete(frame).warnings
    assert 'values of "year" lie far outside' in warning
    assert rowfit.complete(gappy()[1]).warnings == []
