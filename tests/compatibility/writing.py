"""Write a release's fixtures, with that release installed. They are never regenerated.

models.zip    A model file for each of the release's cases
pickles.zip   Those models after use, and estimators, pipelines, estimates and summaries
rowfit.db     A killed server's data: journal tails, idempotency keys and jobs
expected.zip  What the release gave for each of them, as JSON
surface.json  The public surface
"""

import contextlib
import hashlib
import io
import json
import pickle
import shutil
import sqlite3
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import joblib
import numpy as np
from compatibility import cases, surface
from compatibility.cases import FIRST, LATER
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import rowfit
from rowfit import estimators
from support.server import Server, wait_for

SOURCE_FOLDERS = ("cli", "core", "engine", "sdk", "service", "solvers", "storage")
FILES = ("models.zip", "pickles.zip", "rowfit.db", "expected.zip", "surface.json")
JSON = {"Content-Type": "application/json"}


@dataclass(frozen=True)
class Release:
    """What differs between the writers of two releases."""

    fixtures: Path
    """The folder to write, which is named after the commit."""
    models: dict
    journals: dict
    from_bytes: Callable
    """The release's reader of a record in its data folder."""
    serve_more: Callable = lambda server: {}
    """Adds to the data folder, and returns what the tests should expect of that."""


def installed_is_the_release(fixtures):
    """Whether the imported package has exactly the commit's Python files."""
    command = ["git", "ls-tree", "-r", "--full-tree", fixtures.name, *SOURCE_FOLDERS]
    listing = subprocess.run(command, cwd=fixtures, capture_output=True, text=True, check=True)
    entries = (line.split() for line in listing.stdout.splitlines())
    released = {path.removeprefix("sdk/"): blob for *_, blob, path in entries if path[-3:] == ".py"}
    package, installed = Path(rowfit.__file__).parent, {}
    for path in package.rglob("*.py"):
        blob = b"blob %d\0%s" % (path.stat().st_size, path.read_bytes())
        installed[path.relative_to(package).as_posix()] = hashlib.sha1(blob).hexdigest()
    return installed == released


def zipped(entries):
    content = io.BytesIO()
    with zipfile.ZipFile(content, "w") as archive:
        for name, data in entries.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)
    return content.getvalue()


def both_pickles(name, value, for_joblib=None):
    content = io.BytesIO()
    joblib.dump(value if for_joblib is None else for_joblib, content)
    return {f"{name}.pickle": pickle.dumps(value), f"{name}.joblib": content.getvalue()}


def use(model, case):
    """Fill every cache, so that a pickle names the classes held there too."""
    repr(model), model.covariance()
    with contextlib.suppress(rowfit.ConflictError, AttributeError):  # 73283b5 raises either
        rowfit.Model().merge(model)
    for predict in (model.predict_proba, model.predict_scores, model.predict_interval):
        with contextlib.suppress(rowfit.RowfitError):
            predict(case.queries(model))
    return model


def write_models(folder, models):
    files, pickles, expected = {}, {}, {}
    for name, case in models.items():
        model = case.first_model(folder)
        expected[name] = {"spec": model.spec, "stored": cases.observed(model, case)}
        use(model, case)
        model.save(folder / "model")
        files[f"{name}.rowfit.zip"] = (folder / "model").read_bytes()
        # A model that came from a file has other caches than one that learned its rows.
        pickles |= both_pickles(f"models/{name}", model, use(rowfit.load(folder / "model"), case))
        if name in ("cluster", "targets", "logistic-fitted"):
            pickles |= both_pickles(f"estimates/{name}", model.estimate())
            pickles |= both_pickles(f"summaries/{name}", model.summary())
            expected[name]["estimate"] = model.estimate().to_dict()
        try:
            model.update(case.rows(LATER, folder))
        except rowfit.RowfitError as error:
            expected[name]["refusal"] = type(error).__name__
        else:
            expected[name]["later"] = cases.observed(model, case)
    for name, like in cases.EMPTY.items():
        model = rowfit.Model(**cases.MODELS[like].spec)
        repr(model)
        model.save(folder / "model")
        files[f"{name}.rowfit.zip"] = (folder / "model").read_bytes()
        pickles |= both_pickles(f"models/{name}", model)
    return files, pickles, expected


