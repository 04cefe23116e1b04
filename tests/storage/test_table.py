import datetime as dt
import json
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pydantic
import pytest

from rowfit.core.errors import DataError
from rowfit.storage.formats.columnar.frames import open_frame
from rowfit.storage.formats.json.records import records_table
from rowfit.storage.options import ReadOptions
from rowfit.storage.table import Labels, Table
from support.files import arrow_bytes, cells, opened, parquet_bytes, pieces_of, workbook

PLAIN = ReadOptions()


def frame_table(frame, **options):
    (table,) = pieces_of(open_frame(frame, ReadOptions(**options)))
    return table


def column(values, kind=None, **options):
    return cells(frame_table({"age": values}, **options), "age", kind)


def test_a_typo_among_numbers_names_place_value_and_cures():
    (table,) = pieces_of(opened("age,y\n" + "1,2\n" * 1202 + "4O,2\n"))
    for kind in (None, "number"):
        with pytest.raises(DataError) as caught:
            table.column("age", kind)
        assert str(caught.value) == (
            'column "age", line 1,204: "4O" is not a number; fix it, add it to read.missing, '
            'or list "age" under categorical'
        )
    assert cells(table, "age", "category")[-2:] == ["1", "4O"]


@pytest.mark.parametrize(("values", "kind"), [(["a", "7", "b"], None), ([None, 7, 8], "text")])
def test_a_number_among_text_is_refused(values, kind):
    with pytest.raises(DataError, match=r'row 1: "7" is a number.*categorical'):
        column(values, kind)


@pytest.mark.parametrize("values", [["$1,5", "$2,5"], ["5,5%", "6,5%"], ["1,5", "2,5"]])
def test_numbers_in_an_unread_style_do_not_become_categories(values):
    with pytest.raises(DataError, match="row 0"):
        column(values)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        (["$5", "-$1,250.50", "$-2", "($3)", "$ (4)", "$ -", "7"], [5, -1250.5, -2, -3, -4, 0, 7]),
        (["$1,250", "$990"], [1250, 990]),
        (["5 €", "−6€", None], [5, -6, None]),
        (["CHF 1'250", "CHF 3"], [1250, 3]),
        (["R$ 5", "R$6"], [5, 6]),
        (["12 USD", "13 USD"], [12, 13]),
        (["(5)", "6", "7.5-"], [-5, 6, -7.5]),
        (["5%", "12.5 %", "0", "(2%)"], [0.05, 0.125, 0, -0.02]),
        (["2 kg", "3.5kg", "n/a", "4"], [2, 3.5, None, 4]),
        (["1 year", "2 years"], [1, 2]),
        (["PT3660S", "P1DT0H0M1.5S"], [3660, 86_401.5]),
        (["-3 °C", "20°C"], [-3, 20]),
        (["1 days 01:00:00", "-1 days +23:00:00", "0:00:01.5"], [90_000, -3600, 1.5]),
        (["1970-01-02T12:00:00Z", "1970-01-02 13:00+01:00", "1969-12-31"], [1.5, 1.5, -1]),
    ],
)
def test_amounts_shares_measures_and_times_are_numbers(values, expected):
    assert column(values) == column(values, "number") == pytest.approx(expected)


@pytest.mark.parametrize(
    "values",
    [
        ["4G", "5G"],
        ["1st", "2nd"],
        ["500 MB", "1 GB"],
        ["18-24", "65+"],
        ["1 year", "x"],
        ["None", "5 mg"],
    ],
)
def test_names_that_start_with_a_number_stay_levels(values):
    assert column(values) == column(values, "text") == values


@pytest.mark.parametrize(
    ("values", "message"),
    [
        (["$5", "6 €"], 'row 1: "6 €" and "\\$5" differ in unit'),
        (["5%", "6"], 'row 1: "6" and "5%" differ in unit'),
        (["2 kg", "500 g", "7"], "differ in unit"),
        (["$5", "$6", "free"], 'row 2: "free" is not a number'),
        (["$5", "($6"], 'row 1: "\\(\\$6" is not a number'),
        (["€1.250", "€950"], "could be 1.250 or 1250"),
        (["1-", "1", "2"], 'row 0: "1-" is not a number'),
        (["1,250 €"], "could be 1.250 or 1250"),
    ],
)
def test_amounts_that_do_not_go_together_are_refused(values, message):
    with pytest.raises(DataError, match=message):
        column(values)


def test_missing_markers_truth_values_and_infinities():
    assert column(["NA", "?", " ", None, "null"]) == [None] * 5
    assert frame_table({"x": [np.nan]}).column("x", None) is None
    assert column(["TRUE", "false", "-inf", "None", "-"]) == [1, 0, -np.inf, None, None]
    assert column(["None", "Brick", " Brick "]) == ["None", "Brick", "Brick"]


def test_a_marker_matches_a_float32_and_a_level():
    values = np.array([-999.9, 1], np.float32)
    assert column(values, missing=[-999.9]) == [None, 1]
    assert column(values, "category", missing=["-999.9"]) == [None, "1"]


def test_a_level_is_spelled_alike_in_every_format():
    values = [1.0, 2.5, 0.1, 1e15]
    table = pa.table({"x": values})
    tables = [
        *pieces_of(opened("x\n1.00\n2.50\n.1\n1e15\n")),
        *pieces_of(opened(json.dumps([{"x": v} for v in [1, "2.5", 0.1, 10**15]]))),
        *pieces_of(opened(parquet_bytes(table))),
        *pieces_of(opened(arrow_bytes(table))),
        *pieces_of(opened(workbook(a=[["x"], *([v] for v in values)]))),
        frame_table({"x": np.array(values, np.float32)}),
        frame_table({"x": pa.array([Decimal(str(v)) for v in values])}),
    ]
    for raw in tables:
        assert cells(raw, "x", "category") == ["1", "2.5", "0.1", "1000000000000000"]


