import json
import signal

import numpy as np
import pytest

import rowfit
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for

A, b = problem(6000)
# One row per step makes a job over a small store last for seconds; the stop rule, which never
# holds, makes its tasks small.
SLOW = {"solver": {"name": "sqn", "batch_size": 1, "lambda2": 1e-3}, "stop": {"trace": 1e-30}}


@pytest.fixture(scope="module")
def long(tmp_path_factory):
    store = write_store(tmp_path_factory.mktemp("long") / "s.zarr", *problem(24_000), 200)
    return store, rowfit.fit(store, **SLOW).estimate()


@pytest.fixture
def own(tmp_path, long):
    with Server(tmp_path, "--source-root", long[0]) as server:
        yield server


def under_way(server, job, beyond=0):
    wait_for(lambda: server.job(job)["rows_read"] > beyond, pause=0.005)


def assert_unbroken(found, long):
    assert found["rows"] == 24_000
    assert relative_error(found["coefficients"], long[1].coefficients) < 1e-12


def test_a_job_reports_its_progress_and_adds_to_posted_rows(server, create):
    model = create()
    server.post(model, A[:100], b[:100])
    write_store(server.sources / "plain.zarr", A[100:], b[100:])
    job = server.finish(server.start_job(model, "plain.zarr"))
    assert (job["state"], job["rows_read"], job["rows_total"]) == ("succeeded", 5900, 5900)
    assert server.http.get("/v1/jobs", params={"model": job["model"]}).json()["jobs"] == [job]
    assert relative_error(server.estimate(model)["coefficients"], lstsq(A, b)) < 1e-12
    assert server.http.delete(f"/v1/jobs/{job['id']}").json()["state"] == "succeeded"
    assert server.http.post(f"/v1/jobs/{job['id']}/resume").status_code == 409


@pytest.mark.slow
def test_rows_posted_during_a_job_all_count(server, create):
    big, targets = problem(150_000)
    model = create(stop={"trace": 1e-30})
    job = server.start_job(model, write_store(server.sources / "big", big, targets, 200))
    posted = 0
    while server.job(job)["state"] != "succeeded" and posted < 6000:
        server.post(model, A[posted : posted + 10], b[posted : posted + 10])
        posted += 10
    server.finish(job)
    expected = lstsq(np.vstack([big, A[:posted]]), np.append(targets, b[:posted]))
    assert server.estimate(model)["rows"] == 150_000 + posted > 150_000
    assert relative_error(server.estimate(model)["coefficients"], expected) < 1e-12


@pytest.mark.slow
def test_a_replayed_submission_starts_no_second_job(server, create):
    model = create()
    request = {"json": {"source": str(write_store(server.sources / "once", A, b))}}
    answers = [
        server.http.post(f"{model}/jobs", **request, headers={"Idempotency-Key": "k"}) for _ in "12"
    ]
    assert (answers[1].status_code, answers[1].json()) == (202, answers[0].json())
    server.finish(answers[1].headers["location"])
    assert server.estimate(model)["rows"] == 6000


def test_a_source_that_cannot_work_is_refused_at_once(server, create):
    write_store(server.sources / "uneven", A, b[1:])
    for source, message in (("uneven", "6,000 rows but"), ("nothing", "does not exist")):
        refused = server.http.post(f"{create()}/jobs", json={"source": source})
        assert (refused.status_code, message in refused.json()["detail"]) == (422, True)


@pytest.mark.slow
def test_a_failed_job_keeps_the_rows_before_its_cursor_and_resumes_after_repair(server, create):
    model, store = create(stop={"trace": 1e-30}), write_store(server.sources / "hurt", A, b)
    chunk = (store / "A/c/7/0").read_bytes()
    (store / "A/c/7/0").write_bytes(b"junk")
    job = server.finish(path := server.start_job(model, store))
    assert (job["state"], "chunk c/7/0" in job["error"]) == ("failed", True)
    assert 0 < job["rows_read"] == server.estimate(model)["rows"] < 6000
    (store / "A/c/7/0").write_bytes(chunk)
    assert server.http.post(f"{path}/resume").status_code == 202
    assert server.finish(path)["state"] == "succeeded"
    assert server.estimate(model)["rows"] == 6000
    assert relative_error(server.estimate(model)["coefficients"], lstsq(A, b)) < 1e-12


@pytest.mark.slow
def test_a_text_file_resumes_after_its_typo_is_fixed(server, create):
    rows, targets = problem(200_000, 2)
    lines = ["u,v,y", *(",".join(map(repr, row)) for row in np.c_[rows, targets].tolist())]
    file, model = server.sources / "typo.csv", create(target="y", intercept=False)
    file.write_text("\n".join([*lines[:-1], "4O,1,1"]))
    job = server.finish(path := server.start_job(model, file))
    assert 'column "u", line 200,001: "4O"' in job["error"]
    assert job["rows_read"] > 0
    file.write_text("\n".join(lines))
    assert server.http.post(f"{path}/resume").status_code == 409
    server.http.post(f"{path}/resume", params={"accept_changes": True}).raise_for_status()
    assert server.finish(path)["rows_total"] == server.estimate(model)["rows"] == 200_000
    assert relative_error(server.estimate(model)["coefficients"], lstsq(rows, targets)) < 1e-12


@pytest.mark.slow
def test_a_cancelled_job_stops_at_once_and_can_go_on(own, long):
    under_way(own, job := own.start_job(model := own.create("m", **SLOW), long[0]))
    queued = own.start_job(model, long[0])
    assert own.http.delete(queued).json()["rows_read"] == 0
    cancelled = own.http.delete(job).json()
    assert cancelled["state"] == "cancelled"
    own.restart()
    assert own.job(job) == cancelled
    assert own.estimate(model)["rows"] == cancelled["rows_read"] < 24_000
    own.http.post(f"{job}/resume").raise_for_status()
    assert own.finish(job)["state"] == "succeeded"
    assert_unbroken(own.estimate(model), long)


@pytest.mark.slow
def test_a_job_goes_on_by_itself_after_a_kill_and_after_a_drain(own, long):
    under_way(own, job := own.start_job(model := own.create("m", **SLOW), long[0]))
    own.restart()
    under_way(own, job, own.job(job)["rows_read"])
    assert own.job(job)["state"] == "running"
    own.process.send_signal(signal.SIGTERM)
    assert own.process.wait() == 0
    assert own.start().finish(job)["state"] == "succeeded"
    assert_unbroken(own.estimate(model), long)


@pytest.mark.slow
def test_a_job_notices_that_its_source_changed_while_the_server_was_down(own):
    store = write_store(own.sources / "s", *problem(24_000), 200)
    under_way(own, job := own.start_job(own.create("m", **SLOW), store))
    own.kill()
    document = store / "b/zarr.json"
    document.write_text(json.dumps(json.loads(document.read_text()) | {"fill_value": 7}))
    assert "has changed" in own.start().finish(job)["error"]


@pytest.mark.slow
def test_deleting_a_model_ends_its_jobs_and_spares_a_namesake(own, long):
    under_way(own, job := own.start_job(model := own.create("m", **SLOW), long[0]))
    own.http.delete(model)
    own.create("m", **SLOW)
    assert own.job(job)["state"] == "cancelled"
    assert own.http.post(f"{job}/resume").status_code == 409
    assert own.estimate(model)["rows"] == 0
