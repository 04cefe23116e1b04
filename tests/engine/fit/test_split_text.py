"""Text that is split among tasks gives what one reader gives from its first byte to its last."""

import gzip
import json
import subprocess
import sys
from contextlib import closing
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pytest
from distributed import Client

import rowfit
from rowfit.engine.admission import admit_any
from rowfit.engine.fit import cluster, partitions, route
from rowfit.engine.fit.driver import Fit, fit_source
from rowfit.engine.fit.progress import Cursor, Progress
from rowfit.engine.fit.threads import Threads
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.engine.spec import parse_spec
from rowfit.engine.tasks.local import open_rows
from rowfit.storage.formats import text, text_ranges, text_source
from rowfit.storage.source import SequentialSource
from support.cluster import Cluster
from support.messy import write_messy
from support.problems import lstsq, problem, relative_error
from support.server import Server, wait_for

TABLE = {"target": "y", "features": ["x", "town"], "on_missing": "drop"}
SGD = {"name": "sgd"}
SPECS = [
    {},
    {"stop": {"max_rows": 33}},
    {"covariance": "hc1"},
    {"covariance": "cluster", "cluster": "town", "stop": {"max_rows": 29}},
    {"solver": SGD, "stop": {"max_epochs": 2}},
    {"forgetting": 0.95},
    {"features": ["town"], "weight": "x"},
]
A, b = problem(600, 2)
PLAIN = {"target": "y", "intercept": False}


def plain_text(rows=A, targets=b, note="n"):
    lines = (f"{u!r},{v!r},{y!r},{note}\n" for u, v, y in np.c_[rows, targets].tolist())
    return "u,v,y,note\n" + "".join(lines)


def plain_spec(**fields):
    return parse_spec(PLAIN | {"features": ["u", "v"]} | fields)


@pytest.fixture(autouse=True)
def tiny(monkeypatch):
    """Sets the size of a block and how many make a range. Any file is then worth splitting."""

    def set_sizes(block, blocks):
        monkeypatch.setattr(text, "BLOCK_BYTES", block)
        monkeypatch.setattr(partitions, "_TASK_BYTES", 2 * blocks * block)

    monkeypatch.setattr(text_source, "_LEAST_SPLIT_BYTES", 1)
    set_sizes(2000, 2)
    return set_sizes


@pytest.fixture
def replans(monkeypatch):
    """For each time that a pass was planned again, whether it still split its source."""
    made, replan = [], route.Route._replan

    def recorded(self, after, splits):
        made.append(splits)
        replan(self, after, splits)

    monkeypatch.setattr(route.Route, "_replan", recorded)
    return made


class InOrder(SequentialSource):
    def __init__(self, source):
        self.source = source

    def batches(self):
        return self.source.batches()


def opened(path, spec):
    return open_rows(path, Reading(spec), Limits())


def run(source, now, until=lambda now: False):
    """The progress at the end or at `until`, with its cursor as a job would store it."""
    with Threads() as runner, closing(Fit(source, now, runner, admit_any)) as fit:
        while not (now.cursor.finished or now.error or until(now)):
            now = fit.advance(now, fit.read(now, lambda: False), admit_any)
    return replace(now, cursor=Cursor(**json.loads(json.dumps(asdict(now.cursor)))))


def with_restarts(source, now):
    while not (now.cursor.finished or now.error):
        now = run(source, now, lambda later, before=now.cursor: later.cursor != before)
    return now


def summary(now):
    model = now.model
    counts = (now.cursor.rows_read, model.rows, model.rows_read, model.report.dropped_by_column)
    return str(now.error), counts, model.schema, model.ended


def check_messy(folder, tiny, seed):
    read = write_messy(folder, seed)
    spec = parse_spec(TABLE | SPECS[seed % len(SPECS)] | {"read": read})
    tiny([64, 100, 171, 300][seed % 4], 1 + seed % 3)
    source, start = opened(folder, spec), Progress(Model(spec))
    expected = run(Opened(InOrder(source.source)), start)
    found = (run if seed % 5 else with_restarts)(source, start)
    assert summary(found) == summary(expected), seed
    x, reference = found.model.solution.x, expected.model.solution.x
    if expected.model.order_free:
        np.testing.assert_allclose(x, reference, 1e-7, 1e-9, err_msg=str(seed))
    else:
        np.testing.assert_array_equal(x, reference, str(seed))
    if (trace := expected.model.solution.trace) is not None:
        assert found.model.solution.trace == pytest.approx(trace, rel=1e-6, abs=1e-12), seed


