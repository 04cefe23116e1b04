import os
import resource
import signal
import socket
import sqlite3
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing

import pytest

from rowfit import StorageError
from rowfit.storage.state import statements
from rowfit.storage.state.database import Database
from rowfit.storage.state.grouping import Grouper
from rowfit.storage.state.record import Record
from support.command import COMMAND, refused, run
from support.problems import lstsq, problem, relative_error
from support.server import NPY, Server, npy, wait_for

A, b = problem(2000, 12)


@pytest.fixture
def own(tmp_path):
    with Server(tmp_path) as server:
        yield server


def test_everything_answered_survives_a_kill(own):
    specs = [{}, {"solver": {"gamma2": "1/k"}}, {"solver": {"name": "sqn", "lambda2": 1e-4}}]
    models = [own.create(f"m{i}", **spec) for i, spec in enumerate(specs)]
    for model in models:
        for start, stop in ((0, 1), (1, 1500), (1500, 1502), (1502, 1503)):
            own.post(model, A[start:stop], b[start:stop])
    models.append(table := own.create("table", target="y"))
    for records in ([{"t": "b", "y": 1}], [{"t": None, "y": 5}], [{"t": "a", "y": 2}]):
        own.http.post(f"{table}/rows", json={"records": records}).raise_for_status()
    own.http.delete(own.create("gone"))
    paths = ["/v1/models", *(f"{m}/{what}" for m in models for what in ("estimate", "metrics"))]
    before = [own.http.get(path).json() for path in paths]
    assert own.sql("SELECT count(*) FROM journal")[0][0] >= 6
    own.restart()
    assert [own.http.get(path).json() for path in paths] == before


@pytest.mark.slow
def test_a_key_gives_the_first_answer_for_ever_after_and_only_for_its_own_body(own):
    model, key = own.create("m"), {"Idempotency-Key": "first"}
    assert own.post(model, A[:9] * float("inf"), b[:9], **key).status_code == 422
    first = own.post(model, A[:50], b[:50], **key)
    own.post(model, A[50:60], b[50:60])
    own.restart()
    again = own.post(model, A[:50], b[:50], **key)
    assert (again.json(), again.headers["idempotent-replayed"]) == (first.json(), "true")
    assert own.post(model, A[:51], b[:51], **key).status_code == 422
    assert own.estimate(model)["rows"] == 60


def test_replays_in_flight_together_count_once(server, create):
    model, start = create(), threading.Barrier(8)

    def send(_):
        with server.client(headers=NPY | {"Idempotency-Key": "same"}) as http:
            start.wait()
            return http.post(f"{model}/rows", content=npy(A, b)).json()["rows"]

    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(send, range(8))) == [2000] * 8
    assert server.estimate(model)["rows"] == 2000


@pytest.mark.slow
def test_keys_expire_and_leave_the_disk(tmp_path):
    with Server(tmp_path, key_seconds=0.2) as server:
        model = server.create("m")
        server.post(model, A[:5], b[:5], **{"Idempotency-Key": "old"})
        time.sleep(0.3)
        server.post(model, A[:5], b[:5], **{"Idempotency-Key": "new"})
        assert server.sql("SELECT key FROM keys") == [("new",)]


@pytest.mark.slow
def test_the_stored_size_does_not_grow_with_the_rows(own):
    model, sizes = own.create("m"), []
    for _ in range(8):
        for i in range(260):
            own.post(model, A[: 500 if i == 100 else 1], b[: 500 if i == 100 else 1])
        sizes.append(own.sql("PRAGMA page_count")[0][0])
        versions = own.http.get(f"{model}/versions").json()["versions"]
        assert own.sql("SELECT count(*) FROM snapshots")[0][0] <= len(versions)
        assert sum(version["before"] is None for version in versions) <= 20
        assert len(versions) <= 24  # the large batch is unusual after a run of one row
        assert own.sql("SELECT count(*) FROM journal")[0][0] <= 64 * 14
    assert sizes[7] <= 1.25 * sizes[3]  # by then, the sparse versions have all been filled


@pytest.mark.slow
def test_a_failed_write_changes_nothing_and_the_server_recovers(own):
    model, key = own.create("m"), {"Idempotency-Key": "k"}
    own.post(model, A[:1000], b[:1000])
    before, unlimited = own.estimate(model), resource.RLIM_INFINITY
    resource.prlimit(own.process.pid, resource.RLIMIT_FSIZE, (1000, unlimited))
    for answer in (
        own.post(model, A[1000:], b[1000:], **key),
        own.post(model, A[:1], b[:1]),
        own.http.put("/v1/models/other"),
        own.http.delete(model),
    ):
        assert answer.status_code == 500
        assert "nothing was changed" in answer.json()["detail"]
    assert own.estimate(model) == before
    assert own.http.get("/readyz").status_code == 503
    resource.prlimit(own.process.pid, resource.RLIMIT_FSIZE, (unlimited, unlimited))
    wait_for(lambda: own.http.get("/readyz").is_success)
    assert own.post(model, A[1000:], b[1000:], **key).json()["rows"] == 2000
    assert relative_error(own.restart().estimate(model)["coefficients"], lstsq(A, b)) < 1e-12


