"""A server opens the data folder of a killed release, and goes on from where that one was.

The tests share a server for each release. Each changes only its own model, so they may run in
any order.
"""

import contextlib
import shutil
import sys

import numpy as np
import pytest
from compatibility import cases, second_cases
from compatibility.cases import FIRST, JOBS, JOURNALS, LATER, REST
from compatibility.references import assert_includes, assert_least_squares, design, frame_of, logit
from compatibility.second_cases import GROWING, GROWING_SPECS, NEW_JOURNALS
from compatibility.stored import RELEASES, SECOND_RELEASE, fixture, model_file, released

import rowfit
from support.server import Server, wait_for

JSON = {"Content-Type": "application/json"}


@pytest.fixture(scope="module", params=RELEASES)
def restored(request, tmp_path_factory):
    """The server, with its `release` and what that release gave as `expected`."""
    server = Server(tmp_path_factory.mktemp("restored"), key_seconds=1e12)
    server.release, server.expected = request.param, released(request.param, "data-folder")
    server.data.mkdir()
    shutil.copy(fixture(server.release, "rowfit.db"), server.data)
    cases.write_sources(server.sources)
    second_cases.write_growing(server.sources, stage=2)
    with contextlib.ExitStack() as stack:
        with contextlib.chdir(server.sources):  # for cases.UNMOVED_CSV
            stack.enter_context(server)
        yield server


@pytest.fixture(scope="module")
def client(restored):
    with rowfit.Client(restored.url) as connected:
        yield connected


def replay(server, path, content, key, headers=JSON):
    answer = server.http.post(path, content=content, headers=headers | {"Idempotency-Key": key})
    assert answer.headers.get("idempotent-replayed") == "true", answer.text
    return answer.json()


def job_path(server, name):
    return f"/v1/jobs/{server.expected['jobs'][name]['answer']['id']}"


def assert_ends_as_released(server, client, name):
    """The job ends where the release ended it, and its model has the right answer."""
    assert_includes(server.finish(job_path(server, name)), server.expected["jobs"][name]["ended"])
    estimate, (spec, source, _) = client.model(f"job-{name}").estimate(), JOBS[name]
    expected = dict(server.expected["jobs"][name]["estimate"])
    if name == "stop-rule":  # 73283b5 made its segments in the order of reading, which was wrong
        expected = {field: value for field, value in expected.items() if "checked" not in field}
    assert_includes(estimate.to_dict(), expected, rel=1e-6)
    if source.endswith(".csv"):
        frame = cases.source_rows(source)
        A, b = design(estimate.names, frame), frame["y"]
    else:
        A, b = cases.source_rows(source)
        A = np.column_stack([np.ones(len(A)), A]) if spec.get("intercept") else A
    if spec.get("loss") == "logistic":
        np.testing.assert_allclose(estimate.coefficients, logit(A, b).params, rtol=1e-6)
    elif "solver" in spec:
        unbroken = rowfit.fit(server.sources / source, **spec).estimate()
        np.testing.assert_allclose(estimate.coefficients, unbroken.coefficients, rtol=1e-9)
    elif "stop" in spec:
        assert estimate.converged
        assert server.expected["jobs"][name]["stored"]["rows_read"] < estimate.rows < len(A)
        error = estimate.coefficients - np.linalg.lstsq(A, b)[0]
        assert error @ error < 4 * spec["stop"]["trace"]
    else:
        assert estimate.rows == len(A)
        np.testing.assert_allclose(estimate.coefficients, np.linalg.lstsq(A, b)[0], rtol=1e-8)


def test_every_model_and_job_is_listed(restored, client):
    expected, followers = restored.expected, restored.expected.get("followers", {})
    names = [f"journal-{name}" for name in expected["journals"]] + [f"job-{name}" for name in JOBS]
    names += [f"follower-{name}" for name in followers] + list(expected.keys() & {"versions"})
    assert {model["name"] for model in client.models()} == {*names, "empty", "merged"}
    paths = {f"/v1/jobs/{job['id']}" for job in client.jobs()}
    jobs = [job_path(restored, name) for name in JOBS]
    assert paths == {*jobs, *followers.values(), expected["orphan"]}


@pytest.mark.parametrize("name", JOURNALS)
def test_a_journal_tail_counts_once_and_its_model_goes_on(restored, client, name):
    case, model = JOURNALS[name], client.model(f"journal-{name}")
    path = f"/v1/models/journal-{name}/rows"
    for key, request in restored.expected["journals"][name]["keys"].items():
        assert_includes(replay(restored, path, request["body"], key), request["answer"])
    assert_includes(cases.observed(model, case), restored.expected["journals"][name]["stored"])

    restored.http.post(path, content=cases.body(case, LATER, REST), headers=JSON).raise_for_status()
    frames = [frame_of(case, FIRST), frame_of(case, LATER)]
    if case.exact:
        assert_least_squares(model.estimate(), case.spec, frames)
    else:
        unbroken = rowfit.Model(**case.spec).update(frames[0]).update(frames[1]).estimate()
        np.testing.assert_allclose(model.estimate().coefficients, unbroken.coefficients, rtol=1e-9)


