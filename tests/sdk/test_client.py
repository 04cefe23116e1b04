import gzip
import itertools
import json
import subprocess
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import httpx
import numpy as np
import pytest
import statsmodels.formula.api as smf
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import rowfit
from support.command import COMMAND, refused, run
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for
from support.tables import FORMULA, assert_matches, houses

A, b = problem(3000)
REFERENCE = smf.ols(FORMULA, houses()).fit()
names = (f"client-{i}" for i in itertools.count())


@pytest.fixture
def client(server):
    with rowfit.Client(server.url) as connected:
        yield connected


@pytest.mark.parametrize(
    "rows",
    [
        (A, b),
        (sparse.csr_array(A), b, np.linspace(1, 2, 3000)),
        (A, np.c_[b, -b]),
        (A, np.array(["no", "yes"])[(b > 0) * 1]),
    ],
)
def test_arrays_of_every_kind_give_the_local_answer(client, rows):
    model, local = client.create(next(names)), rowfit.fit(rows)
    assert model.update(*rows)["accepted"] == 3000
    for field in ("coefficients", "standard_errors", "t"):
        np.testing.assert_allclose(
            getattr(model.summary(), field), getattr(local.summary(), field), rtol=1e-9
        )
    assert model.predict(A[:9]).tolist() == [
        pytest.approx(row) for row in local.predict(A[:9]).tolist()
    ]


def test_frames_from_an_iterator_then_merge_save_and_delete(client, tmp_path):
    model = client.create(name := next(names), target="price")
    frame = houses().sort_values("town", ascending=False)
    model.update(frame[start : start + 100] for start in range(0, 400, 100))
    model.merge(rowfit.fit(frame[400:], target="price"))
    assert_matches(client.model(name).estimate(), REFERENCE)
    model.save(tmp_path / "m")
    np.testing.assert_allclose(
        model.predict_interval(frame[:5])["upper"],
        rowfit.load(tmp_path / "m").predict_interval(frame[:5])["upper"],
    )
    model.delete()
    assert name not in [listed["name"] for listed in client.models()]


def test_a_libsvm_file_is_sent_at_its_full_width(client, tmp_path):
    dump_svmlight_file(sparse.csr_matrix(A), b, str(tmp_path / "rows"), zero_based=False)
    (model := client.create(next(names))).update(tmp_path / "rows")
    assert relative_error(model.estimate().coefficients, lstsq(A, b)) < 1e-10


def test_an_endless_stream_ends_soon_after_the_model_converges(client):
    model = client.create(next(names), stop={"trace": 1 / 2000})
    receipt = model.update(
        (problem(50_000, seed=seed) for seed in itertools.count()), until_converged=True
    )
    assert receipt["converged"]
    assert 1800 < receipt["rows"] < 2600


def test_errors_are_typed_and_say_what_was_already_learned(client):
    model = client.create(name := next(names))
    with pytest.raises(
        rowfit.DataError, match=r"column 1: the value is infinite.*first 3,000 rows"
    ):
        model.update(iter([(A, b), (A * [1, np.inf, 1, 1], b)]))
    with pytest.raises(rowfit.DataError, match="beyond"):
        model.update(A * [1, np.inf, 1, 1], b, np.ones(3000))
    with pytest.raises(rowfit.ConflictError):
        client.create(name, ridge=1)
    with pytest.raises(rowfit.NotFoundError):
        client.model("no-such-model")
    with pytest.raises(rowfit.SpecError):
        client.model("../jobs")
    with (
        rowfit.Client("http://127.0.0.1:9", retries=1) as nobody,
        pytest.raises(rowfit.ServerError),
    ):
        nobody.models()


def test_a_job_can_be_waited_for(client, server):
    store = write_store(server.sources / "client.zarr", A, b)
    assert client.create(next(names)).fit("client.zarr").wait()["rows_read"] == 3000
    (store / "A/c/0/0").write_bytes(b"junk")
    with pytest.raises(rowfit.SourceError, match="c/0/0"):
        client.create(next(names)).fit("client.zarr").wait()


@pytest.mark.slow
def test_batches_are_cut_to_the_servers_limit_and_the_key_is_sent(tmp_path):
    with Server(tmp_path, max_body_bytes=9000, api_key="k") as server:
        with rowfit.Client(server.url, "k") as client:
            assert client.create("m").update(A, b)["rows"] == 3000
            np.testing.assert_allclose(client.model("m").predict(A), A @ lstsq(A, b))
        with rowfit.Client(server.url) as client, pytest.raises(rowfit.ForbiddenError):
            client.models()


