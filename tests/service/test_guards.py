import gzip
import json
import resource
import socket
import subprocess
import sys
import zipfile

import httpx
import numpy as np
import psutil
import pytest
import zarr

import rowfit
from support.problems import problem, write_store
from support.server import NPY, Server, npy, wait_for

A, b = problem(200)


def test_without_a_key_only_this_machine_and_its_own_pages_are_served(server):
    def status(**headers):
        return server.http.put("/v1/models/origin", headers=headers).status_code

    assert status(Host="evil.example") == status(Host="127.0.0.1.evil.example") == 403
    assert status(Origin="https://evil.example") == status(Origin="null") == 403
    assert status(Origin="http://127.0.0.1:1") == 403
    assert status(Origin=server.url) == 201
    assert status(Host=f"localhost:{server.port}") == status(Host="[::1]:8000") == 200


@pytest.mark.slow
def test_another_bind_needs_a_key(tmp_path):
    command = [sys.executable, "-m", "rowfit", "serve", "--host", "0.0.0.0", "--port", "0"]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=60)
    assert (result.returncode, "set ROWFIT_API_KEY" in result.stderr) == (1, True)


@pytest.mark.slow
def test_keys(tmp_path):
    with Server(tmp_path, api_key="write-key", read_key="read-key") as server:
        server.post(model := server.create("m"), A, b)

        def statuses(authorization):
            with server.client(
                headers={"Authorization": authorization, "Host": "a.example"}
            ) as http:
                return [
                    http.get("/healthz").status_code,
                    http.get(f"{model}/estimate").status_code,
                    http.post(f"{model}/predict", json={"A": [[1, 2, 3, 4]]}).status_code,
                    http.post(f"{model}/rows", content=npy(A, b), headers=NPY).status_code,
                    http.delete("/v1/models/predict").status_code,
                ]

        assert statuses("bearer write-key") == [200, 200, 200, 200, 404]
        assert statuses("Bearer read-key") == [200, 200, 200, 403, 403]
        for wrong in ("", "Bearer", "Bearer write-ke", "Basic write-key", "Bearer é".encode()):
            assert statuses(wrong) == [200, 401, 401, 401, 401]
    assert "write-key" not in server.log.read_text()


@pytest.mark.parametrize(
    "name", ["-x", ".hidden", "a%20b", "a%00", "é", "x" * 129, "a%0A", "a';--"]
)
def test_model_names_are_plain(server, name):
    assert server.http.put(f"/v1/models/{name}").status_code == 422


def test_sources_outside_the_roots_are_refused_however_they_are_spelled(server, create, tmp_path):
    outside, root = write_store(tmp_path / "outside.zarr", A, b), server.sources
    twin = write_store(root.with_name("sources-twin"), A, b)
    (root / "link.zarr").symlink_to(outside)
    inside = write_store(root / "inside.zarr", A, b)
    (inside / "stolen").symlink_to(outside / "b")
    (tmp_path / "secret.csv").write_text("x,y\n1,2\n")
    (root / "tables").mkdir()
    (root / "tables/one.csv").symlink_to(tmp_path / "secret.csv")
    requests = [
        *({"source": str(path)} for path in (outside, twin, root / "link.zarr", "/no/such/file")),
        {"source": f"{root}/../sources-twin"},
        {"source": "../sources-twin"},
        {"source": f"file://{outside}"},
        {"source": "inside.zarr", "b": "stolen"},
        {"source": "inside.zarr", "b": str(outside / "b")},
        {"source": "tables"},
        {"source": "tables/*.csv"},
        {"source": f"{server.url}/healthz"},
    ]
    model = create()
    assert [server.http.post(f"{model}/jobs", json=r).status_code for r in requests] == [403] * 12
    climbing = {"source": "inside.zarr", "a": "../../sources-twin/A"}
    assert server.http.post(f"{model}/jobs", json=climbing).status_code == 422
    (inside / "A/c/1/0").unlink()
    (inside / "A/c/1/0").symlink_to(outside / "A/c/1/0")
    assert "outside the folders" in server.finish(server.start_job(model, inside))["error"]
    assert server.estimate(model)["rows"] == 0


