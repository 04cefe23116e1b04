"""Frames, streams and arrays that the caller holds."""

import tempfile

import dask.array as da
import dask.dataframe as dd
import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.dataset
import pytest
import statsmodels.formula.api as smf

import rowfit
from support.doors import assert_warns
from support.problems import lstsq, problem
from support.tables import FORMULA, assert_matches, houses

HOUSES = houses(300)
X, y = HOUSES[["area"]].assign(age=HOUSES.index % 7, rooms=HOUSES.index % 4), HOUSES.price
FITTED = X.to_numpy() @ lstsq(X, y)
LAZY = {
    "dask": lambda frame: dd.from_pandas(frame, npartitions=5),
    "polars": lambda frame: pl.from_pandas(frame).lazy(),
    "duckdb": lambda frame: duckdb.connect().from_df(frame),
    "reader": lambda frame: pa.Table.from_pandas(frame).to_reader(64),
    "dataset": lambda frame: pyarrow.dataset.dataset(pa.Table.from_pandas(frame)),
}


def test_a_frames_columns_are_matched_by_label(server, tmp_path):
    turned = X.iloc[:, ::-1]
    with rowfit.Client(server.url) as client:
        remote, weighted = (client.create(name) for name in ("labelled", "labelled-weights"))
        remote.update(X[:100], y[:100]), remote.update(turned[100:], y[100:])
        weighted.update(X, y, np.ones(300))
        rowfit.fit((X[:100], y[:100])).update(turned[100:], y[100:]).save(tmp_path / "m")
        for model in (rowfit.load(tmp_path / "m"), remote, weighted):
            assert model.estimate().names == ["x0", "x1", "x2"]
            for rows in (turned, pl.from_pandas(turned), turned.assign(more=1), X.to_numpy()):
                np.testing.assert_allclose(model.predict(rows), FITTED)
            with pytest.raises(rowfit.DataError, match='no column "age"'):
                model.predict(X.rename(columns={"age": "years"}))
    model = rowfit.fit((X, y))
    turned.to_csv(tmp_path / "t.csv", index=False)
    np.testing.assert_allclose(model.predict(tmp_path / "t.csv"), FITTED)
    with pytest.warns(UserWarning, match="matched by position"):
        np.testing.assert_allclose(model.predict(X.add_prefix("new_")), FITTED)
    with pytest.raises(rowfit.ConflictError, match="another order"):
        model.merge(rowfit.fit((turned, y)))


def test_different_indexes_are_warned_of(server):
    assert_warns(rowfit.fit((X[::-1], y[::-1].to_numpy())).estimate())
    with rowfit.Client(server.url) as client:
        (remote := client.create("unaligned")).update(X, y[::-1])
        columns = {"x": X.area, "y": y[::-1]}
        for model in (rowfit.fit((X, y[::-1])), rowfit.fit(columns, target="y"), remote):
            assert any("different indexes" in text for text in model.estimate().warnings)


def test_a_named_index_is_there_for_whoever_asks():
    frame = HOUSES.set_index("area")
    assert_warns(rowfit.fit(frame, target="price").estimate(), "row index", '"area"')
    found = rowfit.fit(frame, target="price", features=["area", "town", "kind"]).estimate()
    assert_matches(found, smf.ols(FORMULA, HOUSES).fit())


def test_a_dask_array_keeps_its_mask_and_needs_no_known_chunks():
    A, b = problem()
    lazy, kept = da.from_array(A, (70, 4)), (A <= 2).all(axis=1)
    masked = da.ma.masked_greater(lazy, 2)
    with pytest.raises(rowfit.DataError, match="missing"):
        rowfit.fit((masked, b))
    chosen = (lazy <= 2).all(axis=1)
    for rows in ((masked, b), (lazy[chosen], da.from_array(b, 70)[chosen])):
        found = rowfit.fit(rows, on_missing="drop").estimate()
        np.testing.assert_allclose(found.coefficients, lstsq(A[kept], b[kept]))
    assert np.isnan(rows[0].shape[0])
    frame = dd.from_pandas(X.assign(y=y), npartitions=3)
    model = rowfit.fit((frame[list(X)], frame.y))
    np.testing.assert_allclose(model.predict(frame[list(X)[::-1]]), FITTED)


@pytest.mark.slow
@pytest.mark.parametrize("kind", LAZY)
def test_a_lazy_table_gives_the_batch_answer(server, tmp_path, monkeypatch, kind):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    lazy, expected = LAZY[kind], smf.ols(FORMULA, HOUSES).fit()
    assert_matches((model := rowfit.fit(lazy(HOUSES), target="price")).estimate(), expected)
    assert_matches(rowfit.Model(target="price").update(lazy(HOUSES)).estimate(), expected)
    np.testing.assert_allclose(model.predict(lazy(HOUSES)), expected.fittedvalues)
    with rowfit.Client(server.url) as client:
        (remote := client.create(f"lazy-{kind}", target="price")).update(lazy(HOUSES))
        assert_matches(remote.estimate(), expected)
    frame = HOUSES.assign(kind=1 * (HOUSES.kind == "flat"))
    found = rowfit.fit(lazy(frame), target="kind", features=["area", "town"], loss="logistic")
    assert_matches(found.estimate(), smf.logit("kind ~ area + town", frame).fit(disp=0), 1e-6)
    assert rowfit.fit(lazy(HOUSES), target="price", stop={"max_rows": 77}).estimate().rows == 77
    assert list(tmp_path.iterdir()) == []


def test_a_stream_is_not_loaded_whole_and_its_failure_applies_nothing():
    batch = pa.record_batch({"x": np.arange(50_000.0), "y": np.arange(50_000.0) % 9})

    def endless():
        while True:
            yield batch

    def failing():
        yield batch
        raise OSError("the line went dead")

    reader = pa.RecordBatchReader.from_batches
    found = rowfit.fit(reader(batch.schema, endless()), target="y", stop={"max_rows": 120_000})
    assert found.estimate().rows == 120_000
    with pytest.raises(rowfit.SourceError, match="the line went dead"):
        found.update(reader(batch.schema, failing()))
    assert found.estimate().rows == 120_000


def test_an_error_in_a_dask_frame_names_its_partition():
    frame = dd.from_pandas(HOUSES.assign(area=HOUSES.area.mask(HOUSES.index == 250, np.inf)), 3)
    with pytest.raises(rowfit.DataError, match=r"row 50 \(partition 2\)"):
        rowfit.fit(frame, target="price")
