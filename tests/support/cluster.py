"""A dask scheduler and workers, as real processes on loopback."""

import socket
import subprocess
import sys

from support.server import wait_for

_QUIET = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, folder, protocol="tcp", environment=None):
        self.folder, self.port = folder, free_port()
        self.protocol, self.environment = protocol, environment
        self.address, self.processes = f"{protocol}://127.0.0.1:{self.port}", []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)

    def _start(self, ready, *words):
        log = self.folder / f"dask-{len(self.processes)}.log"
        with log.open("wb") as sink:
            process = subprocess.Popen(
                [sys.executable, "-m", "dask", *words, *_QUIET, "--protocol", self.protocol],
                stderr=sink,
                cwd=self.folder,
                env=self.environment,
            )
        self.processes.append(process)
        wait_for(lambda: ready in log.read_text())
        return process

    def scheduler(self):
        return self._start("Scheduler at", "scheduler", "--port", str(self.port))

    def worker(self):
        return self._start("Registered to", "worker", self.address, "--nthreads", "1", "--no-nanny")

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()
