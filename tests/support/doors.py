"""One source fitted by every door: in this process, as a job, by the client, and by a POST."""

import shutil
import uuid

import numpy as np
import pytest

import rowfit

MEDIA_TYPES = {
    ".csv": "text/csv",
    ".txt": "text/csv",
    ".json": "application/json",
    ".ndjson": "application/x-ndjson",
    ".parquet": "application/vnd.apache.parquet",
    ".xlsx": "application/vnd.openxmlformats-officedocument.spreadsheetml.sheet",
    ".dta": "application/x-stata-dta",
    ".sav": "application/x-spss-sav",
}


def by_every_door(server, path, **spec):
    """The estimate, once all doors have given the same one. Only a lone file can be posted."""
    own = server.sources / (name := uuid.uuid4().hex)
    own.mkdir()
    (shutil.copytree if path.is_dir() else shutil.copy)(path, source := own / path.name)
    local = rowfit.fit(source, **spec).estimate()
    with rowfit.Client(server.url) as client:
        models = [client.create(f"{name}-{door}", **spec) for door in ("job", "client")]
        assert server.finish(server.start_job(f"/v1/models/{name}-job", source))["error"] is None
        models[1].update(source)
        if path.suffix in MEDIA_TYPES:
            models.append(client.create(name, **spec))
            headers = {"Content-Type": MEDIA_TYPES[path.suffix]}
            answer = server.http.post(
                f"/v1/models/{name}/rows", content=path.read_bytes(), headers=headers
            )
            assert answer.is_success, answer.text
        for found in (model.estimate() for model in models):
            np.testing.assert_allclose(found.coefficients, local.coefficients, 1e-8, 1e-10)
            for field in ("names", "rows", "references", "units"):
                assert getattr(found, field) == getattr(local, field)
            assert (repr(found.classes), {*found.warnings}) == (
                repr(local.classes),
                {*local.warnings},
            )
    return local


def assert_warns(estimate, *parts):
    """One warning has each of `parts`. With none given, there is no warning."""
    if not parts:
        assert estimate.warnings == []
    else:
        assert [all(part in text for part in parts) for text in estimate.warnings] == [True], (
            estimate.warnings
        )


X, Y = [1, 2, 3, 4, 5, 6], [12.1, 13.9, 16.1, 17.9, 20.1, 21.9]


def assert_is_the_line(estimate):
    assert estimate.rows == 6
    assert list(estimate.coefficients) == pytest.approx(np.polyfit(X, Y, 1)[::-1])
