import io
import json
import os
import pty
import re
import shutil
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import zarr
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import rowfit
from support.command import COMMAND, refused, run
from support.problems import lstsq, problem, public_data, relative_error, write_store
from support.tables import FORMULA, assert_matches, houses

A, b = problem()


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    houses().to_csv("houses.csv", index=False)
    write_store(tmp_path / "rows.zarr", A, b)


def test_fit_prints_the_estimate_that_python_gives(tmp_path):
    (tmp_path / "spec.json").write_text('{"solver": {"name": "ksgd", "lambda1": 2}, "ridge": 1}')
    printed = json.loads(run("fit rows.zarr --spec spec.json --solver sqn --stop-trace 9 --json"))
    spec = {"solver": {"name": "sqn", "lambda1": 2}, "ridge": 1, "stop": {"trace": 9}}
    assert printed == rowfit.fit("rows.zarr", **spec).estimate().to_dict()


@pytest.mark.slow
def test_fit_save_and_predict_a_table():
    reference = smf.ols(FORMULA, houses()).fit()
    table = run("fit houses.csv --target price --features area,town --features kind --out m.zip")
    assert f"{reference.params['town[T.York]']:.8g}" in table.partition("town[York]")[2]
    predicted = pd.read_csv(io.StringIO(run("predict m.zip houses.csv")))
    np.testing.assert_allclose(predicted["prediction"], reference.fittedvalues)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar_and_no_control_codes_from_the_data():
    houses().rename(columns={"area": "a\x1b[2Jb[red]"}).to_csv("odd.csv", index=False)
    terminal, end = pty.openpty()
    command = [*COMMAND, "fit", "odd.csv", "--target", "price"]
    environment = os.environ | {"TERM": "xterm"}
    result = subprocess.run(command, stdout=subprocess.PIPE, stderr=end, env=environment, text=True)
    assert b"fitting" in os.read(terminal, 10_000)
    assert r"a\x1b[2Jb[red]" in result.stdout
    os.close(terminal)
    os.close(end)


@pytest.mark.parametrize("option", ["", "--json"])
@pytest.mark.slow
def test_labels_reach_a_terminal_as_text_and_a_file_exactly(option):
    label = "a\x1b[2J\x9b\u202eb"
    frame = houses(20).assign(kind=[label, "plain"] * 10)
    rowfit.fit(frame, target="kind", features=["area"], loss="logistic").save("m.zip")
    frame[:2].to_csv("two.csv", index=False)
    line, (terminal, end) = f"predict m.zip two.csv {option}", pty.openpty()
    subprocess.run([*COMMAND, *line.split()], stdout=end, check=True)
    shown = os.read(terminal, 10_000).decode()
    os.close(terminal)
    os.close(end)
    assert shown.replace("\r\n", "").isprintable()
    if option:
        assert json.loads(shown) == json.loads(run(line))
    else:
        assert r"probability[a\x1b[2J\x9b\u202eb]" in shown
        assert f"probability[{label}]" in run(line)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("fit nothing.zarr", "does not exist"),
        ("fit houses.csv", "name the one to predict"),
        ("fit houses.csv --target cost", 'no column "cost"'),
        ("fit rows.zarr --spec '{\"stpo\": 1}'", "stpo: unknown field"),
        ("fit rows.zarr --spec {", "not valid JSON"),
        ("fit rows.zarr --out no/folder", "a folder that exists"),
        ("predict houses.csv houses.csv", "not a rowfit model file"),
        ("convert houses.csv rows.zarr", "already exists"),
        ("serve --port 70000", "ROWFIT_PORT"),
        ("serve --port 0 --source-root nowhere", "not a folder"),
    ],
)
def test_bad_input_is_one_line_on_stderr(line, message):
    assert message in refused(line)


@pytest.mark.slow
def test_convert_keeps_names_levels_and_gaps():
    frame = houses(70_000).rename(columns={"kind": "../kind of/home"})
    frame.loc[:66_000, "town"] = None
    frame.to_parquet("t.parquet", row_group_size=9000)
    assert "70,000 rows" in run("convert t.parquet t.zarr")
    found = rowfit.fit("t.zarr", target="price").estimate()
    expected = rowfit.fit(frame, target="price").estimate()
    assert (found.names, found.rows_dropped) == (expected.names, 66_001)
    assert [warning[:30] for warning in found.warnings] == ["Most rows, 66,001 of 70,000, w"]
    np.testing.assert_allclose(found.coefficients, expected.coefficients)
    assert (zarr.open_group("t.zarr")["area"][:] == frame.area).all()