@pytest.fixture(scope="module")
def capped(tmp_path_factory):
    """Default limits but for the body's, in a process that dies if it takes another gigabyte."""
    with Server(tmp_path_factory.mktemp("capped"), max_body_bytes=20 << 20) as server:
        server.post(model := server.create("warm"), A, b)
        server.finish(server.start_job(model, write_store(server.sources / "warm", A, b)))
        server.http.post(f"{model}/rows", content="1,2,3,4,5", headers={"Content-Type": "text/csv"})
        cap = psutil.Process(server.process.pid).memory_info().data + (1 << 30)
        resource.prlimit(server.process.pid, resource.RLIMIT_DATA, (cap, cap))
        server.http.timeout = 30
        server.create("m")
        yield server


def refusal(server, path="rows", **request):
    response = server.http.post(f"/v1/models/m/{path}", **request)
    assert server.estimate("/v1/models/m")["rows"] == 0
    return response.status_code, response.json()["detail"]


@pytest.mark.slow
def test_a_large_body_is_refused_whether_or_not_it_states_its_length(capped):
    for content in (b" " * (21 << 20), (b" " * (1 << 20) for _ in range(40))):
        status, detail = refusal(capped, content=content)
        assert (status, "ROWFIT_MAX_BODY_BYTES" in detail) == (413, True)


@pytest.mark.slow
def test_a_gzip_bomb_is_refused(capped):
    bomb = gzip.compress(bytes(64 << 20)) * 64
    status, detail = refusal(capped, content=bomb, headers={"Content-Encoding": "gzip"})
    assert (status, "after decompression" in detail) == (413, True)
    assert refusal(capped, content=bomb, headers={"Content-Type": "text/csv"})[0] in (413, 422)
    assert refusal(capped, content=bomb[:99], headers={"Content-Encoding": "gzip"})[0] == 422


