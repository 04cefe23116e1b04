"""The real Dockerfile and compose file, on a base image made here, since none may be pulled."""

import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from pathlib import Path

import httpx
import numpy as np
import pytest
import zarr

import rowfit
from support.cluster import free_port
from support.problems import problem, relative_error
from support.server import NPY, npy, wait_for

pytestmark = pytest.mark.cluster

ROOT = Path(__file__).parents[2]
SUITES = {(3, 11): "bookworm", (3, 13): "trixie"}
MEMORY_MB = {"API": 500, "SCHEDULER": 300, "WORKER": 500}
CHUNK_ROWS, CHUNKS, REPEATS = 20_000, 130, 20


def call(*command, **options):
    result = subprocess.run(
        list(map(str, command)), capture_output=True, text=True, timeout=1500, **options
    )
    assert result.returncode == 0, result.stdout[-3000:] + result.stderr[-3000:]
    return result.stdout.strip()


def succeeds(*command):
    return (
        bool(shutil.which(command[0]))
        and not subprocess.run(command, capture_output=True).returncode
    )


@pytest.fixture(scope="module")
def base_image(tmp_path_factory):
    """Debian with the Python that the wheels are fetched for. It is kept for the next run."""
    if not succeeds("docker", "info"):
        pytest.skip("there is no Docker engine")
    if (suite := SUITES.get(sys.version_info[:2])) is None:
        pytest.skip("no Debian release has this Python; use 3.11 or 3.13")
    if not succeeds("docker", "image", "inspect", name := f"rowfit-test-base:{suite}"):
        if not shutil.which("debootstrap") or os.geteuid():
            pytest.skip("making the base image needs debootstrap and root")
        folder = tmp_path_factory.mktemp("base")
        call(
            "debootstrap",
            "--variant=minbase",
            "--include=python3,python3-venv",
            suite,
            folder / "root",
        )
        call("tar", "-C", folder / "root", "--exclude=*.deb", "-cf", folder / "base.tar", ".")
        call(
            "docker", "import", "--change", "ENV PATH=/usr/sbin:/usr/bin", folder / "base.tar", name
        )
        shutil.rmtree(folder)
    return name


class Stack:
    def __init__(self, folder, base_image):
        self.folder, self.name, port = folder, f"rowfit-test-{uuid.uuid4().hex[:8]}", free_port()
        settings = {"BASE_IMAGE": base_image, "IMAGE": self.name, "PORT": port, "WORKER_TTL": "10s"}
        settings |= {"WORKER_THREADS": 1, "WORKER_CPUS": 0.5}
        settings |= {f"{service}_MEMORY": f"{size}m" for service, size in MEMORY_MB.items()}
        self.environment = os.environ | {
            f"ROWFIT_{key}": str(value) for key, value in settings.items()
        }
        self.environment["COMPOSE_PROJECT_NAME"] = self.name
        self.program = (
            ["docker", "compose"]
            if succeeds("docker", "compose", "version")
            else ["docker-compose"]
        )
        self.http = httpx.Client(base_url=f"http://127.0.0.1:{port}", timeout=30)

    def compose(self, *words):
        return call(*self.program, *words, cwd=self.folder, env=self.environment)

    def make(self, target):
        return call("make", target, cwd=self.folder, env=self.environment)

    def up(self):
        assert str(self.http.base_url) in self.make("up")
        key = (self.folder / ".env").read_text().strip().removeprefix("ROWFIT_API_KEY=")
        self.http.headers["Authorization"] = f"Bearer {key}"
        wait_for(lambda: self.get("/readyz"), 180, 0.2)

    def get(self, path):
        """The document, or nothing while the API is away."""
        try:
            return response.json() if (response := self.http.get(path)).is_success else {}
        except httpx.TransportError:
            return {}


@pytest.fixture(scope="module")
def stack(base_image, tmp_path_factory):
    folder = tmp_path_factory.mktemp("stack") / "rowfit"
    ignored = shutil.ignore_patterns(
        ".venv*", ".git", ".env", ".*_cache", "build", "data", "*.egg-info"
    )
    shutil.copytree(ROOT, folder, ignore=ignored)
    wanted = ("-c", folder / "constraints.txt", "setuptools", f"{folder}[s3,xlsx]")
    call(sys.executable, "-m", "pip", "download", "--dest", folder / "docker/wheels", *wanted)
    stack = Stack(folder, base_image)
    try:
        stack.up()
        yield stack
    finally:
        stack.http.close()
        if (folder / ".env").exists():
            stack.compose("down", "--volumes", "--timeout", "1")
        succeeds("docker", "image", "rm", stack.name)
        shutil.rmtree(folder)


