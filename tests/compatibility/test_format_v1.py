"""What released versions stored must open, whole. The fixtures are never regenerated.

Each model had learned `houses(300)`. It must give what it gave then, and go on as if never stored.
"""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import rowfit
from support.server import Server
from support.tables import houses

FIXTURES = Path(__file__).parents[1] / "fixtures" / "v1"
EXPECTED = json.loads((FIXTURES / "expected.json").read_text())


def assert_as_stored(found, name):
    for field, expected in EXPECTED[name]["estimate"].items():
        if field in ("coefficients", "standard_errors", "covariance_trace"):
            np.testing.assert_allclose(
                np.array(found[field], float), np.array(expected, float), rtol=1e-8
            )
        else:
            assert found[field] == expected


@pytest.mark.parametrize("name", EXPECTED)
def test_a_model_file_opens_and_goes_on(name):
    model, stored = rowfit.load(FIXTURES / f"{name}.rowfit.zip"), EXPECTED[name]
    assert_as_stored(model.estimate().to_dict(), name)
    frame = houses(600, seed=1)
    expected = stored["predictions"]
    if stored["estimate"]["classes"] is None:
        expected = pytest.approx(expected, rel=1e-8)
    assert model.predict(frame[:5]).tolist() == expected
    if stored["streams"]:
        unbroken = rowfit.Model(**stored["spec"]).update(houses(300)).update(frame)
        found = model.update(frame).estimate().coefficients
        np.testing.assert_allclose(found, unbroken.estimate().coefficients, rtol=1e-6)


def test_a_data_folder_opens_with_its_journal_and_jobs(tmp_path):
    (tmp_path / "data").mkdir()
    shutil.copy(FIXTURES / "rowfit.db", tmp_path / "data")
    with Server(tmp_path, key_seconds=1e12) as server:
        for name in ("default", "woodbury", "logistic"):
            assert_as_stored(server.estimate(f"/v1/models/{name}"), name)
        headers = {"Content-Type": "text/csv", "Idempotency-Key": "last"}
        again = server.http.post(
            "/v1/models/default/rows", content=(FIXTURES / "last.csv").read_bytes(), headers=headers
        )
        assert (again.json()["rows"], again.headers["idempotent-replayed"]) == (300, "true")
        (job,) = server.http.get("/v1/jobs").json()["jobs"]
        assert (job["state"], job["rows_read"]) == ("succeeded", 300)


def test_a_converted_store_fits():
    assert_as_stored(
        rowfit.fit(FIXTURES / "houses.zarr.zip", target="price").estimate().to_dict(), "default"
    )
