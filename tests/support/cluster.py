"""A dask scheduler and workers, as real processes on loopback or in a test's own network."""

import socket
import subprocess
import sys

from support.server import wait_for

_QUIET = ["--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


class Cluster:
    def __init__(self, folder, protocol="tcp", environment=None, host="127.0.0.1"):
        self.folder, self.host, self.port = folder, host, free_port()
        self.protocol, self.environment = protocol, environment
        self.address, self.processes = f"{protocol}://{host}:{self.port}", []

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.kill(*self.processes)

    def _start(self, ready, *words, host=None, launcher=()):
        options = [*_QUIET, "--host", host or self.host, "--protocol", self.protocol]
        log = self.folder / f"dask-{len(self.processes)}.log"
        with log.open("wb") as sink:
            process = subprocess.Popen(
                [*launcher, sys.executable, "-m", "dask", *words, *options],
                stderr=sink,
                cwd=self.folder,
                env=self.environment,
            )
        self.processes.append(process)
        wait_for(lambda: ready in log.read_text())
        return process

    def scheduler(self):
        return self._start("Scheduler at", "scheduler", "--port", str(self.port))

    def worker(self, **place):
        words = ("worker", self.address, "--nthreads", "1", "--no-nanny")
        return self._start("Registered to", *words, **place)

    def kill(self, *processes):
        for process in processes:
            process.kill()
            process.wait()
