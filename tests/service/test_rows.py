import gzip
import io
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import pyarrow as pa
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import sparse

import rowfit
from support.problems import lstsq, problem, relative_error, write_store
from support.server import NPY, npy
from support.tables import FORMULA, assert_matches, houses

A, b = problem(900)


def test_a_model_is_created_once_listed_and_deleted(server):
    http = server.http
    assert http.put("/v1/models/life", json={"stop": {"trace": 1}}).status_code == 201
    assert (
        http.put("/v1/models/life", json={"stop": {"trace": 1.0}, "solver": {}}).status_code == 200
    )
    assert http.put("/v1/models/life", json={}).status_code == 409
    stored = http.get("/v1/models/life").json()["spec"]
    assert http.put("/v1/models/life", json=stored).status_code == 200
    assert http.put("/v1/models/life2").status_code == 201
    page = http.get("/v1/models", params={"after": "lif", "limit": 1}).json()
    assert ([model["name"] for model in page["models"]], page["next"]) == (["life"], "life")
    assert http.delete("/v1/models/life").status_code == 204
    gone = http.get("/v1/models/life/estimate")
    assert (gone.status_code, gone.headers["content-type"]) == (404, "application/problem+json")


def test_an_empty_model_makes_up_no_numbers(server, create):
    model = create()
    found = server.estimate(model)
    assert (found["rows"], found["coefficients"], found["covariance_trace"]) == (0, [], None)
    assert server.http.get(f"{model}/covariance").json()["matrix"] is None
    assert server.http.post(f"{model}/predict", json={"A": [[1]]}).status_code == 409
    assert server.http.post(f"{model}/rows", json={"A": [], "b": []}).json()["accepted"] == 0


def test_every_front_door_gives_the_same_estimate(server, create):
    csr = sparse.csr_array(A)
    parts = {key: getattr(csr, key).tolist() for key in ("data", "indices", "indptr")}
    text = "\n".join(",".join(map(repr, row)) for row in np.c_[A, b].tolist())
    bodies = [
        {"json": {"A": A.tolist(), "b": b.tolist()}},
        {"json": {"A": parts | {"shape": A.shape}, "b": b[:, None].tolist()}},
        {"content": npy(A, b), "headers": NPY},
        {"content": gzip.compress(npy(A, b)), "headers": NPY | {"Content-Encoding": "gzip"}},
        {"content": text, "headers": {"Content-Type": "text/csv; charset=utf-8"}},
    ]
    models = [create() for _ in range(len(bodies) + 1)]
    for model, body in zip(models, bodies, strict=False):
        assert server.http.post(f"{model}/rows", **body).json()["accepted"] == 900
    server.finish(server.start_job(models[-1], write_store(server.sources / "doors", A, b)))
    reference = sm.OLS(b, A).fit()
    for found in [*map(server.estimate, models), rowfit.fit((A, b)).estimate().to_dict()]:
        assert relative_error(found["coefficients"], reference.params) < 1e-10
        assert relative_error(found["standard_errors"], reference.bse) < 1e-10
    matrix = server.http.get(f"{models[0]}/covariance").json()["matrix"]
    assert relative_error(matrix, reference.cov_params()) < 1e-10


def arrow_stream(frame):
    table, sink = pa.Table.from_pandas(frame, preserve_index=False), io.BytesIO()
    with pa.ipc.new_stream(sink, table.schema) as writer:
        writer.write(table)
    return sink.getvalue()


TABLE_BODIES = {
    "application/json": lambda frame: json.dumps({"records": frame.to_dict("records")}),
    "application/x-ndjson": lambda frame: frame.to_json(orient="records", lines=True),
    "text/csv": lambda frame: frame.to_csv(index=False),
    "application/vnd.apache.arrow.stream": arrow_stream,
    "application/vnd.apache.parquet": lambda frame: frame.to_parquet(index=False),
}


