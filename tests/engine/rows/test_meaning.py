"""Files as people and other programs save them give the model that was meant, by every door."""

import bz2
import gzip
import io
import lzma
import sys
import tarfile

import numpy as np
import pandas as pd
import pyarrow as pa
import pyreadstat
import pytest

import rowfit
from rowfit.storage.formats import text, text_source
from support.doors import X, Y, assert_is_the_line, assert_warns, by_every_door
from support.files import workbook, written
from support.sampling import mostly_slow

FRAME = pd.DataFrame({"x": X, "y": Y})
CSV = FRAME.to_csv(index=False)
SHOPS = [["shop", "x", "y"], *zip("ABCDEF", X, Y, strict=True)]
SHOP = {"exclude": ["shop"]}
SHUFFLED = FRAME.set_axis([7, 3, 9, 1, 0, 4])


def lines(pattern, head, foot=""):
    rows = (pattern.format(x=x, y=y, comma=str(y).replace(".", ","), s=s) for s, x, y in SHOPS[1:])
    return "\n".join([head, *rows, foot])


def shops(foot):
    return lines("{s},{x},{y}", "shop,x,y", foot)


def tar(mode, **members):
    with tarfile.open(fileobj=(stream := io.BytesIO()), mode=mode) as archive:
        for name, data in members.items():
            (member := tarfile.TarInfo(name)).size = len(data)
            archive.addfile(member, io.BytesIO(data.encode()))
    return stream.getvalue()