def test_an_old_key_refuses_another_body(restored):
    answer = restored.http.post(
        "/v1/models/journal-dense/rows",
        json={"A": [[1, 2, 3, 4]], "b": [5]},
        headers={"Idempotency-Key": "tail-0"},
    )
    assert answer.status_code == 422
    assert "Idempotency-Key" in answer.json()["detail"]


def test_the_key_of_a_merge_replays(restored, client):
    binary, case = {"Content-Type": "application/octet-stream"}, cases.MODELS["matrix"]
    answer = replay(
        restored, "/v1/models/merged/merge", model_file(restored.release, "matrix"), "merge", binary
    )
    assert_includes(answer, restored.expected["merge"])
    assert_least_squares(client.model("merged").estimate(), case.spec, [frame_of(case, FIRST)])


def test_the_key_of_a_job_replays(restored):
    job = restored.expected["jobs"]["zarr"]
    assert_includes(replay(restored, "/v1/models/job-zarr/jobs", job["body"], "job"), job["answer"])


def test_an_empty_model_is_found_by_its_spec_and_learns(client):
    model, frame = client.create("empty", **cases.Y), cases.table(50, FIRST)
    model.update(frame)
    assert_least_squares(model.estimate(), cases.Y, [frame])


@pytest.mark.parametrize("name", ["zarr", "stop-rule", "logistic", "bfgs", "epochs", "unstarted"])
def test_an_unfinished_zarr_job_ends_by_itself(restored, client, name):
    assert_ends_as_released(restored, client, name)


@pytest.mark.skipif(sys.platform != "linux", reason="the job names its file through /proc")
def test_a_job_killed_partway_through_a_csv_file_ends_by_itself(restored, client):
    assert_ends_as_released(restored, client, "csv")


def test_a_job_that_had_succeeded_stays_so(restored, client):
    assert_ends_as_released(restored, client, "succeeded")


@pytest.mark.parametrize("name", ["failed", "cancelled"])
def test_a_stopped_job_waits_until_it_is_resumed(restored, client, name):
    assert_includes(
        restored.job(job_path(restored, name)), restored.expected["jobs"][name]["stored"]
    )
    assert restored.http.post(f"{job_path(restored, name)}/resume").status_code == 202
    assert_ends_as_released(restored, client, name)


def test_a_job_whose_file_has_moved_resumes_only_if_changes_are_accepted(restored, client):
    path = job_path(restored, "moved-csv")
    assert_includes(restored.job(path), restored.expected["jobs"]["moved-csv"]["stored"])
    assert restored.http.post(f"{path}/resume").status_code == 409
    assert restored.http.post(f"{path}/resume?accept_changes=true").status_code == 202
    assert_ends_as_released(restored, client, "moved-csv")


def test_a_job_whose_model_was_deleted_cannot_be_resumed(restored):
    assert restored.job(restored.expected["orphan"])["state"] == "cancelled"
    assert restored.http.post(f"{restored.expected['orphan']}/resume").status_code == 409


second_release_only = pytest.mark.parametrize("restored", [SECOND_RELEASE], indirect=True)


@second_release_only
@pytest.mark.parametrize("name", NEW_JOURNALS)
def test_a_journal_of_formula_rows_counts_once_and_its_model_goes_on(restored, client, name):
    case, model = NEW_JOURNALS[name], client.model(f"journal-{name}")
    path, expected = f"/v1/models/journal-{name}/rows", restored.expected["journals"][name]
    for key, request in expected["keys"].items():
        assert_includes(replay(restored, path, request["body"], key), request["answer"])
    assert_includes(cases.observed(model, case), expected["stored"])

    restored.http.post(path, content=cases.body(case, LATER, REST), headers=JSON).raise_for_status()
    unbroken = rowfit.Model(**case.spec).update(case.rows(FIRST, None))
    unbroken.update(case.rows(LATER, None))
    np.testing.assert_allclose(
        model.estimate().coefficients, unbroken.estimate().coefficients, rtol=1e-7
    )


@second_release_only
def test_versions_can_be_returned_to_and_an_undone_key_stays_undone(restored, client):
    model, expected = client.model("versions"), restored.expected["versions"]
    assert_includes(model.versions(), expected["versions"])
    path, undone, kept = "/v1/models/versions/rows", *expected["keys"].values()
    assert_includes(replay(restored, path, kept["body"], "batch-12"), kept["answer"])
    headers = JSON | {"Idempotency-Key": "batch-11"}
    assert restored.http.post(path, content=undone["body"], headers=headers).status_code == 409

    model.rollback(next(own["version"] for own in model.versions() if own["rows"] == 900))
    assert_least_squares(model.estimate(), cases.Y, [cases.table(1300, FIRST)[:900]])


@second_release_only
@pytest.mark.skipif(sys.platform != "linux", reason="the job names its source through /proc")
@pytest.mark.parametrize("name", GROWING)
def test_a_follower_learns_only_what_came_after_the_kill(restored, client, name):
    model, rows = client.model(f"follower-{name}"), second_cases.growing_rows(stage=2)
    wait_for(lambda: model.estimate().rows > 300)
    restored.http.delete(restored.expected["followers"][name]).raise_for_status()
    if name == "zarr":
        rows = rows[["u", "v", "y"]].astype("float32").set_axis(["x0", "x1", "b0"], axis=1)
    assert_least_squares(model.estimate(), GROWING_SPECS[name], [rows])
    assert not [text for text in model.estimate().warnings if "standard errors" not in text]
