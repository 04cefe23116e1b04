import gzip
import json
import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import rowfit
from rowfit.core.errors import DataError, FormatError
from rowfit.storage.formats import text
from rowfit.storage.formats.registry import MEDIA_TYPES
from support.files import (
    MemoryFile,
    arrow_bytes,
    cells,
    opened,
    parquet_bytes,
    pieces_of,
    read_table,
    workbook,
    written,
    zipped,
)

EXPECTED = {"x": [1.5, None, 3], "t": ["a", "b", None]}
TABLE = pa.table(EXPECTED)
RECORDS = TABLE.to_pylist()
POLARS = pl.DataFrame(EXPECTED)
SHEET = [["x", "t"], [1.5, "a"], [None, "b"], [3, None]]
FORMS = {
    "csv": "x,t\n1.5,a\n,b\n3,\n",
    "tsv": "x\tt\n1.5\ta\n\tb\n3\t\n",
    "json": json.dumps(RECORDS, indent=1),
    "json under a key": json.dumps({"about": {"records": [1]}, "records": RECORDS, "n": [3]}),
    "ndjson": "\n".join(map(json.dumps, RECORDS)),
    "parquet": parquet_bytes(TABLE),
    "parquet with prefixes": parquet_bytes(
        TABLE, use_dictionary=False, column_encoding={"t": "DELTA_BYTE_ARRAY"}
    ),
    "parquet from polars": written(POLARS.write_parquet),
    "parquet with a pandas index": pd.DataFrame(EXPECTED, index=[7, 2, 4]).to_parquet(),
    "arrow": arrow_bytes(TABLE, rows=1),
    "arrow file": arrow_bytes(TABLE, file=True, compression="zstd"),
    "arrow file from polars": written(POLARS.cast({"t": pl.Categorical}).write_ipc),
    "arrow stream from polars": written(POLARS.write_ipc_stream),
    "xlsx": workbook(data=SHEET),
    "xlsx with title and notes": workbook(notes=[["Read me"]], data=[["Title"], [], *SHEET]),
}


@pytest.mark.parametrize("pack", [bytes, gzip.compress, lambda data: zipped({"data": data})])
@pytest.mark.parametrize("form", FORMS)
def test_every_format_is_recognised_and_gives_the_same_table(form, pack):
    data = FORMS[form]
    assert (
        read_table(pack(data.encode() if isinstance(data, str) else data), limit=1 << 20)
        == EXPECTED
    )


@pytest.mark.parametrize("name", [name for name in MEDIA_TYPES.values() if name in FORMS])
def test_sources_and_pieces_survive_pickling(name):
    source = pickle.loads(pickle.dumps(opened(FORMS[name], format=name, missing=[3], hint=["X"])))
    (table,) = pickle.loads(pickle.dumps(pieces_of(source)))
    assert table.names == ("x", "t")
    assert cells(table, "x") == [1.5, None, None]


def test_json_is_cut_between_records_only(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)
    records = [{"x": i, "t": 'a"},{\\' + "]" * (i % 9), "n": [{"a": [i, {}]}]} for i in range(60)]
    tables = pieces_of(opened(json.dumps({"records": records})))
    assert len(tables) > 10
    assert [t for table in tables for t in cells(table, "t")] == [r["t"] for r in records]
    assert tables[-1].where(len(tables[-1]) - 1) == "record 59"


@pytest.mark.parametrize("data", ['[{"x":1},]', '[{"x":1}', '[{"x":1}] 2', '{"x":1}', "[" * 9999])
def test_broken_json_is_refused(data):
    with pytest.raises(DataError):
        read_table(data, format="json")


def test_ndjson_keeps_long_integers_and_names_true_lines():
    data = f'{{"x": {2**70 + 1}}}\n\n{{"x": NaN}}\n'
    assert read_table(data, kind="category") == {"x": [str(2**70 + 1), None]}
    with pytest.raises(DataError, match="line 4: not valid JSON"):
        read_table(data + '{"x": \n')


def test_parquet_has_a_unit_per_row_group_and_reads_any_spans():
    files = [
        MemoryFile(
            parquet_bytes(pa.table({"x": np.arange(first, first + 10)}), row_group_size=4),
            f"sales/year={year}/town={town}/part.parquet",
        )
        for first, year, town in [(0, 2023, "New%20York"), (10, 2024, "__HIVE_DEFAULT_PARTITION__")]
    ]
    source = opened(files)
    assert source.edges().tolist() == [0, 4, 8, 10, 14, 18, 20]
    tables = list(source.read([(17, 19), (3, 3), (9, 11)]))
    found = {name: [v for t in tables for v in cells(t, name)] for name in tables[0].names}
    assert found == {
        "x": [17, 18, 9, 10],
        "year": [2024, 2024, 2023, 2024],
        "town": [None, None, "New York", None],
    }
    assert tables[0].where(0) == f"row 17 ({files[1].name})"


def test_a_long_row_group_comes_in_pieces():
    source = opened(parquet_bytes(pa.table({"x": np.arange(600_000)})))
    parts = [table.column("x", None).values for table in source.read([(5, 590_000)])]
    assert len(parts) > 1
    np.testing.assert_array_equal(np.concatenate(parts), np.arange(5, 590_000))


@pytest.mark.parametrize("encode", [parquet_bytes, arrow_bytes])
@pytest.mark.parametrize("values", [[[1]], [{"a": 1}], [b"\xff"]])
def test_an_unusable_column_is_an_error_only_if_asked_for(encode, values):
    (table,) = pieces_of(opened(encode(pa.table({"x": [1], "n": values})), hint=["x", "n"]))
    assert cells(table, "x") == [1]
    with pytest.raises(DataError, match="neither numbers nor labels"):
        table.column("n", None)


def test_excluded_columns_are_not_decoded(tmp_path):
    table = pa.table({"x": [1.0, 2, 4], "Note": ["some long text"] * 3, "y": [1.0, 3, 4]})
    pq.write_table(table, path := tmp_path / "t.parquet")
    note, data = pq.read_metadata(path).row_group(0).column(1), bytearray(path.read_bytes())
    data[note.dictionary_page_offset : note.data_page_offset + 8] = bytes(
        note.data_page_offset + 8 - note.dictionary_page_offset
    )
    path.write_bytes(data)
    assert rowfit.fit(path, target="y", exclude=["note"]).estimate().names == ["intercept", "x"]
    with pytest.raises(rowfit.RowfitError, match="Parquet"):
        rowfit.fit(path, target="y")


def test_a_sheet_is_chosen_by_option_or_by_the_wanted_names():
    data = workbook(old=[["a"], [1]], new=[["Title"], ["x"], [2], ["4O"]])
    assert read_table(data) == {"a": [1]}
    with pytest.raises(DataError, match='line 4: "4O"'):
        read_table(data, hint=["x"])
    with pytest.raises(DataError, match=r'read\.sheet.*"old", "new"'):
        read_table(data, sheet="newer")


def test_xlsx_without_openpyxl_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(FormatError, match=r"rowfit\[xlsx\]"):
        read_table(FORMS["xlsx"])


def test_mixed_formats_and_crowded_archives_are_refused():
    with pytest.raises(DataError, match="one format"):
        opened([FORMS["csv"], FORMS["parquet"]])
    with pytest.raises(FormatError, match=r'"a\.csv", "b\.csv"'):
        opened(zipped({"a.csv": "x", "b.csv": "y"}))


def test_the_registry_is_light_to_import():
    code = "import sys, rowfit.storage.formats.registry; sys.exit('pyarrow' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
