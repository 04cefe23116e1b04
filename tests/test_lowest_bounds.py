"""The main jobs, on the oldest release of each dependency that pyproject.toml allows."""

import json
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import boto3
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer
from packaging.requirements import Requirement

from support.cluster import Cluster
from support.command import run
from support.problems import lstsq, problem, relative_error, with_ones, write_store
from support.server import Server

ROOT = Path(__file__).parents[1]
CONFIG = tomllib.loads((ROOT / "pyproject.toml").read_text())
PROJECT = CONFIG["project"]
EXTRAS = sorted(PROJECT["optional-dependencies"].keys() - {"test", "bench", "lint"})
NEEDED = PROJECT["dependencies"] + [
    line for extra in EXTRAS for line in PROJECT["optional-dependencies"][extra]
]
A, b = problem()
TABLE = pd.DataFrame(A, columns=list("pqrs")).assign(y=b)


def bound(line):
    return next((s.version for s in Requirement(line).specifier if s.operator == ">="), None)


def call(*command):
    result = subprocess.run(command, capture_output=True, text=True, timeout=1500)
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout


@pytest.fixture(scope="module")
def python(tmp_path_factory):
    """An interpreter with the lowest bounds, and whatever pip picks for their own needs."""
    if PROJECT["requires-python"] != ">={}.{}".format(*sys.version_info):
        pytest.skip("the oldest releases have wheels only for the oldest Python that rowfit allows")
    folder = tmp_path_factory.mktemp("lowest")
    ignored = shutil.ignore_patterns(".*", "build", "data", "*.egg-info", "*.whl")
    shutil.copytree(ROOT, copy := folder / "copy", ignore=ignored)
    builders = CONFIG["build-system"]["requires"]
    pins = folder / "pins.txt"
    pins.write_text("".join(f"{Requirement(n).name}=={bound(n)}\n" for n in NEEDED + builders))
    call(sys.executable, "-m", "venv", folder / "env")
    install = (folder / "env/bin/pip", "install", "--no-compile", "--constraint", pins)
    call(*install, *builders)
    call(*install, "--no-build-isolation", f"{copy}[{','.join(EXTRAS)}]")
    yield str(folder / "env/bin/python")
    shutil.rmtree(folder)


@pytest.fixture
def lowest(python, monkeypatch, tmp_path):
    """The commands, servers and clusters that a test starts run on the lowest bounds."""
    monkeypatch.setattr(sys, "executable", python)
    monkeypatch.setattr("support.command.COMMAND", [python, "-m", "rowfit"])
    monkeypatch.chdir(tmp_path)


def is_right(estimate, design=A):
    return relative_error(estimate["coefficients"], lstsq(design, b)) < 1e-10


def fit(line):
    return json.loads(run(f"fit {line} --json"))


def test_every_dependency_has_a_lower_bound():
    assert [line for line in NEEDED if bound(line) is None] == []


@pytest.mark.slow
@pytest.mark.usefixtures("lowest")
class TestOnTheLowestBounds:
    def test_the_help_lists_the_options(self):
        assert "serve" in run("--help")
        assert "--target" in run("fit --help")

    @pytest.mark.parametrize(
        ("name", "write"),
        [("t.csv", TABLE.to_csv), ("t.parquet", TABLE.to_parquet), ("t.xlsx", TABLE.to_excel)],
        ids=["csv", "parquet", "xlsx"],
    )
    def test_a_table_is_fitted(self, name, write):
        write(name, index=False)
        assert is_right(fit(f"{name} --target y"), with_ones(A))

    @pytest.mark.parametrize(
        "options", [{}, {"zarr_format": 2}, {"shards": (200, 4)}], ids=["v3", "v2", "sharded"]
    )
    def test_a_store_is_fitted(self, options):
        assert is_right(fit(write_store("s.zarr", A, b, **options)))

    def test_an_accented_level_keeps_its_name(self):
        TABLE.assign(town=["Leeds", "S\u00e3o Paulo"] * (len(b) // 2)).to_csv("t.csv", index=False)
        assert "town[S\u00e3o Paulo]" in fit("t.csv --target y")["names"]

    def test_a_table_is_converted_and_its_model_saved_and_used(self):
        TABLE.to_csv("t.csv", index=False)
        run("convert t.csv t.zarr")
        assert is_right(fit("t.zarr --target y --out m.rowfit.zip"), with_ones(A))
        assert "intercept" in run("summary m.rowfit.zip")
        predicted = run("predict m.rowfit.zip t.csv").split()[1:]
        assert relative_error(predicted, with_ones(A) @ lstsq(with_ones(A), b)) < 1e-10

    def test_a_compiled_solver_runs(self):
        found = fit(f"{write_store('s.zarr', A, b)} --solver kaczmarz")
        assert relative_error(found["coefficients"], lstsq(A, b)) < 0.3

    def test_the_server_takes_rows_and_runs_a_job_on_a_cluster(self, tmp_path):
        with (
            Cluster(tmp_path) as cluster,
            Server(tmp_path, "--scheduler", cluster.address, api_key="key") as server,
        ):
            cluster.scheduler()
            cluster.worker()
            model = server.create("m")
            server.post(model, A[:100], b[:100]).raise_for_status()
            rows = {"A": A[100:200].tolist(), "b": b[100:200].tolist()}
            server.http.post(f"{model}/rows", json=rows).raise_for_status()
            job = server.start_job(model, write_store(server.sources / "s", A[200:], b[200:]))
            assert server.finish(job)["state"] == "succeeded"
            assert is_right(server.restart().estimate(model))
            pages = ["/", "/docs", "/openapi.json", "/metrics", "/v1/models", "/v1/jobs"]
            pages += ["/static/plotly.js", "/static/swagger-ui-bundle.js", f"{model}/export"]
            assert [page for page in pages if not server.http.get(page).is_success] == []
            assert server.http.put("/v1/models/bad", json={"ridge": "x"}).status_code == 422

    def test_s3_is_read(self, monkeypatch):
        s3 = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
        s3.start()
        try:
            monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{s3.get_host_and_port()[1]}")
            client = boto3.client("s3")
            client.create_bucket(Bucket="lowest")
            client.put_object(Bucket="lowest", Key="t/0.parquet", Body=TABLE.to_parquet())
            assert is_right(fit("s3://lowest/t/*.parquet --target y"), with_ones(A))
        finally:
            s3.stop()

    def test_the_estimator_works_in_scikit_learn(self, python):
        script = (
            "from rowfit.estimators import Regressor\n"
            "from sklearn.datasets import make_regression\n"
            "from sklearn.model_selection import cross_val_score\n"
            "print(cross_val_score(Regressor(), *make_regression(100, 3, random_state=0)).min())"
        )
        assert float(call(python, "-c", script)) == pytest.approx(1)

    def test_the_demo_runs(self):
        assert "Zarr against numpy" in run("demo")
