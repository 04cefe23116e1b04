"""Whatever the disk does, each answer is true, and a restart finds what was last served."""

import json
import shutil
import signal
import socket
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

import rowfit
from support.cluster import free_port
from support.disk import Syncs, fill, small_disk
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for

A, b = problem(2000, 12)
KEY = {"Idempotency-Key": "second"}
UNKNOWN = "urn:rowfit:OutcomeUnknownError"
SLOW = {"name": "sqn", "batch_size": 1, "lambda2": 1e-3}


@pytest.fixture
def syncs(tmp_path, monkeypatch):
    made = Syncs(tmp_path)
    monkeypatch.setenv("LD_PRELOAD", str(made.library))
    return made


@pytest.fixture
def own(tmp_path, syncs):
    with Server(tmp_path, drain_seconds=1) as server:
        server.post(server.create("m"), A[:1000], b[:1000])
        yield server


def errors_logged(server):
    lines = map(json.loads, server.log.read_text().splitlines())
    return [line["message"] for line in lines if line["level"] == "error"]


@pytest.mark.slow
def test_a_commit_whose_sync_fails_once_is_undone_for_good(own, syncs):
    syncs.fail_once.touch()
    refused = own.post("/v1/models/m", A[1000:], b[1000:])
    assert (refused.status_code, "nothing was changed" in refused.text) == (500, True)
    assert wait_for(lambda: errors_logged(own)) == [
        "POST '/v1/models/m/rows' 500 StorageError: cannot write to the data folder: "
        "disk I/O error; nothing was changed"
    ]
    assert own.restart().estimate("/v1/models/m")["rows"] == 1000


@pytest.mark.parametrize("restart", [False, True])
@pytest.mark.slow
def test_while_syncs_fail_the_outcome_is_unknown_and_the_key_settles_it(own, syncs, restart):
    model, other = "/v1/models/m", own.create("other")
    syncs.fail.touch()
    unknown = own.post(model, A[1000:], b[1000:], **KEY)
    assert (unknown.status_code, unknown.json()["type"]) == (503, UNKNOWN)
    assert "again with the same Idempotency-Key" in unknown.json()["detail"]
    assert "had no Idempotency-Key" in own.post(model, A[:1], b[:1]).json()["detail"]
    assert own.http.put("/v1/models/new").json()["type"] == UNKNOWN
    reads = [model, f"{model}/estimate", f"{model}/export", "/v1/models", "/v1/models/new"]
    assert [own.http.get(path).status_code for path in [*reads, "/readyz"]] == [503] * 6
    assert own.http.post(f"{model}/predict", json={"A": A[:1].tolist()}).status_code == 503
    assert 'model="m"' not in own.http.get("/metrics").text
    assert own.estimate(other)["rows"] == 0
    with rowfit.Client(own.url, retries=0) as client, pytest.raises(rowfit.OutcomeUnknownError):
        client.create("another")
    if restart:
        own.kill()
    syncs.fail.unlink()
    if restart:
        own.start()
    assert own.estimate(model)["rows"] in (1000, 2000)
    assert own.post(model, A[1000:], b[1000:], **KEY).json()["rows"] == 2000
    assert relative_error(own.restart().estimate(model)["coefficients"], lstsq(A, b)) < 1e-12


@pytest.mark.slow
def test_a_job_is_not_called_failed_while_a_restart_would_resume_it(own, syncs):
    model = own.create("slow", solver=SLOW, stop={"max_rows": 10**6})  # so, frequent checkpoints
    job = own.start_job(model, write_store(own.sources / "s", *problem(200_000), 1000))
    syncs.fail.touch()
    wait_for(lambda: any("disk I/O error" in line for line in errors_logged(own)))
    assert own.http.get(job).status_code == 503
    syncs.fail.unlink()
    ended = own.finish(job)
    assert (ended["state"], ended["rows_read"]) == ("failed", own.estimate(model)["rows"])
    assert own.restart().job(job) == ended