INDEX = ("row index", "features")
YEARS = {"target": "2020", "exclude": ["place"]}
# A file's name and content, the spec beyond target y, and what its one warning must say.
FILES = {
    "pandas.csv": (SHUFFLED.to_csv(), {}, (*INDEX, '"column1"')),
    "pandas-two-levels.csv": (FRAME.set_index([[1, 1, 2] * 2, [*"abcdef"]]).to_csv(), {}, INDEX),
    "pandas-saved-again.csv": (SHUFFLED.to_csv(index_label="Unnamed: 0"), {}, INDEX),
    "pandas.xlsx": (written(SHUFFLED.to_excel), {}, INDEX),
    "pandas.parquet": (SHUFFLED.to_parquet(), {}, INDEX),
    "dask.parquet": (SHUFFLED.rename_axis("__null_dask_index__").to_parquet(), {}, INDEX),
    "excluded-index.csv": (SHUFFLED.to_csv(), {"exclude": ["column1"]}, ()),
    "r-write-csv.csv": (lines('"{s}",{x},{y}', '"","x","y"'), {}, INDEX),
    "r-write-table.txt": (lines('"{x}" {x} {y}', '"x" "y"'), {}, INDEX),
    "r-unquoted.txt": (lines("{s}\t{x}\t{y}", "x\ty"), {}, INDEX),
    "total.xlsx": (workbook(a=[*SHOPS, ["Total", 21, 102]]), SHOP, ("totals", "line 8")),
    "uncalculated.xlsx": (workbook(a=[*SHOPS, ["Total", "=SUM(B:B)"]]), SHOP, ("totals",)),
    "total.csv": (shops("Grand Total,21,102"), SHOP, ("totals", "line 8", "skip_footer")),
    "summe.csv": (lines("{s};{x};{comma}", "shop;x;y", "Summe;21;102,0"), SHOP, ("totals",)),
    "total-among-numbers.csv": (CSV + "Total,102\n", {}, ("totals",)),
    "total-first.csv": (shops("").replace("\n", "\n合計,21,102\n", 1), SHOP, ("line 2",)),
    "subtotals.csv": (
        shops("South Total,15,59.9\nTotal,21,102").replace("\nD", "\nNorth Total,6,42.1\nD"),
        SHOP,
        ("line 5", "2 more"),
    ),
    "margins.csv": (shops("All,21,102\nMean,3.5,17"), SHOP, ("totals", "1 more")),
    "rollup.csv": (shops(",21,102"), SHOP, ("totals", "line 8")),
    "footer.csv": (CSV + "\nSource: statistics office\n", {}, ("footer from line 9", "Source")),
    "footer-with-commas.csv": (CSV + "Source: office, 2024, table 7\nSee 1.2\n", {}, ("line 8",)),
    "footer-padded.csv": (shops(",,\nFigures are provisional,,"), SHOP, ("line 9",)),
    "psql.csv": (CSV + "(6 rows)\n", {}, ("footer",)),
    "footer.xlsx": (workbook(a=[*SHOPS, [], ["Provisional"]]), SHOP, ("footer from line 9",)),
    "counted-footer.csv": (CSV + "7,8\n9\n", {"read": {"skip_footer": 2}}, ()),
    "years.csv": (lines("{s},{x},{y}", "place,2010,2020"), YEARS, ()),
    "years.xlsx": (workbook(a=[["place", 2010, 2020], *SHOPS[1:]]), YEARS, ()),
    "titled-years.csv": (
        lines(
            '"{s}","{x}","{y}",', '"By","Office",\n\n"On","2024-06-28",\n\n"place","2010","2020",'
        ),
        YEARS,
        (),
    ),
    "dollars.csv": (lines("{x},${y}", "x,y"), {}, ()),
    "euros.csv": (lines("{x};{comma} €", "x;y"), {}, ()),
    "accounting.csv": (lines('{x}," $ {y} "', "x,y"), {}, ()),
    "percent.csv": (lines("{x}00%,{y}", "x,y"), {}, ('"x" is in %', "0.05")),
    "units.csv": (lines("{x} kg,{y}", "x,y"), {}, ('"x"', '"kg"')),
    "own-units.csv": (lines("{x} knots,{y}", "x,y"), {"read": {"units": ["knots"]}}, ("knots",)),
    "two-sheets.xlsx": (
        workbook(a=SHOPS[:4], b=[SHOPS[0], *SHOPS[4:]]),
        SHOP | {"read": {"sheet": "*"}},
        (),
    ),
    "ditto.csv": (
        lines('{x},{y},"', "x,y,note"),
        {"exclude": ["note"], "read": {"quoting": False}},
        (),
    ),
    **{
        f"{orient}.json": (FRAME.to_json(orient=orient), {}, ())
        for orient in ("columns", "index", "split", "table", "records")
    },
    "shuffled.json": (SHUFFLED.to_json(), {}, INDEX),
    "values.json": (FRAME.to_json(orient="values"), {"read": {"columns": ["x", "y"]}}, ()),
    "lists.json": (f'{{"x": {X}, "y": {Y}}}', {}, ()),
    "wrapped.json": (f'{{"n": 6, "data": {FRAME.to_json(orient="records")}}}', {}, ()),
    "t.csv.bz2": (bz2.compress(CSV.encode()), {}, ()),
    "t.csv.xz": (lzma.compress(CSV.encode()), {}, ()),
    "t.csv.zst": (pa.compress(CSV.encode(), "zstd", True), {}, ()),
    "t.tar": (tar("w", rows=CSV, README="text"), {}, ()),
    "t.tar.gz": (tar("w:gz", rows=CSV), {}, ()),
}


def saved(folder, name, content):
    (path := folder / name).write_bytes(content.encode() if isinstance(content, str) else content)
    return path


@pytest.mark.parametrize("name", mostly_slow(FILES, 5))
def test_a_file_gives_the_line_through_its_rows(server, tmp_path, name):
    content, spec, warning = FILES[name]
    found = by_every_door(server, saved(tmp_path, name, content), **{"target": "y", **spec})
    assert_is_the_line(found)
    assert_warns(found, *warning)