def test_lost_answers_and_a_busy_server_are_retried_and_count_once(server, monkeypatch):
    faults, waits = iter(["lose", "busy", "lose"]), []

    class Proxy(BaseHTTPRequestHandler):
        def forward(self):
            fault = next(faults, None) if self.command == "POST" else None
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            answer = httpx.Response(429, headers={"Retry-After": "7"})
            if fault != "busy":
                answer = server.http.request(
                    self.command, self.path, content=body, headers=dict(self.headers)
                )
            if fault != "lose":
                self.send_response_only(answer.status_code)
                for header in answer.headers.items():
                    self.send_header(*header)
                self.end_headers()
                self.wfile.write(answer.content)

        do_GET = do_PUT = do_POST = forward

    monkeypatch.setattr("rowfit._transport.time", type("Clock", (), {"sleep": waits.append}))
    with ThreadingHTTPServer(("127.0.0.1", 0), Proxy) as proxy:
        threading.Thread(target=proxy.serve_forever, args=[0.01], daemon=True).start()
        with rowfit.Client(f"http://127.0.0.1:{proxy.server_port}") as client:
            assert client.create(next(names)).update(A, b)["rows"] == 3000
        proxy.shutdown()
    assert (len(waits), waits[1]) == (3, 7)


@pytest.mark.parametrize("form", ["file", "csv", "ndjson", "gzip", "parquet"])
@pytest.mark.slow
def test_push_takes_a_file_or_a_pipe(server, tmp_path, form):
    text = "A title\n" + houses().to_csv(index=False)
    content = {
        "ndjson": houses().to_json(orient="records", lines=True).encode(),
        "gzip": gzip.compress(text.encode()),
        "parquet": houses().to_parquet(),
    }.get(form, text.encode())
    (tmp_path / "rows").write_bytes(content)
    with (tmp_path / "rows").open("rb") as pipe:
        line = f"push {'rows' if form == 'file' else '-'} {server.url}/v1/models/{next(names)}"
        printed = run(f"{line} --target price --json", stdin=pipe, cwd=tmp_path)
    assert_matches(json.loads(printed), REFERENCE)


@pytest.mark.slow
def test_push_sends_from_an_open_pipe_as_rows_come_and_names_the_true_line(server):
    model = server.create(next(names), target="y")
    command = [*COMMAND, "push", "-", server.url + model]
    with subprocess.Popen(
        command, stdin=subprocess.PIPE, stderr=subprocess.PIPE, bufsize=0
    ) as push:
        for rows, text in ((1, b'x,note,y\n1,"a\nb",2\n3,"a\n'), (3, b'b",4\n5,c,7\n')):
            push.stdin.write(text)
            wait_for(lambda rows=rows: server.estimate(model)["rows"] == rows)
        error = push.communicate(b"4O,c,1\n")[1].decode()
    assert ('line 7: "4O"' in error, "first 3 rows" in error, push.returncode) == (True, True, 1)


@pytest.mark.slow
def test_push_needs_a_models_url():
    assert "must end in a model" in refused("push x.csv http://127.0.0.1:9/v1/models/m/rows")


@pytest.mark.parametrize("source", ["rows.csv", "-"])
@pytest.mark.slow
def test_a_refused_push_leaves_the_name_free(server, tmp_path, source):
    houses().to_csv(tmp_path / "rows.csv", index=False)
    model = f"/v1/models/{next(names)}"
    with (tmp_path / "rows.csv").open("rb") as pipe:
        line = f"push {source} {server.url}{model} --target cost"
        assert 'no column "cost"' in refused(line, stdin=pipe, cwd=tmp_path)
    assert server.http.get(model).status_code == 404


def test_the_covariance_and_scores_are_the_local_ones(client):
    remote = client.create(next(names))
    assert remote.covariance() is None
    with pytest.raises(rowfit.SpecError, match="no accuracy rule"):
        remote.update(A, b, until_converged=True)
    remote.update(A, b)
    np.testing.assert_allclose(remote.covariance(), rowfit.fit((A, b)).covariance(), rtol=1e-9)
    (remote := client.create(next(names), loss="classes")).update(A, b > 0)
    local = rowfit.fit((A, b > 0), loss="classes")
    np.testing.assert_allclose(remote.predict_scores(A[:9]), local.predict_scores(A[:9]))