@pytest.mark.slow
def test_requests_that_outlast_the_drain_are_told_the_truth(own, syncs):
    model = "/v1/models/m"
    head = f"POST {model}/rows HTTP/1.1\r\nHost: localhost\r\nContent-Length: 99\r\n\r\n"
    with socket.create_connection(("127.0.0.1", own.port)) as upload, ThreadPoolExecutor() as pool:
        upload.sendall(head.encode())
        syncs.hang.touch()
        committing = pool.submit(own.post, model, A[1000:], b[1000:], **KEY)
        wait_for(syncs.hanging.exists)
        own.process.send_signal(signal.SIGTERM)
        unknown = committing.result()
        syncs.hang.unlink()
        with upload.makefile("rb") as stream:
            refusal = stream.read()
    assert (unknown.status_code, unknown.json()["type"]) == (503, UNKNOWN)
    assert "again with the same Idempotency-Key" in unknown.json()["detail"]
    assert (refusal[:12], b"nothing was changed" in refusal) == (b"HTTP/1.1 503", True)
    assert own.process.wait() == 0
    again = own.start().post(model, A[1000:], b[1000:], **KEY)
    assert (again.json()["rows"], again.headers["idempotent-replayed"]) == (2000, "true")


@pytest.mark.slow
@pytest.mark.parametrize("released", [False, True], ids=["new folder", "version 1 folder"])
def test_a_full_disk_shows_in_readiness_and_deleting_a_model_is_the_way_out(tmp_path, released):
    wide = np.random.default_rng(0).normal(size=(700, 600)), np.ones(700)
    with small_disk(tmp_path / "data", 24) as disk:
        if released:
            shutil.copy(Path(__file__).parents[1] / "fixtures/v1/rowfit.db", disk)
        with Server(tmp_path) as server:
            large, last, kept = map(server.create, ("large", "last", "kept"))
            for number in range(300):
                server.post(large, A[:0], b[:0], **{"Idempotency-Key": f"{number:0200}"})
            for model in (large, last):
                server.post(model, *wide).raise_for_status()
            fill(disk / "other")
            assert "disk is full" in server.http.get("/readyz").json()["detail"]
            fatter = server.post(kept, np.hstack([wide[0]] * 3), wide[1])
            assert (fatter.status_code, "nothing was changed" in fatter.text) == (500, True)
            if released:
                server.kill()
                fill(disk / "other")
                server.start()
            fill(disk / "other")
            assert server.http.get("/readyz").status_code == 503
            assert server.http.delete(large).status_code == 204
            assert shutil.disk_usage(disk).free > 8 * 600**2
            assert server.http.get("/readyz").status_code == 200
            assert server.post(kept, A, b).json()["rows"] == 2000
            server.restart()
            assert [server.estimate(model)["rows"] for model in (last, kept)] == [700, 2000]
            again = server.post(server.create("large"), A, b, **{"Idempotency-Key": f"{7:0200}"})
            assert again.json()["rows"] == 2000


@pytest.mark.slow
def test_a_delete_that_fails_leaves_the_models_jobs_running(tmp_path):
    with Server(tmp_path, "--scheduler", f"tcp://127.0.0.1:{free_port()}") as server:
        job = server.start_job(model := server.create("m"), write_store(server.sources / "s", A, b))
        refuse = "CREATE TRIGGER t BEFORE DELETE ON models BEGIN SELECT raise(FAIL, 'no'); END"
        server.sql(refuse)
        assert server.http.delete(model).status_code == 500
        assert server.job(job)["state"] in ("queued", "running")
        server.sql("DROP TRIGGER t")
        assert server.http.delete(model).status_code == 204
        assert server.job(job)["state"] == server.restart().job(job)["state"] == "cancelled"


@pytest.mark.slow
def test_a_state_beyond_sqlites_largest_blob_is_stored(tmp_path):
    solver = {"name": "slbfgs", "batch_size": 1, "update_every": 1, "memory": 12}
    with Server(tmp_path) as server:
        lines = (f"{i % 5} 1:{i % 3 + 1} {i + 2}:1 5000000:1\n" for i in range(16))
        (server.sources / "wide.svm").write_text("".join(lines))
        model = server.create("m", solver=solver)
        assert server.finish(server.start_job(model, "wide.svm"))["error"] is None
        assert (server.data / "rowfit.db").stat().st_size > 1e9
        row = {"data": [1, 1], "indices": [0, 4_999_999], "indptr": [0, 2], "shape": [1, 5_000_000]}

        def prediction():
            return server.http.post(f"{model}/predict", json={"A": row}).json()["predictions"]

        before = prediction()
        server.restart()
        assert prediction() == before != [0]
