"""A stop rule reads in random order, and the segments still follow the source's own order."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

import rowfit
from support.problems import write_store

NEVER = {"scaled_error": 1e-9}
ROWS = 2400


def series(rows, columns, seed=0, memory=0.95):
    noise = np.random.default_rng(seed).normal(size=(rows + 200, columns))
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)[200:]


def jackknife(A, b, segment):
    """The errors from refitting without each segment in turn."""
    whole, variances = np.linalg.lstsq(A, b)[0], 0
    for own in np.unique(segment):
        rest = segment != own
        variances += rest.mean() * (np.linalg.lstsq(A[rest], b[rest])[0] - whole) ** 2
    return np.sqrt(variances)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["arrays", "zarr", "parquet", "gaps", "bad rows", "levels"])
@pytest.mark.parametrize("stop", [NEVER, {"max_rows": 10**6}])
def test_a_fit_that_reads_every_row_has_the_jackknife_of_runs_of_the_source(form, stop, tmp_path):
    rows, spec = pd.DataFrame(series(ROWS, 2), columns=["x", "y"]), {"target": "y"}
    A, kept = np.column_stack([np.ones(ROWS), rows.x]), np.ones(ROWS, bool)
    source, sent = tmp_path / "rows.parquet", rows.copy()
    if form in ("gaps", "bad rows"):
        kept[5:1200:3] = False
        sent.loc[~kept, "x"] = np.nan if form == "gaps" else np.inf
        spec["max_bad_rows"] = 0 if form == "gaps" else 1000
    elif form == "levels":
        sent["town"] = np.where(np.arange(ROWS) % 97 == 0, "Bath", "York")
        A = np.column_stack([A, sent.town == "York"])
    sent.to_parquet(source, row_group_size=40)
    if form in ("arrays", "zarr"):
        source, spec = (A[:, 1:], rows.y.to_numpy()), {"intercept": True}
    if form == "zarr":
        source = write_store(tmp_path / "rows.zarr", *source, 40)
    found = rowfit.fit(source, covariance="segments", stop=stop, **spec).estimate()
    expected = jackknife(A[kept], rows.y[kept].to_numpy(), (np.arange(ROWS) // 100)[kept])
    assert found.rows == kept.sum()
    np.testing.assert_allclose(found.standard_errors, expected, rtol=1e-6)


def test_long_tasks_that_reduce_their_own_rows_keep_the_stretches_too(tmp_path):
    X = series(120_000, 2, memory=0.999)
    source = write_store(tmp_path / "rows.zarr", X[:, :1], X[:, 1], 4500)
    found = rowfit.fit(source, intercept=True, stop=NEVER).estimate()
    A = np.column_stack([np.ones(len(X)), X[:, 0]])
    np.testing.assert_allclose(
        found.checked_errors, jackknife(A, X[:, 1], np.arange(len(X)) // 5000), rtol=1e-6
    )


@pytest.mark.slow
@pytest.mark.parametrize(("rows", "chunk"), [(24_000, 50), (96_000, 4800)])
def test_a_wide_model_has_errors_of_the_jackknifes_size(rows, chunk, tmp_path):
    X = series(rows, 67, memory=0.9)
    source = write_store(tmp_path / "rows.zarr", X[:, 1:], X[:, 0], chunk)
    found = rowfit.fit(source, covariance="segments", stop=NEVER).estimate()
    true = np.sqrt((1 + 0.9**2) / (1 - 0.9**2) / rows)
    assert np.sqrt(np.mean(found.standard_errors**2)) == pytest.approx(true, rel=0.1)


@pytest.mark.slow
def test_a_model_that_levels_make_wide_keeps_its_stretches_and_folds(tmp_path):
    X = series(12_000, 2, memory=0.9)
    rows = pd.DataFrame(X, columns=["x", "y"])
    rows["shop"] = [f"s{n}" for n in np.random.default_rng(0).integers(80, size=len(X))]
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=20)
    model = rowfit.fit(tmp_path / "rows.parquet", target="y", stop=NEVER)
    found = model.estimate()
    assert 2 < found.checked_errors[1] / found.standard_errors[1] < 4.5  # 3.1 in theory
    assert [fold.rows for fold in model._model.state.folds()] == [2500] * 4 + [2000]


@pytest.mark.slow
@pytest.mark.parametrize("columns", [2, 70])
def test_stretches_last_through_a_file_a_merge_and_later_rows(columns, tmp_path):
    X, later = series(4800, columns), series(4800, columns, seed=1)
    first = rowfit.fit((X[:, 1:], X[:, 0]), stop={"max_rows": 10**6})
    first.save(tmp_path / "model.zip")
    loaded = rowfit.load(tmp_path / "model.zip")
    assert loaded.estimate().to_dict() == first.estimate().to_dict()
    merged = rowfit.Model().update(later[:, 1:], later[:, 0]).merge(loaded)
    for model in (merged, loaded.update(later[:, 1:], later[:, 0])):
        found = model.estimate()
        ratio = np.sqrt(found.checked_trace / found.covariance_trace)
        assert (found.rows, ratio) == (9600, pytest.approx(4.4, rel=0.35))


@pytest.mark.slow
def test_intervals_cover_on_autocorrelated_arrays_under_a_stop_rule():
    def covers(seed):
        X = series(9600, 2, seed, memory=0.98)
        spec = {"intercept": True, "covariance": "segments", "stop": {"scaled_error": 0.012}}
        summary = rowfit.fit((X[:, :1], X[:, 1]), **spec).summary()
        return summary.lower[1] < 0 < summary.upper[1]

    assert sum(map(covers, range(30))) >= 25
