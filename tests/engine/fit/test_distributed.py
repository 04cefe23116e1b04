import json
import pickle

import numpy as np
import pytest
import zarr

import rowfit
from rowfit.engine.fit import cluster as runner
from support.cluster import Cluster, free_port
from support.command import run
from support.panels import KINDS, assert_same, panel
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for
from support.tables import houses

pytestmark = pytest.mark.slow

A, b = problem(6000)


@pytest.fixture(scope="module")
def address(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("dask")) as cluster:
        cluster.scheduler()
        cluster.worker()
        yield cluster.address


@pytest.fixture
def traffic(monkeypatch):
    """Each group's number of tasks, and the bytes of each result that came back."""
    groups, results = [], runner._ClusterGroup.results

    def recorded(self, interrupted):
        found = results(self, interrupted)
        groups.append([len(pickle.dumps(done)) for done in found])
        return found

    monkeypatch.setattr(runner._ClusterGroup, "results", recorded)
    return groups


@pytest.mark.parametrize(
    "spec",
    [
        {"stop": {"trace": 1e-3}},
        {"solver": {"name": "sqn", "lambda2": 1e-4}},
        {"loss": "logistic"},
        {"covariance": "hc1"},
    ],
    ids=str,
)
def test_a_cluster_gives_the_answer_of_local_threads(address, traffic, tmp_path, spec):
    store = write_store(tmp_path / "s", A, 1.0 * (b + 3 * b[::-1] > 0) if "loss" in spec else b)
    remote, local = (
        rowfit.fit(store, scheduler=where, **spec).estimate() for where in (address, None)
    )
    assert traffic
    assert (remote.rows, remote.stop_reason) == (local.rows, local.stop_reason)
    for field in ("coefficients", "standard_errors"):
        assert relative_error(getattr(remote, field), getattr(local, field)) < 1e-10


@pytest.mark.parametrize("spec", KINDS.values(), ids=KINDS)
def test_a_cluster_fits_each_kind_of_model(address, traffic, tmp_path, spec):
    panel().sort_values("town").to_parquet(path := tmp_path / "p.parquet", row_group_size=200)
    remote = rowfit.fit(path, scheduler=address, **spec).estimate()
    assert traffic
    assert_same(remote, rowfit.fit(panel(), **spec).estimate(), 1e-6)


def test_the_command_line_fits_parquet_on_the_cluster(address, tmp_path):
    houses().sort_values("town").to_parquet(tmp_path / "t.parquet", row_group_size=50, index=False)
    found = json.loads(
        run(f"fit t.parquet --target price --json --scheduler {address}", cwd=tmp_path)
    )
    assert (
        relative_error(
            found["coefficients"], rowfit.fit(houses(), target="price").estimate().coefficients
        )
        < 1e-10
    )


def test_workers_send_back_a_factor_and_its_segments_whatever_the_number_of_rows(
    address, traffic, tmp_path
):
    for rows, columns in ((1000, 40), (50_000, 40), (1000, 160)):
        rowfit.fit(
            write_store(tmp_path / f"{rows}-{columns}", *problem(rows, columns), rows),
            scheduler=address,
        )
        factor = 8 * (columns + 1) * (columns + 3)
        segment = factor + 300 if columns <= 64 else 24 * (columns + 2)
        folds = 0 if columns <= 64 else 6 * (factor + 300)
        sample = 8 * min(rows * (columns + 1), 2**17)  # for the residuals
        assert factor < traffic.pop()[0] < factor + 32 * segment + folds + sample + 3000


def test_a_million_chunks_go_in_bounded_waves_and_stop_early(address, traffic, tmp_path):
    group = zarr.create_group(tmp_path / "s")
    group.create_array("A", shape=(10**10, 1), chunks=(10**4, 1), dtype="f8", fill_value=2)
    group.create_array("b", shape=(10**10,), chunks=(10**4,), dtype="f8", fill_value=3)
    found = rowfit.fit(tmp_path / "s", scheduler=address, stop={"trace": 1e-6}).estimate()
    assert (found.converged, found.coefficients[0]) == (True, pytest.approx(1.5))
    assert max(map(len, traffic)) <= 2
    assert sum(map(len, traffic)) < 20


def test_a_scheduler_that_never_answers_is_one_clear_error(monkeypatch, tmp_path):
    monkeypatch.setattr("rowfit.engine.tasks.local._PATIENCE_SECONDS", 1)
    with pytest.raises(rowfit.SourceError, match=r"gave up .* scheduler at tcp://127"):
        rowfit.fit(write_store(tmp_path / "s", A, b), scheduler=f"tcp://127.0.0.1:{free_port()}")


def test_a_job_outlives_a_worker_and_the_scheduler_while_rows_are_posted(tmp_path):
    rows, targets = problem(400_000)
    with Cluster(tmp_path) as cluster, Server(tmp_path, "--scheduler", cluster.address) as server:
        scheduler, workers = cluster.scheduler(), [cluster.worker(), cluster.worker()]
        model = server.create("m", stop={"trace": 1e-30})
        job = server.start_job(model, write_store(server.sources / "s", rows, targets, 400))

        def goes_on():
            read = server.job(job)["rows_read"]
            wait_for(lambda: server.job(job)["rows_read"] > read)

        goes_on()
        cluster.kill(workers[0])
        goes_on()
        cluster.kill(scheduler, workers[1])
        wait_for(lambda: "cannot be reached" in (server.job(job)["waiting"] or ""))
        assert server.http.get("/readyz").status_code == 503
        assert server.post(model, A, b).json()["accepted"] == 6000
        assert server.http.delete(job).json()["state"] == "cancelled"
        server.http.post(f"{job}/resume").raise_for_status()
        cluster.scheduler()
        wait_for(lambda: "no workers" in (server.job(job)["waiting"] or ""))
        cluster.worker()
        assert server.finish(job)["state"] == "succeeded"
        assert server.http.get("/readyz").status_code == 200
        found = server.estimate(model)
    assert found["rows"] == 406_000
    assert (
        relative_error(found["coefficients"], lstsq(np.vstack([rows, A]), np.append(targets, b)))
        < 1e-12
    )