def test_codes_keep_their_zeros_and_all_their_digits():
    assert column(["007", "7", "7.0"], "category") == ["007", "7", "7"]
    assert column([2**70, 2**70 + 1], "category") == [str(2**70), str(2**70 + 1)]
    assert column([True, False], "category") == column(["True", "FALSE"], "category")


@pytest.mark.parametrize("kind", [None, "text"])
def test_a_categorical_type_gives_labels_of_the_levels_that_occur(kind):
    frame = pd.DataFrame({"x": pd.Categorical([3, None, 1], categories=[1, 2, 3])})
    tables = [
        frame_table(frame),
        frame_table(pl.DataFrame({"x": ["3", None, "1"]}, {"x": pl.Enum(["1", "2", "3"])})),
        *pieces_of(opened(frame.to_parquet())),
        *pieces_of(opened(arrow_bytes(pa.Table.from_pandas(frame)))),
    ]
    for table in tables:
        assert cells(table, "x", kind) == ["3", None, "1"]
        assert sorted(table.column("x", kind).levels) == ["1", "3"]


def test_times_are_days_or_as_labels_their_iso_text():
    times = [dt.datetime(2024, 1, 2, 3, 4, 5), dt.datetime(2024, 1, 2)]
    for values in (times, pa.array(times, pa.timestamp("ns")), np.array(times, "M8[s]")):
        assert column(values, "category") == ["2024-01-02T03:04:05", "2024-01-02"]
        assert column(values) == pytest.approx([19_724 + 11_045 / 86_400, 19_724], abs=1e-10)


def test_names_match_exactly_before_loosely():
    (table,) = pieces_of(opened("a,A, Town  Name ,d,d\n1,2,3,4,5\n"))
    assert [table.find(n) for n in ("A", "town name", "z")] == ["A", "Town  Name", None]
    with pytest.raises(DataError, match="columns 4, 5"):
        table.find("d")
    with pytest.raises(DataError, match='no column "z"'):
        table.column("z", None)


def test_records_may_mix_types_and_lack_keys():
    records = [{"x": 1, "n": [1]}, {"X ": "2.5"}, {"x": True}, {"x": 10**400}, {"x": np.nan}, {}]
    table = records_table(records, PLAIN)
    assert table.open_ended
    assert cells(table, "x") == [1, 2.5, 1, np.inf, None, None]
    assert cells(table, "absent", "number") == [None] * 6
    with pytest.raises(DataError, match='"n", record 0: values of type list'):
        table.column("n", None)
    with pytest.raises(DataError, match="record 1 is not an object"):
        records_table([{}, 3], PLAIN)


def test_arrays_of_each_dtype_make_a_table():
    arrays = {
        "big": np.array([1, 2], ">i4"),
        "half": np.array([0.5, np.nan], np.float16),
        "flag": np.array([True, False]),
        "text": np.array(["a ", ""]),
        "bytes": np.array([b"a", b"b"]),
        "coded": Labels(np.array([1, -1]), ("unused", "7")),
    }
    table = Table.from_arrays(arrays, PLAIN)
    found = [cells(table, name) for name in arrays]
    assert found == [[1, 2], [0.5, None], [1, 0], ["a", None], ["a", "b"], ["7", None]]


@pytest.mark.parametrize("make", [dict, pd.DataFrame, pl.DataFrame, pa.table, pa.record_batch])
def test_a_frame_gives_any_spans_and_pickles_only_those(make):
    frame = make({"x": np.arange(20_000.0), "t": ["a", "b"] * 10_000, "n": [[1]] * 20_000})
    source = open_frame(frame, PLAIN)
    assert (source.edges()[0], source.edges()[-1]) == (0, 20_000)
    (raw,) = source.read([(15_001, 15_003), (4, 5)])
    data = pickle.dumps(raw)
    table = pickle.loads(data)
    assert len(data) < 5_000
    assert (cells(table, "x"), cells(table, "t")) == ([15_001, 15_002, 4], ["b", "a", "a"])
    assert table.where(2) == "row 4"
    with pytest.raises(DataError, match="neither numbers nor labels"):
        table.column("n", None)


def test_pandas_objects_nullable_types_and_numeric_names():
    frame = pd.DataFrame(
        {0: [1, "2", pd.NA], 1: pd.array([1, None, 3], "Int64"), 2: pd.Categorical([1, "a", None])},
        index=[9, 8, 7],
    )
    table = frame_table(frame)
    found = [cells(table, name) for name in "012"]
    assert found == [[1, 2, None], [1, None, 3], ["1", "a", None]]


def test_what_is_not_a_frame_is_left_to_the_caller():
    assert open_frame(np.eye(2), PLAIN) is None
    with pytest.raises(DataError, match='"y" has 1 values'):
        open_frame({"x": [1, 2], "y": [1]}, PLAIN)


@pytest.mark.parametrize(
    "options",
    [{"encoding": "zlib"}, {"delimiter": "ab"}, {"decimal": ",", "thousands": ","}, {"sep": ","}],
)
def test_senseless_options_are_refused(options):
    with pytest.raises(pydantic.ValidationError):
        ReadOptions(**options)
