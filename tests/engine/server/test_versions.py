"""Versions, rollback, import and unfinished uploads, on a real server."""

import subprocess

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import rowfit
from rowfit.engine.server.versions import Version, Versions, is_undone
from support.command import COMMAND, run
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for
from support.tables import houses

A, b = problem(6000)


def versions(server, model):
    return server.http.get(f"{model}/versions").raise_for_status().json()["versions"]


def roll_back(server, model, version):
    return server.http.post(f"{model}/rollback", json={"version": version})


def assert_has(server, model, rows):
    found = server.estimate(model)
    assert found["rows"] == len(b[rows])
    assert relative_error(found["coefficients"], lstsq(A[rows], b[rows])) < 1e-11


@pytest.mark.slow
def test_every_listed_version_is_the_model_of_its_time(server, create):
    model, sent = create(), 0
    for size in [40, *[3] * 70, 2000, 5, 5]:
        server.post(model, A[sent : sent + size], b[sent : sent + size]).raise_for_status()
        sent += size
    listed = versions(server, model)
    assert [v["version"] for v in listed[:8]] == list(range(74, 66, -1))
    assert (len(listed), listed[0]["rows"], listed[-1]["rows"]) == (20, sent, 0)
    assert [v["time"] for v in listed] == sorted((v["time"] for v in listed), reverse=True)
    for version in [listed[1], listed[4], listed[-2]]:
        assert roll_back(server, model, version["version"]).json()["rows"] == version["rows"]
        assert_has(server, model, slice(version["rows"]))
    assert "those kept are 0, " in roll_back(server, model, 999).json()["detail"]


def test_a_poisoned_batch_is_named_and_undone_and_so_is_the_undoing(server, create):
    model, key = create(), {"Idempotency-Key": "poison"}
    server.post(model, A[:1000], b[:1000], **{"Idempotency-Key": "good"})
    warning = server.post(model, A[1000:1010], b[1000:1010] * 1000, **key).json()["warning"]
    assert warning.endswith("roll back to version 1.")
    for start in range(1010, 1400, 10):
        assert "warning" not in server.post(model, A[start:][:10], b[start:][:10]).json()
    assert warning in (poisoned := server.estimate(model))["warnings"]
    assert {v["version"]: v["before"] for v in versions(server, model)}[1] == "unusual batch"

    roll_back(server, model, 1).raise_for_status()
    assert_has(server, model, slice(1000))
    assert server.estimate(model)["warnings"] == []
    retried = server.post(model, A[1000:1010], b[1000:1010] * 1000, **key)
    assert (retried.status_code, "undone by a rollback" in retried.text) == (409, True)
    assert server.post(model, A[:1000], b[:1000], **{"Idempotency-Key": "good"}).is_success

    (undone,) = (v for v in versions(server, model) if v["before"] == "rollback")
    roll_back(server, model, undone["version"]).raise_for_status()
    assert server.estimate(model) == poisoned
    retried = server.post(model, A[1000:1010], b[1000:1010] * 1000, **key)
    assert retried.headers["idempotent-replayed"] == "true"


@pytest.mark.slow
def test_a_rollback_takes_back_what_a_job_read(server, create, tmp_path):
    model, path = create(), write_store(server.sources / tmp_path.name, A[100:], b[100:])
    server.post(model, A[:100], b[:100])
    job = server.start_job(model, path)
    assert (server.finish(job)["state"], server.job(job)["undone"]) == ("succeeded", False)
    (before,) = (v for v in versions(server, model) if v["before"] == "job")
    roll_back(server, model, before["version"]).raise_for_status()
    assert (before["rows"], server.job(job)["undone"]) == (100, True)
    for read in (5900, 0):
        assert server.finish(server.start_job(model, path, only_new=True))["rows_read"] == read
    assert_has(server, model, slice(None))
    server.finish(server.start_job(model, path))
    assert "count twice" in " ".join(server.estimate(model)["warnings"])


@pytest.mark.slow
def test_a_job_cannot_be_resumed_over_rows_that_were_undone(server, create, tmp_path):
    rows = houses(120_000).astype({"area": object})
    rows.loc[119_000, "area"] = "4O"
    rows.to_csv(path := server.sources / f"{tmp_path.name}.csv", index=False)
    job = server.start_job(model := create(target="price"), path)
    assert (server.finish(job)["state"], server.job(job)["rows_read"] > 0) == ("failed", True)
    roll_back(server, model, 0).raise_for_status()
    assert "rolled back past rows of this job" in server.http.post(f"{job}/resume").text


@given(st.lists(st.one_of(st.none(), st.floats(0, 1)), max_size=25))
def test_what_is_undone_is_what_a_list_of_ancestors_says(steps):
    ancestors, rollbacks = {0: {0}}, ()
    for number, share in enumerate(steps, 1):
        parent = number - 1 if share is None else int(share * (number - 1))
        rollbacks += () if share is None else ((number, parent),)
        ancestors[number] = ancestors[parent] | {number}
    assert {v for v in ancestors if not is_undone(v, rollbacks)} == ancestors[len(steps)]