@pytest.mark.slow
def test_messy_files_give_the_rows_and_errors_of_one_reader(tmp_path, tiny, replans):
    for seed in range(14):
        check_messy(tmp_path / str(seed), tiny, seed)
    assert set(replans) == {True, False}


@pytest.mark.slow
def test_many_more_messy_files_do(tmp_path, tiny):
    for seed in range(14, 300):
        check_messy(tmp_path / str(seed), tiny, seed)


def test_a_line_break_in_every_record_wastes_no_task(tmp_path, replans):
    (file := tmp_path / "t.csv").write_text(plain_text(note='"1,2,3,a\n4,5,6,""b""\n7,8,9,c"'))
    model = run(opened(file, spec := plain_spec()), Progress(Model(spec))).model
    assert (model.rows, replans) == (600, [])
    assert relative_error(model.solution.x[:, 0], lstsq(A, b)) < 1e-12


def test_an_error_names_its_true_line_and_the_rows_before_it_are_kept(tmp_path):
    lines = plain_text(note='"a\nb"').split("\n")
    lines[1001] = '4O,1,1,"a'
    (file := tmp_path / "t.csv").write_bytes("\r\n".join(lines).encode())
    now = run(opened(file, spec := plain_spec()), Progress(Model(spec)))
    assert 'column "u", line 1,002: "4O"' in str(now.error)
    assert 500 - 2000 // 60 <= (rows := now.cursor.rows_read) == now.model.rows <= 500
    assert relative_error(now.model.solution.x[:, 0], lstsq(A[:rows], b[:rows])) < 1e-12


@pytest.mark.slow
@pytest.mark.parametrize("stop", [{}, {"max_rows": 450}], ids=str)
def test_summing_passes_over_a_folder_see_the_rows_that_were_learned(tmp_path, stop):
    labels, rows = 1.0 * (b + 3 * b[::-1] > 0), stop.get("max_rows", 600)
    for i in range(3):
        data = plain_text(A[200 * i :][:200], labels[200 * i :][:200]).encode()
        (tmp_path / f"{i}.csv").write_bytes(gzip.compress(data) if i % 2 else data)
    found = rowfit.fit(tmp_path, **PLAIN, exclude=["note"], loss="logistic", stop=stop).estimate()
    score = A[:rows].T @ (labels[:rows] - 1 / (1 + np.exp(-A[:rows] @ found.coefficients)))
    assert (found.rows, abs(score).max() < 1e-4) == (rows, True)


@pytest.mark.parametrize("least", [1, 1 << 30], ids=["split", "in order"])
def test_a_resumed_fit_does_not_read_what_it_has_learned(tmp_path, monkeypatch, least):
    monkeypatch.setattr(text_source, "_LEAST_SPLIT_BYTES", least)
    (file := tmp_path / "t.csv").write_text(content := plain_text())
    spec = plain_spec()
    now = run(opened(file, spec), Progress(Model(spec)), lambda now: now.cursor.rows_read > 200)
    assert now.cursor.rows_read < 600
    file.write_text(content[:3000] + '"' * 3001 + content[6001:])
    model = run(opened(file, spec), now).model
    assert (model.rows, relative_error(model.solution.x[:, 0], lstsq(A, b)) < 1e-12) == (600, True)


def test_a_position_that_no_longer_fits_is_found_again_by_its_rows_or_refused(tmp_path):
    (file := tmp_path / "t.csv").write_text(content := plain_text())
    spec = plain_spec()
    now = run(opened(file, spec), Progress(Model(spec)), lambda now: now.cursor.rows_read > 200)
    counted = replace(now, cursor=replace(now.cursor, position=9))
    assert run(opened(file, spec), counted).model.rows == 600
    file.write_text(content.replace("note", "not"))
    model = run(opened(file, spec), now).model
    assert (model.rows, relative_error(model.solution.x[:, 0], lstsq(A, b)) < 1e-12) == (600, True)
    file.write_text(content.replace(",n\n", "," + "n" * 300 + "\n", 1))
    assert "not where they were" in str(run(opened(file, spec), now).error)