def write_estimators():
    pickles, expected = {}, {}
    for name, (kind, parameters, target) in cases.ESTIMATORS.items():
        X, y = cases.features_and_labels(target, FIRST)
        estimator = getattr(estimators, kind)(**parameters)
        pickles |= both_pickles(f"unfitted/{name}", estimator)
        pipeline = make_pipeline(StandardScaler(), getattr(estimators, kind)(**parameters))
        pickles |= both_pickles(f"unfitted-pipelines/{name}", pipeline)
        pickles |= both_pickles(f"pipelines/{name}", pipeline.fit(X, y))
        repr(estimator.fit(X, y).model_)
        pickles |= both_pickles(f"fitted/{name}", estimator)
        expected[name] = {"parameters": estimator.get_params()}
        estimator.partial_fit(*cases.features_and_labels(target, LATER))
        expected[name]["later"] = estimator.coef_.tolist()
    return pickles, expected


def post(server, path, content, key, headers=JSON):
    answer = server.http.post(path, content=content, headers=headers | {"Idempotency-Key": key})
    return answer.raise_for_status().json()


def write_journals(server, files, journals):
    expected = {}
    with rowfit.Client(server.url) as client:
        for name, case in journals.items():
            rows = server.create(f"journal-{name}", **case.spec) + "/rows"
            post(server, rows, cases.body(case, FIRST), "first")
            bodies = [cases.body(case, LATER, part) for part in cases.TAIL]
            expected[name] = {
                "keys": {
                    f"tail-{n}": {"body": body, "answer": post(server, rows, body, f"tail-{n}")}
                    for n, body in enumerate(bodies)
                },
                "stored": cases.observed(client.model(f"journal-{name}"), case),
            }
    server.create("empty", **cases.Y)
    binary = {"Content-Type": "application/octet-stream"}
    merge = server.create("merged") + "/merge"
    merged = post(server, merge, files["matrix.rowfit.zip"], "merge", binary)
    return {"journals": expected, "merge": merged}


def write_jobs(server):
    """Bring each job to its place, and kill the server. It runs one job at a time."""
    jobs = {}

    def start(name):
        spec, source, _ = cases.JOBS[name]
        body = json.dumps({"source": source})
        answer = post(server, server.create(f"job-{name}", **spec) + "/jobs", body, "job")
        jobs[name] = {"body": body, "answer": answer}
        return path(name)

    def path(name):
        return f"/v1/jobs/{jobs[name]['answer']['id']}"

    def cancel_at(name, field, least):
        job = start(name)
        wait_for(lambda: server.job(job)[field] >= least, pause=0)
        assert server.http.delete(job).json()["state"] == "cancelled", f"{name} ended; run again"

    def occupy(name):
        """Keep other jobs waiting, until this model is deleted."""
        model = server.create(name, solver="sgd", stop={"max_epochs": 10**9})
        job = server.start_job(model, "small.zarr")
        wait_for(lambda: server.job(job)["state"] == "running")
        return model, job

    # A value that is refused stops a job at a known place. It is then repaired.
    A, b = cases.source_rows("large.zarr")
    b[-1] = np.inf
    cases.write_zarr(server.sources / "large.zarr", A, b)
    frame = cases.source_rows("rows.csv")
    frame.loc[15_000, "y"] = np.inf
    cases.write_csv(server.sources / "rows.csv", frame)
    for name in ("csv", "zarr", "failed", "moved-csv"):
        job = server.finish(start(name))
        assert (job["state"], job["rows_read"] > 0) == ("failed", True), job
    cases.write_sources(server.sources)
    server.finish(start("succeeded"))

    cancel_at("stop-rule", "rows_read", 30_000)
    cancel_at("logistic", "epoch", 3)
    cancel_at("bfgs", "epoch", 5)
    cancel_at("epochs", "epoch", 3)
    cancel_at("cancelled", "epoch", 2)

    model, orphan = occupy("deleted")
    start("unstarted")
    for name, (*_, state) in cases.JOBS.items():
        if state in ("queued", "running"):
            server.http.post(f"{path(name)}/resume?accept_changes=true").raise_for_status()
    for name, job in jobs.items():
        job["stored"] = server.job(path(name))
    server.http.delete(model).raise_for_status()
    before = jobs["csv"]["stored"]["rows_read"]
    wait_for(lambda: server.job(path("csv"))["rows_read"] > before, pause=0)
    server.kill()
    return {"jobs": jobs, "orphan": orphan}


