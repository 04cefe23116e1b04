"""The nginx recipe, read from docs/deployment.md, in a real nginx on loopback."""

import os
import re
import shutil
import socket
import ssl
import subprocess
from contextlib import contextmanager
from pathlib import Path

import httpx
import pytest

from support.cluster import free_port
from support.problems import lstsq, problem, relative_error, write_store
from support.server import NPY, Server, npy, wait_for

pytestmark = pytest.mark.slow

PAGE = Path(__file__).parents[2] / "docs/deployment.md"
NGINX = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin")
KEY = {"Authorization": "Bearer secret"}

needs_nginx = pytest.mark.skipif(
    not (NGINX and shutil.which("openssl")), reason="nginx or openssl is not installed"
)


@contextmanager
def proxy(folder, server):
    """A client of nginx, where only the recipe's addresses and paths are changed."""
    (recipe,) = re.findall(r"^```nginx\n(.*?)^```", PAGE.read_text(), re.M | re.S)
    port = free_port()
    recipe, listens = re.subn(r"\blisten \S+", f"listen 127.0.0.1:{port}", recipe)
    assert listens == 1
    recipe = recipe.replace("http://127.0.0.1:8000", server.url)
    recipe = recipe.replace("/etc/ssl/rowfit", str(folder))
    request = "openssl req -x509 -nodes -subj /CN=test -addext subjectAltName=IP:127.0.0.1"
    request += " -addext keyUsage=digitalSignature,keyCertSign -keyout key.pem -out cert.pem"
    subprocess.run(request.split(), cwd=folder, check=True, capture_output=True)
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    paths = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; error_log stderr; events {}\n"
        f"http {{ access_log off; {paths}\n{recipe}}}"
    )
    trust = ssl.create_default_context(cafile=folder / "cert.pem")
    with subprocess.Popen([NGINX, "-p", folder, "-c", "nginx.conf", "-e", "stderr"]) as process:

        def listening():
            assert process.poll() is None
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        try:
            wait_for(listening)
            url = f"https://127.0.0.1:{port}"
            with httpx.Client(base_url=url, verify=trust, timeout=120) as http:
                yield http
        finally:
            process.kill()


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("proxy")
    with Server(folder, api_key="secret") as server, proxy(folder, server) as http:
        yield server, http


@needs_nginx
def test_the_recipe_does_not_publish_a_keyless_server(server, tmp_path):
    visitors = [
        {"Host": "rowfit.example.com"},
        {"Host": "localhost"},
        {"Host": f"127.0.0.1:{server.port}", "Origin": server.url},
        {"Host": "[::1]", "X-Forwarded-For": "127.0.0.1"},
        {"Host": "localhost", "X-Forwarded-For": "", "Connection": "X-Forwarded-For, Host"},
    ]
    with proxy(tmp_path, server) as http:
        for headers in visitors:
            for method, path in (("GET", "/v1/models"), ("PUT", "/v1/models/open"), ("GET", "/")):
                response = http.request(method, path, headers=headers)
                assert (response.status_code, "ROWFIT_API_KEY" in response.text) == (403, True)
        assert http.get("/healthz").status_code == 200
    assert server.http.get("/v1/models/open").status_code == 404


@pytest.mark.parametrize(
    "header",
    ["Forwarded", "Via", "X-Forwarded-For", "X-Forwarded-Host", "X-Forwarded-Proto", "X-Real-IP"],
)
def test_a_keyless_server_refuses_any_proxy_that_names_itself(server, header):
    response = server.http.get("/v1/models", headers={header: "127.0.0.1"})
    assert (response.status_code, "proxy" in response.text) == (403, True)


@needs_nginx
def test_with_a_key_the_pages_jobs_and_redirects_work(keyed):
    server, http = keyed
    assert http.get("/v1/models", headers={"Host": "localhost"}).status_code == 401
    assert {http.get(page).status_code for page in ("/", "/docs", "/static/app.js")} == {200}
    browser = KEY | {"Origin": str(http.base_url)}
    assert http.put("/v1/models/job", headers=browser).status_code == 201
    write_store(server.sources / "s", *problem())
    job = http.post("/v1/models/job/jobs", json={"source": "s"}, headers=KEY).headers["location"]
    wait_for(lambda: http.get(job, headers=KEY).json()["state"] == "succeeded")
    moved = http.get("/v1/models/", headers=KEY)
    assert moved.headers["location"] == str(http.base_url.join("/v1/models"))


@needs_nginx
@pytest.mark.parametrize("framing", ["sized", "chunked"])
def test_large_bodies_pass_both_ways(keyed, framing):
    (_, http), (A, b), model = keyed, problem(400_000, 9), f"/v1/models/{framing}"
    body = npy(A, b)

    def post(headers):
        content = body if framing == "sized" else iter([body[:1000], body[1000:]])
        return http.post(f"{model}/rows", content=content, headers=NPY | headers)

    http.put(model, headers=KEY).raise_for_status()
    assert post({}).status_code == 401
    assert post(KEY).json()["accepted"] == 400_000
    predicted = http.post(f"{model}/predict", content=npy(A), headers=NPY | KEY).json()
    assert relative_error(predicted["predictions"], A @ lstsq(A, b)) < 1e-12