@pytest.mark.slow
def test_a_small_file_loads_neither_dask_nor_numba(tmp_path):
    (file := tmp_path / "t.csv").write_text(plain_text(*problem(50_000, 2)))
    script = (
        "import os, sys, rowfit; os.cpu_count = lambda: 2; "
        f"rowfit.fit({str(file)!r}, target='y'); print({{'dask', 'numba'}} & set(sys.modules))"
    )
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "set()\n"


@pytest.mark.slow
def test_two_workers_share_a_file_and_each_row_counts_once_when_one_is_lost(tmp_path, replans):
    rows, targets = problem(12_000, 2)
    (file := tmp_path / "t.csv").write_text(plain_text(rows, targets, '"a\nb"'))
    spec = plain_spec(covariance="hc1")
    with Cluster(tmp_path) as dask:
        dask.scheduler()
        workers = [dask.worker(), dask.worker()]
        scanned = []

        def lose_a_worker(now):
            if now.cursor.rows_read > 4000 and not scanned:
                with Client(dask.address, set_as_default=False) as client:
                    name = "rowfit.storage.formats.delimited.scanner"
                    scanned.extend(client.run(lambda: name in sys.modules).values())
                dask.kill(workers[0])

        with cluster.Cluster(dask.address, 60) as runner:
            wait_for(lambda: runner.threads == 2)
            with Client(dask.address, set_as_default=False) as client:
                # A file's last block takes in a share of the next, so both sides need one size.
                client.run(partial(setattr, text, "BLOCK_BYTES", text.BLOCK_BYTES))
            model = fit_source(Model(spec), opened(file, spec), runner, admit_any, lose_a_worker)
        remote = rowfit.fit(file, **PLAIN, exclude=["note"], scheduler=dask.address).estimate()
    assert (scanned, replans, model.rows, remote.rows) == ([True, True], [], 12_000, 12_000)
    assert relative_error(model.solution.x[:, 0], lstsq(rows, targets)) < 1e-12
    bread = np.linalg.pinv(rows) * (targets - rows @ lstsq(rows, targets))
    assert model.solution.trace == pytest.approx((bread**2).sum() * 12_000 / 11_998, rel=1e-9)


@pytest.mark.slow
def test_workers_give_the_answer_of_threads_for_messy_folders(tmp_path, tiny):
    def outcome(folder, **options):
        try:
            return rowfit.fit(folder, **options).estimate().coefficients.tolist()
        except rowfit.DataError as error:
            return str(error)

    tiny(300, 2)
    with Cluster(tmp_path) as dask:
        dask.scheduler()
        dask.worker()
        for seed in range(21):
            read = write_messy(folder := tmp_path / str(seed), seed)
            spec = TABLE | SPECS[seed % len(SPECS)] | {"read": read}
            remote = outcome(folder, scheduler=dask.address, **spec)
            assert remote == pytest.approx(outcome(folder, **spec)), seed


def test_a_file_that_tasks_cannot_read_is_read_by_the_driver(tmp_path, monkeypatch, replans):
    def absent(*_):
        raise rowfit.SourceError("not mounted")

    monkeypatch.setattr(text_ranges, "guess_bookmark", absent)
    (file := tmp_path / "t.csv").write_text(plain_text())
    model = run(opened(file, spec := plain_spec()), Progress(Model(spec))).model
    assert (model.rows, replans) == (600, [False])


@pytest.mark.slow
def test_a_job_over_a_large_file_goes_on_after_a_kill(tmp_path):
    rows, targets = problem(50_000, 2)
    header, _, body = plain_text(rows, targets, '"a\nb"').partition("\n")
    with Server(tmp_path) as server:
        with (server.sources / "t.csv").open("w") as file:
            file.writelines([header, "\n", *[body] * 100])
        model = server.create("m", **PLAIN, exclude=["note"])
        job = server.start_job(model, "t.csv")
        wait_for(lambda: server.job(job)["rows_read"] > 100_000, pause=0.005)
        server.restart()
        assert 100_000 < server.job(job)["rows_read"] < 5_000_000
        assert server.finish(job)["rows_total"] == server.estimate(model)["rows"] == 5_000_000
        assert relative_error(server.estimate(model)["coefficients"], lstsq(rows, targets)) < 1e-11