def test_a_zip_bomb_is_refused_as_a_model_file(capped, tmp_path):
    with zipfile.ZipFile(tmp_path / "z", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("zarr.json", bytes(64 << 20))
    assert refusal(capped, "merge", content=(tmp_path / "z").read_bytes())[0] == 413


def test_deep_json_is_refused_but_brackets_in_text_are_not_depth(capped):
    for path in ("rows", "jobs"):
        status, detail = refusal(capped, path, content=b"[" * 1_000_000)
        assert (status, "ROWFIT_MAX_JSON_DEPTH" in detail) == (413, True)
    assert capped.http.put("/v1/models/text", json={"target": '\\"' + "[" * 99}).status_code == 201


def test_too_many_columns_are_refused_before_the_state_is_allocated(capped):
    huge = {"data": [1], "indices": [0], "indptr": [0, 1], "shape": [1, 2**50]}
    for request in (
        {"content": npy(np.ones((1, 100_001))), "headers": NPY},
        {"json": {"A": huge, "b": [1]}},
        {"json": {"A": [[1]], "b": [[0] * 100_000]}},
    ):
        status, detail = refusal(capped, **request)
        assert (status, '"slbfgs"' in detail) == (413, True)


@pytest.mark.parametrize(
    "spec",
    [
        {"solver": "slbfgs"},
        {"solver": "scb"},
        {"solver": "homotopy"},
        {"solver": "kaczmarz"},
        {"loss": "logistic"},
        {"covariance": "hc1"},
        {"feature_map": "polynomial"},
        {"feature_map": "haar"},
        {"feature_map": "elm"},
    ],
    ids=str,
)
def test_a_sparse_body_that_claims_a_vast_width_is_refused_by_every_kind_of_model(capped, spec):
    huge = {"data": [1], "indices": [0], "indptr": [0, 1], "shape": [1, 2**50]}
    model = capped.create("vast", **spec)
    status = capped.http.post(f"{model}/rows", json={"A": huge, "b": [1]}).status_code
    capped.http.delete(model)
    assert status == 413


@pytest.mark.parametrize("solver", ["bfgs", {"name": "sqn", "sketch": "kaczmarz"}], ids=str)
def test_every_n_by_n_state_has_the_column_limit(solver):
    with pytest.raises(rowfit.LimitError, match="slbfgs"):
        rowfit.fit((np.ones((2, 5001)), [1, 2]), solver=solver)


def test_an_npy_header_that_claims_too_much_is_refused(capped):
    body = npy(np.ones((1, 2))).replace(b"(1, 2), }" + b" " * 11, b"(999999999999, 2), }")
    assert refusal(capped, content=body, headers=NPY)[0] in (413, 422)


def test_a_huge_chunk_is_refused_before_it_is_decoded(capped):
    group = zarr.create_group(capped.sources / "huge")
    group.create_array("A", shape=(10**9, 4), chunks=(10**9, 4), dtype="f8")
    group.create_array("b", shape=(10**9,), chunks=(1000,), dtype="f8")
    status, detail = refusal(capped, "jobs", json={"source": "huge"})
    assert (status, "ROWFIT_MAX_CHUNK_BYTES" in detail) == (413, True)


@pytest.mark.slow
def test_the_number_of_models_and_their_total_state_are_bounded(tmp_path):
    with Server(tmp_path, max_models=2, max_state_bytes=100_000) as server:
        first, second = server.create("a"), server.create("b")
        assert "ROWFIT_MAX_MODELS" in server.http.put("/v1/models/c").json()["detail"]
        wide = np.ones((1, 90)), [1]
        assert server.post(first, *wide).status_code == 200
        assert "ROWFIT_MAX_STATE_BYTES" in server.post(second, *wide).json()["detail"]
        server.http.delete(first)
        assert server.post(second, *wide).status_code == 200


def half_sent(server, sent, length):
    connection = socket.create_connection(("127.0.0.1", server.port))
    head = f"POST /v1/models/m/rows HTTP/1.1\r\nHost: localhost\r\nContent-Length: {length}\r\n\r\n"
    connection.sendall(head.encode() + sent)
    return connection


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"max_queued_requests": 1}, {"max_queued_bytes": 1000}])
def test_queued_work_is_bounded_and_a_stalled_upload_frees_its_place(tmp_path, limit):
    with Server(tmp_path, body_timeout=4, **limit) as server:
        model = server.create("m")
        with half_sent(server, b" " * 999, 2000) as stalled:
            wait_for(lambda: "rowfit_queued_bytes 999" in server.http.get("/metrics").text)
            busy = server.http.post(f"{model}/rows", json={"A": [], "b": []})
            assert (busy.status_code, busy.headers["retry-after"]) == (429, "1")
            assert server.http.get("/healthz").status_code == 200
            assert stalled.recv(12) == b"HTTP/1.1 408"
        assert server.post(model, A, b).json()["rows"] == 200


def test_a_connection_that_drops_midway_leaves_no_rows(server):
    model = server.create("m")
    body = json.dumps({"A": [[1]], "b": [1]}).encode()
    half_sent(server, body, len(body) + 5).close()
    assert server.post(model, A, b).json()["rows"] == 200


@pytest.mark.slow
def test_queued_jobs_are_bounded(tmp_path):
    slow = {"name": "sqn", "batch_size": 1, "lambda2": 1e-3}
    with Server(tmp_path, max_queued_jobs=1) as server, httpx.Client(base_url=server.url) as http:
        store = write_store(server.sources / "s", *problem(100_000), 10_000)
        server.start_job(model := server.create("m", solver=slow), store)
        assert http.post(f"{model}/jobs", json={"source": "s"}).status_code == 429
