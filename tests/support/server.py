"""A real `rowfit serve` process on loopback."""

import io
import os
import re
import sqlite3
import subprocess
import sys
import time
from contextlib import closing

import httpx
import numpy as np

NPY = {"Content-Type": "application/x-npy"}


def npy(A, b=None):
    body = io.BytesIO()
    np.save(body, A if b is None else np.column_stack([A, b]))
    return body.getvalue()


def wait_for(condition, seconds=60, pause=0.02):
    """The first truthy value of `condition()`."""
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(pause)
    return value


class Server:
    """Keeps its data in `folder`/data, and reads sources from `folder`/sources."""

    def __init__(self, folder, *options, **settings):
        self.data, self.sources, self.log = folder / "data", folder / "sources", folder / "log"
        self.sources.mkdir(parents=True, exist_ok=True)
        self.options, self.settings = list(map(str, options)), settings
        self.port, self.process, self.http = 0, None, None

    def __enter__(self):
        return self.start()

    def __exit__(self, *_):
        self.kill()
        self.http.close()

    @property
    def url(self):
        return f"http://127.0.0.1:{self.port}"

    def start(self):
        environment = os.environ | {f"ROWFIT_{k.upper()}": str(v) for k, v in self.settings.items()}
        command = [sys.executable, "-m", "rowfit", "serve", "--port", str(self.port)]
        command += ["--data-dir", self.data, "--source-root", self.sources, *self.options]
        with self.log.open("wb") as log:
            self.process = subprocess.Popen(command, stderr=log, env=environment)

        def listening():
            assert self.process.poll() is None, self.log.read_text()
            return re.search(r"serving on http://[\d.]+:(\d+)", self.log.read_text())

        try:
            self.port = int(wait_for(listening)[1])
            self.http = self.http or self.client()
            wait_for(self._answers)
        except BaseException:
            self.kill()
            raise
        return self

    def client(self, **options):
        key = self.settings.get("api_key")
        headers = {"Authorization": f"Bearer {key}"} if key else {}
        return httpx.Client(base_url=self.url, **{"timeout": 60, "headers": headers, **options})

    def _answers(self):
        try:
            return self.http.get("/healthz").is_success
        except httpx.TransportError:
            return False

    def kill(self):
        self.process.kill()
        self.process.wait()

    def restart(self):
        """As after a crash."""
        self.kill()
        return self.start()

    def sql(self, *statement):
        with closing(sqlite3.connect(self.data / "rowfit.db")) as connection, connection:
            return connection.execute(*statement).fetchall()

    def create(self, name, **spec):
        response = self.http.put(f"/v1/models/{name}", json=spec)
        assert response.status_code == 201, response.text
        return f"/v1/models/{name}"

    def post(self, model, A, b, **headers):
        return self.http.post(f"{model}/rows", content=npy(A, b), headers=NPY | headers)

    def estimate(self, model):
        return self.http.get(f"{model}/estimate").raise_for_status().json()

    def start_job(self, model, source, **fields):
        response = self.http.post(f"{model}/jobs", json={"source": str(source), **fields})
        assert response.status_code == 202, response.text
        return response.headers["location"]

    def job(self, path):
        return self.http.get(path).raise_for_status().json()

    def finish(self, path, seconds=120):
        """The job's document once it has ended."""
        wait_for(lambda: self.job(path)["state"] not in ("queued", "running"), seconds)
        return self.job(path)