@pytest.mark.parametrize(
    ("content", "spec", "rows", "warning"),
    [
        (shops("Total,2,14"), SHOP, 7, ("may hold totals", "line 8")),
        (shops("Total,2,14"), SHOP | {"read": {"skip_footer": 0}}, 7, ()),
        (shops("Total,21,102"), SHOP | {"read": {"skip_footer": 0}}, 7, ()),
        (CSV + "21,102\n", {}, 7, ("may hold totals", "line 8")),
        (shops("Average,3.5,15"), SHOP, 7, ("may hold totals", "Average")),
        (lines("Partial,{x},{y}\nTotal,{x},{x}", "shop,x,y"), {"categorical": ["shop"]}, 12, ()),
        (shops("G,,"), SHOP, 6, ()),
        (
            'x,y,note\n1,12.1,new\n2,13.9,"\n3,16.1,old\n4,17.9,old\n5,20.1,"\n6,21.9,new\n',
            {"exclude": ["note"]},
            3,
            ("line 3", "read.quoting"),
        ),
        (lines('{x},{y},"a, b\nc, d, e"', "x,y,note"), {"exclude": ["note"]}, 6, ()),
        (lines("{x} st,{y}\n{x} st,{x}", "x,y"), {}, 12, ('followed by "st"', "read.units")),
        (lines("0{x},{y}", "x,y"), {}, 6, ('"01"', "categorical")),
        (lines("0{x},{y}", "x,y"), {"numeric": ["x"]}, 6, ()),
        (
            SHUFFLED.reset_index(drop=True)[::-1]
            .reset_index(drop=True)
            .assign(x=SHUFFLED.index)
            .to_csv(index_label="index"),
            {},
            6,
            ('"index" counts the rows',),
        ),
        (
            workbook(a=SHOPS[:4], b=SHOPS, empty=[]),
            SHOP,
            3,
            ('sheet "a"', 'not "b".', "read.sheet"),
        ),
    ],
    ids=range(14),
)
def test_what_is_in_doubt_is_kept_and_named(tmp_path, content, spec, rows, warning):
    found = rowfit.fit(saved(tmp_path, "t", content), target="y", **spec).estimate()
    assert found.rows == rows
    assert_warns(found, *warning)


@pytest.mark.parametrize(
    ("content", "spec", "message"),
    [
        (CSV + "7\n", {}, "line 8 has 1 cell"),
        (shops("Yo"), SHOP, "line 8 has 1 cell.*skip_footer"),
        (CSV + "\n4O,2\n", {}, 'line 9: "4O"'),
        (lines("{s},{x},{y}", "place,2010,2020"), {"target": "column3"}, 'are "place", "2010"'),
        (tar("w", a=CSV, b=CSV), {}, 'tar archive .* holds "a", "b"'),
        (gzip.compress(tar("w", a=CSV))[:-9], {}, "truncated"),
        (pa.compress(CSV.encode() * 9, "zstd", True)[:-3], {}, "truncated"),
        (b"CDF\x01" + bytes(99), {}, "NetCDF; convert it with xarray"),
        (b"\x89HDF\r\n\x1a\n" + bytes(99), {}, "HDF5 or NetCDF-4; convert"),
        ('{"x": [1, 2], "y": [1]}', {}, '"x" has 2 values'),
    ],
    ids=range(10),
)
def test_what_cannot_be_told_is_refused_by_name(tmp_path, content, spec, message):
    with pytest.raises(rowfit.DataError, match=message):
        rowfit.fit(saved(tmp_path, "t", content), **{"target": "y", **spec})


@pytest.mark.parametrize("spec", [{"features": ["column1", "x"]}, {"numeric": ["column1"]}])
def test_an_index_that_is_named_is_used(server, tmp_path, spec):
    found = by_every_door(server, saved(tmp_path, "t.csv", SHUFFLED.to_csv()), target="y", **spec)
    A = np.column_stack([np.ones(6), SHUFFLED.index, X])
    assert list(found.coefficients) == pytest.approx(np.linalg.lstsq(A, Y)[0])
    assert_warns(found)