@pytest.mark.slow
def test_damaged_records_are_named_and_the_other_models_still_load(own):
    for name in ("snapshot", "journal", "gap", "tail", "whole"):
        model = own.create(name)
        for rows in (2000, 1, 1):
            own.post(model, A[:rows], b[:rows])
    own.kill()
    for table, where in (
        ("snapshots", "model = 'snapshot' AND position = 1"),
        ("journal", "model = 'journal'"),
    ):
        rowid, record = own.sql(f"SELECT rowid, record FROM {table} WHERE {where}")[0]
        flipped = record[:-9] + bytes([record[-9] ^ 1]) + record[-8:]
        own.sql(f"UPDATE {table} SET record = ? WHERE rowid = ?", (flipped, rowid))
    own.sql("DELETE FROM journal WHERE (model, position) IN (VALUES ('gap', 2), ('tail', 3))")
    listed = {m["name"]: m["error"] for m in own.start().http.get("/v1/models").json()["models"]}
    assert listed == {
        "snapshot": 'the snapshot 1 of model "snapshot" is damaged: it fails its checksum',
        "journal": 'the journal record 2 of model "journal" is damaged: it fails its checksum',
        "gap": 'the journal record 2 of model "gap" is missing',
        "tail": 'the journal record 3 of model "tail" is missing',
        "whole": None,
    }
    assert own.estimate("/v1/models/whole")["rows"] == 2002
    assert own.post("/v1/models/journal", A, b).status_code == 500
    assert own.http.delete("/v1/models/journal").status_code == 204
    own.create("journal")


def second_server(folder):
    command = [sys.executable, "-m", "rowfit", "serve", "--port", "0", "--data-dir", folder]
    result = subprocess.run(command, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1
    return result.stderr


@pytest.mark.slow
def test_a_second_server_on_the_folder_is_refused(server):
    assert "another rowfit is using" in second_server(server.data)


@pytest.mark.slow
def test_a_folder_from_a_newer_release_is_left_alone(tmp_path):
    with closing(sqlite3.connect(tmp_path / "rowfit.db")) as connection:
        connection.execute("PRAGMA user_version = 99")
    assert "upgrade rowfit" in second_server(tmp_path)


@pytest.mark.slow
def test_sigterm_lets_a_request_under_way_finish(own):
    model, body = own.create("m"), npy(A, b)
    head = f"POST {model}/rows HTTP/1.1\r\nHost: localhost\r\nContent-Length: {len(body)}\r\n"
    with socket.create_connection(("127.0.0.1", own.port)) as connection:
        connection.sendall(f"{head}Content-Type: application/x-npy\r\n".encode())
        connection.sendall(b"Expect: 100-continue\r\n\r\n")
        assert connection.recv(100).startswith(b"HTTP/1.1 100")
        own.process.send_signal(signal.SIGTERM)
        time.sleep(0.5)
        connection.sendall(body)
        assert connection.recv(12) == b"HTTP/1.1 200"
    assert own.process.wait() == 0
    assert own.start().estimate(model)["rows"] == 2000


@pytest.mark.slow
def test_a_backup_of_a_running_server_restores_and_can_be_repeated(own, tmp_path):
    own.post(model := own.create("m"), A, b)
    copy, key = tmp_path / "copy/data/rowfit.db", {"Idempotency-Key": "last"}
    copy.parent.mkdir(parents=True)
    run(f"backup {copy} --data-dir {own.data}")
    own.post(model, A[:1], b[:1], **key)
    run(f"backup {copy}", env=os.environ | {"ROWFIT_DATA_DIR": str(own.data)})
    piped = subprocess.run([*COMMAND, "backup", "-", "--data-dir", own.data], capture_output=True)
    assert (piped.stdout, piped.stderr) == (copy.read_bytes(), b"backed up 1 model\n")
    with Server(tmp_path / "copy") as restored:
        assert restored.estimate(model) == own.estimate(model)
        assert restored.post(model, A[:1], b[:1], **key).json()["rows"] == 2001


def test_a_backup_never_replaces_a_file_with_less(server, tmp_path):
    (old := tmp_path / "old.db").write_text("kept")
    assert "holds no rowfit.db" in refused(f"backup {old} --data-dir {tmp_path}")
    (tmp_path / "rowfit.db").write_text("not a database" * 99)
    assert "cannot back up" in refused(f"backup {old} --data-dir {tmp_path}")
    assert old.read_text() == "kept"
    assert "own files" in refused(f"backup {server.data}/rowfit.db --data-dir {server.data}")


def test_a_record_in_several_parts_is_read_whole_and_a_lost_part_shows(tmp_path, monkeypatch):
    monkeypatch.setattr(statements, "PART_BYTES", 1000)
    first, second = Record({}, {"A": A}), Record({}, {"b": b})
    with closing(Database(tmp_path, 1)) as store:
        store.commit("m", statements.put_snapshot("m", "id", 0, Record({}, {"A": A + 1, "b": b})))
        store.commit("m", statements.delete_states("m", 0, 0))
        store.commit("m", statements.put_snapshot("m", "id", 0, first))
        store.commit("m", statements.put_journal("m", 1, second))
        snapshot, (entry,), _ = store.read_state("m", 0, 1)
        assert (snapshot.arrays["A"].tolist(), entry.arrays["b"].tolist()) == (
            A.tolist(),
            b.tolist(),
        )
        store.commit("m", [("DELETE FROM parts WHERE position = 1 AND start = 2000", ())])
        with pytest.raises(StorageError, match=r"journal record 1 .* is damaged"):
            store.read_state("m", 0, 1)


def test_callers_that_wait_together_are_served_as_one_group():
    groups, release = [], threading.Event()

    def process(items):
        groups.append(items)
        release.wait()
        return [ValueError(item) if item == 3 else -item for item in items]

    grouper = Grouper(process)
    with ThreadPoolExecutor(5) as pool:
        futures = [pool.submit(grouper.submit, 0)]
        wait_for(lambda: groups)
        futures += [pool.submit(grouper.submit, item) for item in range(1, 5)]
        wait_for(lambda: len(grouper._waiting) == 4)
        release.set()
    assert [sorted(group) for group in groups] == [[0], [1, 2, 3, 4]]
    assert [future.exception() is not None or future.result() for future in futures] == [
        0,
        -1,
        -2,
        True,
        -4,
    ]
