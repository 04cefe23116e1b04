"""The same rows, saved by each library with its default settings, give the same model."""

import dask.dataframe as dd
import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import statsmodels.formula.api as smf
from pyarrow import csv, dataset, feather, orc, parquet

import rowfit
from support.tables import FORMULA, assert_matches, houses

# Filtered and shuffled, as a frame is by the time that it is saved.
FRAME = houses(200).sample(150, random_state=0)
FRAME = FRAME.assign(area=FRAME.area.mask(FRAME.index % 17 == 0), sold=FRAME.index % 3 == 0)
ARROW, POLARS = pa.Table.from_pandas(FRAME), pl.from_pandas(FRAME)
DASK = dd.from_pandas(FRAME, npartitions=3)


def by_duckdb(options=""):
    def write(path):
        with duckdb.connect() as connection:
            connection.register("rows", FRAME).execute(f"copy rows to '{path}' {options}")

    return write


WRITERS = {
    **{f"pandas.csv{end}": FRAME.to_csv for end in ("", ".gz", ".bz2", ".xz", ".zip", ".tar.gz")},
    "pandas.json": FRAME.to_json,
    "pandas.parquet": FRAME.to_parquet,
    "pandas.feather": FRAME.to_feather,
    "pandas.xlsx": FRAME.to_excel,
    "pandas.dta": FRAME.to_stata,
    "pandas.orc": FRAME.reset_index(drop=True).to_orc,
    "polars.csv": POLARS.write_csv,
    "polars.json": POLARS.write_json,
    "polars.ndjson": POLARS.write_ndjson,
    "polars.parquet": POLARS.write_parquet,
    "polars.arrow": POLARS.write_ipc,
    "polars.arrows": POLARS.write_ipc_stream,
    "polars.delta": POLARS.write_delta,
    **{f"duckdb.{end}": by_duckdb() for end in ("csv", "csv.zst", "json", "parquet")},
    "duckdb-folders": by_duckdb("(partition_by (town))"),
    "pyarrow.csv": lambda path: csv.write_csv(ARROW, path),
    "pyarrow.parquet": lambda path: parquet.write_table(ARROW, path),
    "pyarrow.feather": lambda path: feather.write_feather(ARROW, path),
    "pyarrow.orc": lambda path: orc.write_table(ARROW, path),
    "pyarrow-folders": lambda path: parquet.write_to_dataset(ARROW, path, ["town"]),
    "pyarrow-dataset": lambda path: dataset.write_dataset(ARROW, path, format="ipc"),
    "dask-csv": DASK.to_csv,
    "dask-json": DASK.to_json,
    "dask-parquet": DASK.to_parquet,
    "dask-orc": DASK.to_orc,
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::FutureWarning", "ignore::DeprecationWarning")
@pytest.mark.parametrize("name", WRITERS)
def test_every_writer_gives_the_same_model(tmp_path, name):
    WRITERS[name](path := str(tmp_path / name))
    found = rowfit.fit(path, target="price").estimate()
    assert_matches(found, smf.ols(f"{FORMULA} + sold", FRAME.astype({"sold": np.int64})).fit())
    assert [text for text in found.warnings if "row index" not in text] == []


def test_a_frame_without_names_is_read_from_pandas_csv(tmp_path):
    pd.DataFrame(FRAME[["area", "price"]].to_numpy()).to_csv(tmp_path / "t.csv")
    found = rowfit.fit(tmp_path / "t.csv", target="1").estimate()
    assert found.coefficients == pytest.approx(smf.ols("price ~ area", FRAME).fit().params)