@pytest.mark.parametrize("name", ["subtotals.csv", "total.xlsx"])
def test_a_total_keeps_its_place_among_predictions(tmp_path, name):
    path = saved(tmp_path, name, FILES[name][0])
    predicted = rowfit.fit(path, target="y", **SHOP).predict(path)
    assert predicted[~np.isnan(predicted)] == pytest.approx(np.polyval(np.polyfit(X, Y, 1), X))
    assert np.flatnonzero(np.isnan(predicted)).tolist() == ([3, 7, 8] if "csv" in name else [6])


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("past_the_edge", [-1, 0, 5, 20, 63, 64])
def test_a_long_files_footer_is_found_wherever_its_last_edge_falls(
    tmp_path, monkeypatch, pack, past_the_edge
):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1 << 14)
    monkeypatch.setattr(text_source, "_LEAST_SPLIT_BYTES", 0)
    rows = "".join(f"s,{i % 7},{i % 5}\n" for i in range(8000))
    body = f"shop,x,y\n{rows}Total,23997,16000\n\nSource: us\n"
    padding = "\n" * (4 * (1 << 14) + past_the_edge - len(body))
    path = saved(tmp_path, "t", pack(body.replace("s,6,4\n", f"s,6,4\n{padding}", 1).encode()))
    found = rowfit.fit(path, target="y", **SHOP).estimate()
    line = 8002 + len(padding)
    assert found.rows == 8000
    assert [f"line {line + 2:,}" in found.warnings[0], f"line {line:,}" in found.warnings[1]] == [
        1,
        1,
    ]


@pytest.mark.parametrize("marked", [[f"{x}%" for x in X], pd.to_timedelta(X, unit="D")])
def test_bare_numbers_never_meet_shares_or_durations(marked):
    with pytest.raises(rowfit.DataError, match='"x" has held bare numbers'):
        rowfit.fit(FRAME, target="y").predict(FRAME.assign(x=marked))


def test_units_must_stay_the_same_from_batch_to_batch_and_to_predict():
    model = rowfit.fit({"x": [f"{x} kg" for x in X], "y": Y}, target="y")
    assert model.predict({"x": ["2kg", "3 kg"]}) == pytest.approx(model.predict({"x": [2, 3]}))
    assert model.estimate().units == {"x": "kg"}
    for use in (
        model.predict,
        model.update,
        lambda rows: model.merge(rowfit.fit(rows, target="y")),
    ):
        with pytest.raises(
            rowfit.RowfitError, match=r'"x" has held numbers in "kg", but now .*"g"'
        ):
            use({"x": ["500 g", "7 g"], "y": [1, 2]})


REGIONS = pd.concat(
    FRAME.assign(region=region, y=FRAME.y + shift) for region, shift in (("EU", 0), ("NA", 5))
)


def test_na_is_a_level_in_typed_text_and_in_csv_by_option(server, tmp_path):
    REGIONS.astype({"region": "category"}).to_parquet(tmp_path / "t.parquet", index=False)
    REGIONS.to_csv(tmp_path / "t.csv", index=False)
    REGIONS.to_json(tmp_path / "t.json", orient="records")
    for name, read, warning in (
        ("t.parquet", {}, ()),
        ("t.csv", {"default_missing": False}, ()),
        ("t.json", {}, ('level "NA"', "read.missing")),
    ):
        found = by_every_door(server, tmp_path / name, target="y", read=read)
        assert (found.rows, found.names[2]) == (12, "region[NA]")
        assert found.coefficients[2] == pytest.approx(5)
        assert_warns(found, *warning)
    assert_warns(rowfit.fit(tmp_path / "t.csv", target="y").estimate(), "read.default_missing")
    dropped = rowfit.fit(tmp_path / "t.parquet", target="y", read={"missing": ["NA"]})
    assert dropped.estimate().rows_dropped == 6


