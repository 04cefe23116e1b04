import json

import pytest
from prometheus_client.parser import text_string_to_metric_families

from support.problems import problem, write_store
from support.server import Server


@pytest.mark.slow
def test_metrics_and_logs_tell_what_happened_and_hold_no_secret(tmp_path):
    with Server(tmp_path, api_key="secret-key") as server:
        A, b = problem()
        server.post(model := server.create("m"), A, b, **{"X-Request-ID": "mine"})
        server.finish(server.start_job(model, write_store(server.sources / "s", A, b)))
        bad = server.http.post(
            f"{model}/rows?token=secret-query", json={"A": [["secret-cell"]], "b": [1]}
        )
        server.http.get("/no/such/path", headers={"X-Request-ID": 'not "plain"'})
        families = text_string_to_metric_families(server.http.get("/metrics").text)
        found = {
            (s.name, *s.labels.values()): s.value for family in families for s in family.samples
        }
        assert found["rowfit_rows_total", "m"] == 800
        assert found["rowfit_covariance_trace", "m"] == server.estimate(model)["covariance_trace"]
        assert found["rowfit_rejections_total", "422"] == found["rowfit_jobs", "succeeded"] == 1
        assert found["rowfit_request_seconds_count", "POST", "/v1/models/{name}/rows"] == 2
        assert found["rowfit_request_seconds_count", "GET", "other"] == 1
        assert found["rowfit_queued_requests",] == found["rowfit_queued_bytes",] == 0
    text = server.log.read_text()
    statuses = {
        line.get("request_id"): line.get("status") for line in map(json.loads, text.splitlines())
    }
    assert (statuses["mine"], statuses[bad.headers["x-request-id"]]) == (200, 422)
    assert "secret" not in text
    assert "plain" not in text


def test_a_failed_job_is_logged_with_its_cause_but_no_row(server, create):
    (server.sources / "bad.csv").write_text("x,y\n1,2\n2,3\n3,secret-cell\n")
    store = write_store(server.sources / "damaged", *problem())
    (store / "A/c/0/0").write_bytes(b"no chunk")
    bad, damaged = (
        server.finish(server.start_job(create(**spec), source))
        for source, spec in (("bad.csv", {"target": "y"}), (store, {}))
    )
    lines = {line.get("job"): line for line in map(json.loads, server.log.read_text().splitlines())}
    assert (lines[bad["id"]]["error"], lines[bad["id"]]["model"]) == ("DataError", bad["model"])
    assert "secret-cell" in bad["error"]
    assert "secret-cell" not in server.log.read_text()
    assert damaged["error"] in lines[damaged["id"]]["message"]