def check_caught(database, expected, from_bytes):
    """Check, with the release's own reader, that each job and journal was caught as intended."""
    records = dict(database.execute("SELECT id, record FROM jobs"))
    for name, job in expected["jobs"].items():
        identity = job["answer"]["id"]
        record = from_bytes(records[identity], f"record of job {identity}").document
        assert record["state"] == cases.JOBS[name][2], f"{name} is {record['state']}; run again"
        job["stored"] |= {"state": record["state"], "rows_read": record["cursor"]["rows_read"]}
        print(name, record["state"], record["cursor"], record["error"])
    assert expected["jobs"]["csv"]["stored"]["rows_read"] < 60_000, "too late; run again"
    tails = dict(database.execute("SELECT model, count(*) FROM journal GROUP BY model"))
    assert all(
        tails.get(f"journal-{name}", 0) >= len(cases.TAIL) for name in expected["journals"]
    ), tails


def write_data_folder(folder, files, release):
    server = Server(folder / "first", max_running_jobs=1)
    cases.write_sources(server.sources)
    with contextlib.chdir(server.sources), server:
        expected = write_journals(server, files, release.journals) | release.serve_more(server)
        expected |= write_jobs(server)
    with contextlib.closing(sqlite3.connect(server.data / "rowfit.db")) as database:
        check_caught(database, expected, release.from_bytes)
        database.execute("VACUUM INTO ?", [str(folder / "rowfit.db")])

    server = Server(folder / "second")
    server.data.mkdir()
    shutil.copy(folder / "rowfit.db", server.data)
    cases.write_sources(server.sources)
    with contextlib.chdir(server.sources), server:
        for name, job in expected["jobs"].items():
            path = f"/v1/jobs/{job['answer']['id']}"
            if server.job(path)["state"] in ("failed", "cancelled"):
                server.http.post(f"{path}/resume?accept_changes=true").raise_for_status()
            job["ended"] = server.finish(path)
            assert job["ended"]["state"] == "succeeded", job
            if "loss" in cases.JOBS[name][0]:  # rounding decides how many passes these take
                del job["ended"]["epoch"]
            job["estimate"] = server.estimate(f"/v1/models/job-{name}")
        taken = surface.take(server)
    return (folder / "rowfit.db").read_bytes(), expected, taken


def write(release):
    fixtures = release.fixtures
    if not installed_is_the_release(fixtures):
        sys.exit(
            f"the installed rowfit is not commit {fixtures.name}, and only that may write these"
        )
    if there := [name for name in FILES if (fixtures / name).exists()]:
        sys.exit(f"{there[0]} exists, and fixtures are never regenerated")
    with tempfile.TemporaryDirectory() as scratch:
        files, pickles, models = write_models(Path(scratch), release.models)
        more_pickles, fitted = write_estimators()
        database, served, taken = write_data_folder(Path(scratch), files, release)
    expected = {"models": models, "estimators": fitted, "data-folder": served}
    contents = (
        zipped(files),
        zipped(pickles | more_pickles),
        database,
        zipped({f"{name}.json": surface.as_text(part) for name, part in expected.items()}),
        (surface.as_text(taken) + "\n").encode(),
    )
    for name, content in zip(FILES, contents, strict=True):
        (fixtures / name).write_bytes(content)