@pytest.mark.slow
@pytest.mark.parametrize(
    "write",
    [
        lambda frame, path: frame.to_csv(path / "0.csv", index=False),
        lambda frame, path: frame.to_json(path / "0.json", orient="records", lines=True),
        lambda frame, path: frame.to_feather(path / "0.arrow"),
        lambda frame, path: frame.to_excel(path / "0.xlsx", index=False),
    ],
)
def test_key_value_folders_within_a_source_are_columns_in_any_format(server, tmp_path, write):
    root = tmp_path / "run=7" / "rows"
    for region, part in REGIONS.groupby("region"):
        (root / f"region={region}").mkdir(parents=True)
        write(part.drop(columns="region"), root / f"region={region}")
    for found in (
        by_every_door(server, root, target="y"),
        rowfit.fit(root / "region=*" / "*", target="y").estimate(),
    ):
        assert (found.names[1:], found.coefficients[2]) == (["x", "region[NA]"], pytest.approx(5))
    assert_is_the_line(rowfit.fit(root / "region=EU", target="y").estimate())
    model = rowfit.fit(root, target="y")
    assert model.predict(root / "region=NA") == pytest.approx(model.predict(REGIONS[6:]))


@pytest.mark.parametrize("other", ["x,z\n1,2\n", "x,y,z\n1,2,3\n", "x,y\n1,a\n", "x,y,y\n1,2,3\n"])
def test_an_error_in_a_folder_names_its_file(tmp_path, other):
    saved(tmp_path, "a.csv", CSV), saved(tmp_path, "b.csv", other)
    with pytest.raises(rowfit.DataError, match=r"b\.csv"):
        rowfit.fit(tmp_path, target="y")


def test_many_files_with_a_footer_leave_room_for_other_warnings(tmp_path):
    for number in range(50):
        saved(tmp_path, f"{number}.csv", CSV + "Source: us\n")
    saved(tmp_path, "z.csv", SHUFFLED.to_csv())
    *footers, more, index = rowfit.fit(tmp_path, target="y").estimate().warnings
    assert (len(footers), "more warnings" in more, "row index" in index) == (5, True, True)


@pytest.mark.slow
def test_a_stata_file_gives_the_line(server, tmp_path):
    SHUFFLED.to_stata(tmp_path / "t.dta")
    assert_is_the_line(found := by_every_door(server, tmp_path / "t.dta", target="y"))
    assert_warns(found, *INDEX)


@pytest.mark.slow
def test_value_labels_are_levels_and_damage_is_named(tmp_path, monkeypatch):
    frame = FRAME.assign(size=[1, 2, 1, 2, 2, 1])
    labels = {"size": {1: "small", 2: "large"}, "x": {6: "refused"}}
    pyreadstat.write_sav(frame, tmp_path / "t.sav", variable_value_labels=labels)
    found = rowfit.fit(tmp_path / "t.sav", target="y", reference={"size": "small"}).estimate()
    codes = rowfit.fit(tmp_path / "t.sav", target="y", numeric=["size"]).estimate()
    assert (found.names, codes.names[2]) == (["intercept", "x", "size[large]"], "size")
    assert found.coefficients[1:] == pytest.approx(codes.coefficients[1:])
    assert_warns(found, '"x"', '"refused"', "read.missing")
    pyreadstat.write_xport(FRAME, tmp_path / "t.xpt")
    assert_is_the_line(rowfit.fit(tmp_path / "t.xpt", target="y").estimate())
    FRAME.to_stata(tmp_path / "t.dta", write_index=False)
    with pytest.raises(rowfit.DataError, match="truncated, damaged or not a Stata file"):
        rowfit.fit(saved(tmp_path, "cut.dta", (tmp_path / "t.dta").read_bytes()[:-20]), target="y")
    monkeypatch.setitem(sys.modules, "pyreadstat", None)
    with pytest.raises(rowfit.DataError, match=r"rowfit\[readstat\]"):
        rowfit.fit(tmp_path / "t.dta", target="y")
