"""A cluster of one's own over TLS, set up by the commands of docs/deployment.md."""

import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from support.cluster import Cluster, free_port
from support.command import refused, run
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not shutil.which("openssl"), reason="openssl is not installed"),
]

PAGE = Path(__file__).parents[3] / "docs/deployment.md"
TLS = "DASK_DISTRIBUTED__COMM__TLS__"
A, b = problem()


def certify(folder):
    """The variables that the manual's commands export, for a new certificate."""
    blocks = re.findall(r"^```sh\n((?:openssl|export) .*?)^```", PAGE.read_text(), re.M | re.S)
    assert len(blocks) == 2
    script = "".join(blocks) + "env | grep ^DASK_"
    printed = subprocess.check_output(["sh", "-ec", script], cwd=folder, text=True)
    return dict(line.split("=", 1) for line in printed.splitlines())


@pytest.fixture(scope="module")
def cluster(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    write_store(folder / "s", A, b)
    with Cluster(folder, "tls", os.environ | certify(folder)) as running:
        running.scheduler()
        running.worker()
        yield running


def test_a_fit_needs_only_the_authority_and_the_client_settings(cluster):
    names = [TLS + name for name in ("CA_FILE", "CLIENT__CERT", "CLIENT__KEY")]
    environment = os.environ | {name: cluster.environment[name] for name in names}
    line = f"fit s --json --scheduler {cluster.address}"
    found = json.loads(run(line, cwd=cluster.folder, env=environment))
    assert relative_error(found["coefficients"], lstsq(A, b)) < 1e-12


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({}, f"needs a certificate: set {TLS}CA_FILE"),
        ({f"{TLS}CA_FILE": "absent", f"{TLS}CLIENT__CERT": "absent"}, "No such file"),
    ],
    ids=["unset", "absent"],
)
def test_a_fit_without_a_certificate_says_what_to_set(tmp_path, settings, advice):
    write_store(tmp_path / "s", A, b)
    line = f"fit s --scheduler tls://127.0.0.1:{free_port()}"
    assert advice in refused(line, cwd=tmp_path, env=os.environ | settings)


def test_a_server_with_the_wrong_certificate_says_so_until_it_is_replaced(
    cluster, tmp_path, monkeypatch
):
    for name, value in certify(tmp_path).items():
        monkeypatch.setenv(name, value)
    shutil.copy(cluster.folder / "cert.pem", tmp_path / "authority.pem")
    monkeypatch.setenv(f"{TLS}CA_FILE", str(tmp_path / "authority.pem"))
    with Server(tmp_path, "--scheduler", cluster.address) as server:
        wait_for(lambda: "the handshake failed" in server.http.get("/readyz").text)
        for name in ("cert.pem", "key.pem"):
            shutil.copy(cluster.folder / name, tmp_path)
        job = server.start_job(server.create("m"), write_store(server.sources / "s", A, b))
        assert server.finish(job)["state"] == "succeeded"


def test_a_plain_address_for_a_tls_scheduler_is_explained(cluster, tmp_path):
    with Server(tmp_path, "--scheduler", cluster.address.replace("tls:", "tcp:")) as server:
        wait_for(lambda: "the handshake failed" in server.http.get("/readyz").text)
        assert "both use tls://" in server.http.get("/readyz").text


def test_a_tls_address_for_a_plain_scheduler_is_explained(tmp_path, monkeypatch):
    with Cluster(tmp_path) as plain:
        plain.scheduler()
        for name, value in certify(tmp_path).items():
            monkeypatch.setenv(name, value)
        with Server(tmp_path, "--scheduler", plain.address.replace("tcp:", "tls:")) as server:
            wait_for(lambda: "the handshake failed" in server.http.get("/readyz").text)
            assert "both ends use tcp://" in server.http.get("/readyz").text