def test_versions_stay_few_and_spread_over_a_long_life():
    kept = Versions((Version(0, 0, 0, 0, 1),))
    for number in range(1, 20_001):
        kept = kept.before("job") if number % 1000 == 500 else kept
        kept = kept.then(Version(number, number, 0, number, 1))
    ages = [20_001 - version.number for version in kept.kept[::-1]]
    assert (len(ages), ages[:8], ages[-1]) == (28, list(range(1, 9)), 20_001)
    assert max(np.divide(ages[1:], ages[:-1])) < 5
    assert [v.number for v in kept.kept if v.before] == list(range(12_499, 20_000, 1000))


@pytest.mark.slow
def test_versions_outlive_a_crash_and_give_way_to_the_state_limit(tmp_path):
    wide = problem(4000, 100)
    with Server(tmp_path, max_state_bytes=3_000_000) as server:
        model = server.create("m")
        for start in range(0, 4000, 200):
            server.post(model, *(part[start : start + 200] for part in wide)).raise_for_status()
        listed = versions(server, model)
        assert 3 < len(listed) < 16
        assert versions(server.restart(), model) == listed
        roll_back(server, model, listed[1]["version"]).raise_for_status()
        expected = lstsq(*(part[:3800] for part in wide))
        assert relative_error(server.restart().estimate(model)["coefficients"], expected) < 1e-11
        server.post(server.create("large"), *problem(700, 600)).raise_for_status()
        assert len(versions(server, model)) < len(listed) / 2
        stored = server.sql("SELECT count(*) FROM snapshots WHERE model = 'm'")[0][0]
        assert stored <= len(versions(server, model))


@pytest.mark.slow
@pytest.mark.parametrize(
    "spec", [{"loss": "logistic"}, {"forgetting": 0.99}, {"solver": "slbfgs"}], ids=str
)
def test_any_model_is_imported_and_goes_on_learning(server, tmp_path, spec):
    y = 1.0 * (b + 3 * b[::-1] > 0) if "loss" in spec else b
    (local := rowfit.fit((A[:5000], y[:5000]), **spec)).save(tmp_path / "m.rowfit")
    with rowfit.Client(server.url) as client:
        remote = client.import_model(tmp_path.name, tmp_path / "m.rowfit")
        assert remote.estimate().to_dict() == local.estimate().to_dict()
        remote.update(A[5000:], y[5000:])
        np.testing.assert_allclose(remote.predict(A), local.update(A[5000:], y[5000:]).predict(A))
        remote.rollback(remote.versions()[-1]["version"])
        assert remote.estimate().rows == 5000
        with pytest.raises(rowfit.ConflictError, match="exists"):
            client.import_model(tmp_path.name, local)


@pytest.mark.slow
def test_an_upload_that_failed_is_marked_and_goes_on_after_a_repair(server, tmp_path):
    rows = houses(120_000)
    broken = rows.astype({"area": object})
    broken.loc[119_000, "area"] = "4O"
    broken.to_csv(path := tmp_path / "rows.csv", index=False)
    with rowfit.Client(server.url) as client:
        with pytest.raises(rowfit.DataError, match="already in the model"):
            (remote := client.create(tmp_path.name, target="price")).update(path)
        assert 'upload of "rows.csv" is unfinished' in remote.estimate().warnings[0]
        rows.drop(index=5).to_csv(path, index=False)
        with pytest.raises(rowfit.ConflictError, match="differs further on"):
            remote.update(path)
        rows.to_csv(path, index=False)
        remote.update(path)
        found, expected = remote.estimate(), rowfit.fit(rows, target="price").estimate()
    assert (found.rows, found.warnings) == (120_000, [])
    assert relative_error(found.coefficients, expected.coefficients) < 1e-11


@pytest.mark.slow
def test_a_push_that_is_killed_goes_on_with_the_same_command(server, tmp_path):
    text, model = houses(3000).to_csv(index=False), f"/v1/models/{tmp_path.name}"
    command = f"push - {server.url}{model} --target price"
    with subprocess.Popen([*COMMAND, *command.split()], stdin=subprocess.PIPE) as first:
        first.stdin.write(text[:30_000].encode())
        first.stdin.flush()
        wait_for(lambda: server.http.get(model).json().get("rows"))
        first.kill()
    assert "is unfinished" in server.estimate(model)["warnings"][0]
    run(command, input=text)
    found, expected = server.estimate(model), rowfit.fit(houses(3000), target="price").estimate()
    assert (found["rows"], found["warnings"]) == (3000, [])
    assert relative_error(found["coefficients"], expected.coefficients) < 1e-11
