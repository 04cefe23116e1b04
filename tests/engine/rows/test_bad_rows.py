"""`max_bad_rows` skips, counts and names the rows that cannot be read."""

import json

import numpy as np
import pytest

import rowfit
from rowfit.storage.formats import text, text_source
from support.doors import by_every_door
from support.problems import lstsq, problem, with_ones, write_store

A, b = problem(300, 1)
GOOD = [f"{x!r},{y!r},1" for x, y in zip(A[:, 0].tolist(), b.tolist(), strict=True)]
SPEC = {"target": "y", "weight": "w"}
FAULTS = {
    "4O,1,1": '"4O" is not a number',
    "1,2": "has 2 cells where the table has 3",
    "1,2,3,4": "has 4 cells",
    "1,inf,1": "infinite",
    "1,2,-1": "the weight -1 is negative",
    "1e200,2,1": "beyond",
    "\udcff,2,1": "is not UTF-8",
}


def write(path, faults, header="x,y,w", good=GOOD):
    """`faults` is by line number."""
    rows = [*filter(None, [header]), *good]
    for line, fault in sorted(faults.items()):
        rows.insert(line - 1, fault)
    path.write_bytes("\n".join([*rows, ""]).encode(errors="surrogateescape"))
    return path


def assert_skipped(estimate, count, *reasons):
    assert (estimate.rows, estimate.rows_skipped, estimate.rows_dropped) == (300, count, 0)
    np.testing.assert_allclose(estimate.coefficients, lstsq(with_ones(A), b), 1e-9)
    assert estimate.warnings[0] == f"{count} bad row(s) were skipped, as max_bad_rows allows."
    for place, reason in reasons:
        assert [reason in w for w in estimate.warnings if w.startswith(f"Skipped {place}")] == [
            True
        ]


@pytest.mark.parametrize("fault", FAULTS, ids=ascii)
def test_each_kind_of_bad_line_fails_by_default_and_is_skipped_on_request(server, tmp_path, fault):
    path = write(tmp_path / "rows.csv", {101: fault})
    with pytest.raises(rowfit.DataError, match=f"line 101.*{FAULTS[fault]}"):
        rowfit.fit(path, **SPEC)
    estimate = rowfit.fit(path, max_bad_rows=1, **SPEC).estimate()
    assert_skipped(estimate, 1, ("line 101", FAULTS[fault]))
    with rowfit.Client(server.url) as client:
        (remote := client.create(tmp_path.name, max_bad_rows=1, **SPEC)).update(path)
        assert_skipped(remote.estimate(), 1, ("", FAULTS[fault]))


def test_bad_json_lines_are_skipped_by_every_door(server, tmp_path):
    good = [json.dumps({"x": x, "y": y}) for x, y in zip(A[:, 0].tolist(), b.tolist(), strict=True)]
    faults = {
        7: '{"x": 1, "y"',
        20: "[1, 2]",
        33: '{"x": {"a": 1}, "y": 2}',
        50: '{"x": "?!", "y": 2}',
    }
    path = write(tmp_path / "rows.ndjson", faults, None, good)
    reasons = ["not valid JSON", "not an object", "type dict", "not a number"]
    estimate = by_every_door(server, path, target="y", max_bad_rows=10)
    assert_skipped(
        estimate, 4, *((f"line {n}", why) for n, why in zip(faults, reasons, strict=True))
    )


def test_past_the_limit_a_fit_fails_at_the_line_and_a_batch_changes_nothing(tmp_path):
    path = write(tmp_path / "rows.csv", {50: "a,1,1", 70: "1,b,1", 90: "1,1,c"})
    with pytest.raises(rowfit.DataError, match=r'line 90: .*"c".* than the 2 that max_bad_rows'):
        rowfit.fit(path, max_bad_rows=2, **SPEC)
    with pytest.raises(rowfit.DataError, match=r"3 of 303 rows are bad, .* The first is line 50"):
        rowfit.fit(path, max_bad_rows=0.009, **SPEC)
    assert_skipped(rowfit.fit(path, max_bad_rows=0.01, **SPEC).estimate(), 3)
    rowfit.fit(path, max_bad_rows=4, **SPEC).save(tmp_path / "m.rowfit")
    with pytest.raises(rowfit.DataError, match="line 70"):
        (model := rowfit.load(tmp_path / "m.rowfit")).update(path)
    assert_skipped(model.estimate(), 3)


def test_text_that_is_read_in_parallel_names_true_lines(tmp_path, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 1024)
    monkeypatch.setattr(text_source, "_LEAST_SPLIT_BYTES", 0)
    path = write(tmp_path / "rows.csv", {150: "1,2", 280: "a,1,1"})
    estimate = rowfit.fit(path, max_bad_rows=2, stop={"max_rows": 10**6}, **SPEC).estimate()
    assert_skipped(estimate, 2, ("line 150 ", "2 cells"), ("line 280:", "not a number"))


def test_later_passes_skip_the_same_rows(tmp_path):
    good = [f"{x!r},{abs(y)!r},1" for x, y in zip(A[:, 0].tolist(), b.tolist(), strict=True)]
    spec = {"formula": "y ~ sqrt(x + 9)", "loss": "gamma", "covariance": "hc1"}
    expected = rowfit.fit(write(tmp_path / "good.csv", {}, good=good), **spec).estimate()
    path = write(tmp_path / "bad.csv", {9: "-10,1,1", 99: "1,-1,1", 199: "1"}, good=good)
    found = rowfit.fit(path, max_bad_rows=3, **spec).estimate()
    assert (found.rows_skipped, found.deviance) == (3, pytest.approx(expected.deviance))
    np.testing.assert_allclose(found.standard_errors, expected.standard_errors, 1e-7)


def test_bad_rows_of_a_matrix_are_skipped(tmp_path):
    bad = np.insert(A, [10, 200], [[np.inf], [np.nan]], axis=0), np.insert(b, [10, 200], 0.0)
    estimate = rowfit.fit(
        write_store(tmp_path / "s", *bad), intercept=True, max_bad_rows=2
    ).estimate()
    assert_skipped(estimate, 2, ("row 10:", "infinite"), ("row 201:", "check as row 10"))


def test_a_receipt_counts_the_rows_that_were_skipped(server, create, tmp_path):
    model, headers = create(**SPEC, max_bad_rows=5), {"Content-Type": "text/csv"}
    for faults, skipped in (({50: "a,1,1", 70: "1,b,1"}, 2), ({}, None)):
        body = write(tmp_path / "t.csv", faults).read_bytes()
        found = server.http.post(f"{model}/rows", content=body, headers=headers).json()
        assert found.get("skipped") == skipped


def test_a_job_that_met_the_limit_goes_on_once_it_is_raised(server, create):
    path = write(server.sources / "raised.csv", {50: "a,1,1", 70: "1,b,1"})
    job = server.start_job(model := create(**SPEC), path)
    assert "line 50" in server.finish(job)["error"] or "line 70" in server.job(job)["error"]
    assert server.http.put(model, json=SPEC | {"max_bad_rows": 2}).status_code == 200
    server.http.post(f"{job}/resume").raise_for_status()
    assert server.finish(job)["state"] == "succeeded"
    assert_skipped(rowfit.Estimate.from_dict(server.estimate(model)), 2)
    assert server.http.put(model, json=SPEC).status_code == 409