def large_store(path):
    """2 GB of distinct rows of A, linked several times over against distinct values of b."""
    group, rows = zarr.create_group(path), CHUNK_ROWS * CHUNKS * REPEATS
    A = group.create_array(
        "A", shape=(rows, 100), chunks=(CHUNK_ROWS, 100), dtype="f8", compressors=None
    )
    b = group.create_array("b", shape=(rows,), chunks=(CHUNK_ROWS,), dtype="f8", compressors=None)
    rng = np.random.default_rng(0)
    for first in range(CHUNKS):
        A.blocks[first], targets = problem(CHUNK_ROWS, 100, seed=first)
        for number in range(first, CHUNKS * REPEATS, CHUNKS):
            b.blocks[number] = targets + 100 * rng.normal(size=CHUNK_ROWS)
            if number != first:
                (path / f"A/c/{number}").mkdir()
                (path / f"A/c/{number}/0").hardlink_to(path / f"A/c/{first}/0")
    return rows


def test_only_the_api_is_published_and_nothing_runs_as_root(stack):
    containers = json.loads(call("docker", "inspect", *stack.compose("ps", "-q").split()))
    ports = [
        port
        for c in containers
        for bound in c["NetworkSettings"]["Ports"].values()
        for port in bound or ()
    ]
    assert [port["HostIp"] for port in ports] == ["127.0.0.1"]
    assert [c["Config"]["User"] for c in containers] == ["rowfit"] * 4
    assert all(c["HostConfig"]["Memory"] for c in containers)
    assert {m["RW"] for c in containers for m in c["Mounts"] if m["Destination"] == "/data"} == {
        False
    }
    assert stack.http.get("/v1/models", headers={"Authorization": ""}).status_code == 401
    api = stack.compose("ps", "-q", "api")
    wait_for(
        lambda: call("docker", "inspect", "-f", "{{.State.Health.Status}}", api) == "healthy", 90, 1
    )


def test_a_job_larger_than_memory_survives_every_fault_and_a_down_and_up(stack):
    rows = large_store(store := stack.folder / "data/large.zarr")
    assert (sum(MEMORY_MB.values()) + MEMORY_MB["WORKER"]) << 20 < CHUNKS * CHUNK_ROWS * 800
    expected = rowfit.fit(store).estimate()
    for name in ("large", "posted"):
        stack.http.put(f"/v1/models/{name}").raise_for_status()
    job = stack.http.post("/v1/models/large/jobs", json={"source": "large.zarr"}).headers[
        "location"
    ]

    def goes_on():
        read = wait_for(lambda: stack.get(job), 120)["rows_read"]
        wait_for(lambda: stack.get(job).get("rows_read", 0) > read, 240, 0.1)
        assert stack.get(job)["state"] == "running"

    first, second = stack.compose("ps", "-q", "worker").split()
    api, scheduler = (stack.compose("ps", "-q", service) for service in ("api", "scheduler"))
    goes_on()
    call("docker", "kill", first)
    goes_on()
    call("docker", "start", first)
    call("docker", "network", "disconnect", f"{stack.name}_cluster", second)
    time.sleep(12)
    goes_on()
    call("docker", "network", "connect", f"{stack.name}_cluster", second)
    call("docker", "restart", "--time", "0", api)
    goes_on()
    call("docker", "kill", scheduler)
    wait_for(lambda: stack.get(job).get("waiting"), 120)
    stack.http.post(
        "/v1/models/posted/rows", content=npy(*problem()), headers=NPY
    ).raise_for_status()
    call("docker", "start", scheduler)
    goes_on()
    wait_for(lambda: stack.get(job)["state"] != "running", 600, 0.5)

    found = stack.get("/v1/models/large/estimate")
    assert (stack.get(job)["state"], found["rows"]) == ("succeeded", rows)
    assert relative_error(found["coefficients"], expected.coefficients) < 1e-10
    paths = [job, "/v1/models", "/v1/models/large/estimate", "/v1/models/posted/estimate"]
    before = list(map(stack.get, paths))
    stack.make("down")
    stack.up()
    assert list(map(stack.get, paths)) == before