def test_a_table_may_change_format_column_order_and_case_between_batches(server, create):
    frame, model = houses().sort_values("town", ascending=False), create(target="price")
    reference = smf.ols(FORMULA, frame).fit()
    for number, (kind, write) in enumerate(TABLE_BODIES.items()):
        part = frame[120 * number : 120 * number + 120]
        if number % 2:
            part = part.iloc[:, ::-1].rename(columns=lambda name: f" {name.upper()}")
        sent = server.http.post(
            f"{model}/rows", content=write(part), headers={"Content-Type": kind}
        )
        assert sent.status_code == 200, sent.text
    assert_matches(server.estimate(model), reference)
    for kind, write in TABLE_BODIES.items():
        new = frame[:3].drop(columns="price")
        sent = server.http.post(
            f"{model}/predict", content=write(new), headers={"Content-Type": kind}
        )
        np.testing.assert_allclose(sent.json()["predictions"], reference.predict(new))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ('{"A": [[1,2,3]], "b": [1]}', "row 0: 3 columns, but the model has 2; column 2 is extra"),
        (
            '{"A": [[1,2],[3]], "b": [1,2]}',
            "row 1: 1 columns, but row 0 has 2; column 1 is missing",
        ),
        ('{"A": [[1,2],[3,4,5],[6]], "b": [1,2,3]}', "row 1: 3 columns"),
        ('{"A": [[1,2],[3,NaN]], "b": [1,2]}', "A, row 1, column 1: the value is missing"),
        ('{"A": [[1,2],[null,4]], "b": [1,2]}', "A, row 1, column 0: the value is missing"),
        ('{"A": [[1,2],[3,"NaN"]], "b": [1,2]}', 'A, row 1, column 1: "NaN" is not a number'),
        ('{"A": [[1,"2"]], "b": [1]}', 'A, row 0, column 1: "2" is not a number'),
        ('{"A": [[1,[2]]], "b": [1]}', "A, row 0, column 1: a list is not a number"),
        ('{"A": [[1,2],[-Infinity,4]], "b": [1,2]}', "A, row 1, column 0: the value is infinite"),
        ('{"A": [[1,1e999]], "b": [1]}', "A, row 0, column 1: the value is infinite"),
        ('{"A": [[1,1e200]], "b": [1]}', "A, row 0, column 1: 1e+200 is beyond"),
        ('{"A": [[1,2],[3,4]], "b": [1,null]}', "b, row 1, column 0"),
        ('{"A": [[1,2]], "b": [[1,2]]}', "b has 2 columns but the model has 1"),
        ('{"A": [[1,2]], "b": [1,2]}', "A has 1 rows but b has 2"),
        ('{"A": [[1,2]], "b": [1], "weights": [-1]}', "weights, row 0"),
        ('{"A": [[1,2]], "b": [1], "A": [[3,4]]}', "appears twice"),
        ('{"A": [[1,2]], "y": [1]}', "unknown field 'y'"),
        ('{"A": [1,2], "b": [1,2]}', "A, row 0: expected a list"),
        ('{"A": [[1,2],3], "b": [1,2]}', "A, row 1: expected a list"),
        ('{"A": [[1,2]]}', "no b"),
        ('{"A": [[1,2]], "b": [1]', "not valid JSON"),
        ('{"A":{"data":[1],"indices":[2],"indptr":[0,1],"shape":[1,2]},"b":[1]}', "valid CSR"),
        ('{"records": [{"u": 1, "v": 2}]}', "target"),
        (npy(np.array([[1, 2, 3], [4, np.nan, 6]])), "A, row 1, column 1"),
        (npy(np.ones((2, 3)))[:-1], ""),
        (npy(np.array([[1, 2, None]])), "object"),
    ],
    ids=lambda value: value[:40] if isinstance(value, str) else "npy",
)
def test_a_bad_batch_is_refused_whole_with_its_place(server, create, body, message):
    model = create()
    server.post(model, A[:50, :2], b[:50])
    before = server.estimate(model)
    refused = server.http.post(
        f"{model}/rows", content=body, headers=NPY if isinstance(body, bytes) else {}
    )
    assert refused.status_code == 422
    assert message in refused.json()["detail"]
    assert server.estimate(model) == before


def test_a_refused_first_batch_does_not_fix_the_width(server, create):
    model = create()
    assert server.post(model, [[1, 2, np.inf]], [1]).status_code == 422
    assert server.post(model, A, b).json()["rows"] == 900