@pytest.mark.slow
def test_convert_keeps_a_matrix_dense_or_sparse():
    np.save("m.npy", np.c_[A, b])
    dump_svmlight_file(sparse.csr_matrix(A * (A > 0)), b, "m.svm", zero_based=False)
    for name, rows in (("m.npy", A), ("m.svm", A * (A > 0))):
        run(f"convert {name} {name}.zarr")
        assert (
            relative_error(rowfit.fit(f"{name}.zarr").estimate().coefficients, lstsq(rows, b))
            < 1e-12
        )
    assert zarr.open_group("m.svm.zarr")["A/data"].shape == ((A > 0).sum(),)


@pytest.mark.slow
def test_a_failed_convert_leaves_nothing_behind(tmp_path):
    (tmp_path / "bad.csv").write_text("x,y\n1,2\n4O,3\n5,6\n")
    before = set(tmp_path.iterdir())
    assert "line 3" in refused("convert bad.csv bad.zarr")
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_the_flights_give_statsmodels_answer_by_every_road(server, create):
    path = public_data("flights/flights.csv.zip")
    spec = {
        "target": "arr_delay",
        "features": ["dep_delay", "distance", "air_time", "carrier", "origin"],
    }
    frame = pd.read_csv(path, usecols=[spec["target"], *spec["features"]])
    reference = smf.ols(f"arr_delay ~ {' + '.join(spec['features'])}", frame).fit()
    frame.to_parquet("f.parquet", row_group_size=30_000)
    run(f"convert {path} f.zarr")
    model, by_carrier = create(**spec), frame.sort_values("carrier", ascending=False)
    for start in range(0, len(frame), 25_000):
        text = by_carrier[start : start + 25_000].to_csv(index=False)
        server.http.post(f"{model}/rows", content=text, headers={"Content-Type": "text/csv"})
    fits = [
        rowfit.fit(source, **spec).estimate().to_dict() for source in (path, "f.parquet", "f.zarr")
    ]
    for found in [*fits, server.estimate(model)]:
        assert (found["rows"], found["rows_dropped"], len(found["names"])) == (327_346, 9_430, 21)
        assert_matches(found, reference, 1e-8)


@pytest.mark.slow
def test_the_demo_stops_early_and_matches_numpy():
    shown = run("demo")
    assert "The stop fired after" in shown
    assert float(re.search(r"at most (\S+)\.", shown)[1]) < 1e-10


def test_help_and_import_stay_light():
    script = (
        "import sys, rowfit, rowfit.cli.main as cli\n"
        "try: cli.app(['fit', '--help'])\n"
        "except SystemExit: print({'dask', 'scipy', 'fastapi', 'numpy'} & set(sys.modules))"
    )
    output = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert output.endswith("set()\n")


@pytest.mark.slow
def test_a_terminal_without_unicode_still_gets_the_table():
    printed = run("fit houses.csv --target price", env=os.environ | {"PYTHONIOENCODING": "ascii"})
    assert "town[York]" in printed


@pytest.mark.slow
def test_convert_and_complete_tell_of_absent_chunks(tmp_path):
    (tmp_path / "rows.zarr/A/c/1/0").unlink()
    result = subprocess.run([*COMMAND, "convert", "rows.zarr", "copy"], capture_output=True)
    assert (result.returncode, b"1 absent Zarr chunk" in result.stderr) == (0, True)
    assert "1 absent Zarr chunk" in rowfit.complete("rows.zarr").warnings[0]


@pytest.mark.slow
def test_a_converted_store_that_lost_a_column_is_refused():
    run("convert houses.csv table")
    shutil.rmtree("table/area")
    with pytest.raises(rowfit.SourceError, match='no array "area"'):
        rowfit.fit("table", target="price")


@pytest.mark.parametrize("codes", [("07", "7"), (2**60, 2**60 + 1)])
@pytest.mark.slow
def test_codes_that_a_float_would_merge_are_not_lost_without_a_word(codes):
    pd.DataFrame({"code": codes * 3, "u": np.arange(6), "v": [1, 2, None] * 2}).to_parquet(
        "c.parquet"
    )
    result = subprocess.run([*COMMAND, "convert", "c.parquet", "floats"], capture_output=True)
    is_text = isinstance(codes[0], str)  # which stays text
    assert (b'"code" became floats' in result.stderr) != is_text
    rowfit.complete("c.parquet", "filled", columns=["u", "v"])
    for store in ("filled", "floats")[: 1 + is_text]:
        names = rowfit.fit(store, target="u").estimate().names
        assert names == ["intercept", f"code[{codes[1]}]", "v"]