def test_an_unknown_media_type_lists_the_known_ones(server, create):
    refused = server.http.post(f"{create()}/rows", data={"A": "1"})
    assert refused.status_code == 415
    assert "application/x-npy" in refused.json()["detail"]


def test_converged_invites_a_stop_but_later_rows_are_still_learned(server, create):
    model = create(stop={"trace": 0.004})
    receipts = [
        server.post(model, A[i : i + 100], b[i : i + 100]).json() for i in range(0, 900, 100)
    ]
    assert [one["converged"] for one in receipts] == [False] * 2 + [True] * 7
    history = server.http.get(f"{model}/metrics").json()["history"]
    for field in ("rows", "covariance_trace"):
        assert [point[field] for point in history] == [one[field] for one in receipts]
    assert receipts[-1]["rows"] == 900


def test_concurrent_writers_lose_nothing_and_each_gets_its_own_answer(server, create):
    model, start = create(), threading.Barrier(12)

    def write(first):
        with server.client() as http:
            start.wait()
            bodies = [npy(A[i : i + 3], b[i : i + 3]) for i in range(3 * first, 900, 36)]
            bodies.insert(5, npy([[np.nan] * 4], [0]))
            return [http.post(f"{model}/rows", content=body, headers=NPY).json() for body in bodies]

    with ThreadPoolExecutor(12) as pool:
        answers = [answer for answers in pool.map(write, range(12)) for answer in answers]
    assert sorted(one["rows"] for one in answers if "rows" in one) == list(range(3, 901, 3))
    assert relative_error(server.estimate(model)["coefficients"], lstsq(A, b)) < 1e-12


def test_export_and_merge_add_rows_exactly(server, create, tmp_path):
    first, second = create(), create(solver={"name": "sqn"})
    server.post(first, A[:400], b[:400])
    (tmp_path / "m").write_bytes(server.http.get(f"{first}/export").content)
    rowfit.load(tmp_path / "m").update(A[400:500], b[400:500]).save(tmp_path / "m")
    server.post(second, A[500:], b[500:])
    merged = server.http.post(f"{second}/merge", content=(tmp_path / "m").read_bytes()).json()
    assert (merged["accepted"], merged["rows"]) == (500, 900)
    assert relative_error(server.estimate(second)["coefficients"], lstsq(A, b)) < 1e-12
    assert server.http.post(f"{second}/merge", content=b"PK junk").status_code == 422
    refused = server.http.post(
        f"{create(intercept=True)}/merge", content=(tmp_path / "m").read_bytes()
    )
    assert (refused.status_code, "intercept" in refused.json()["detail"]) == (409, True)


@pytest.mark.parametrize("spec", [{"target": "y"}, {}])
@pytest.mark.parametrize("body", [b"rows.csv", b"x,y1,2.53,4", b"x,y,z"])
def test_a_body_that_curl_cut_to_one_line_is_refused_with_the_cure(server, create, spec, body):
    headers = {"Content-Type": "text/csv"}
    answer = server.http.post(f"{create(**spec)}/rows", content=body, headers=headers)
    assert (answer.status_code, "--data-binary" in answer.json()["detail"]) == (422, True)


def test_a_header_alone_is_no_error_unless_it_is_the_wrong_one(server, create):
    post = partial(
        server.http.post, f"{create(target='y')}/rows", headers={"Content-Type": "text/csv"}
    )
    assert post(content=b"x,y\n").json()["accepted"] == 0
    assert 'no column "y"' in post(content=b"x,z\n").json()["detail"]


def test_a_misspelt_parameter_or_route_is_named(server, create):
    model = create()
    assert "takes ridge, l1" in server.http.get(f"{model}/estimate?rigde=1").json()["detail"]
    assert server.http.post(f"{model}/rows?x=1", json={"A": [[1]], "b": [1]}).status_code == 422
    assert "Create a model with PUT" in server.http.post(model, json={}).json()["detail"]
    long_key = server.post(model, np.ones((1, 1)), [1], **{"Idempotency-Key": "k" * 256})
    assert (long_key.status_code, server.estimate(model)["rows"]) == (422, 0)
