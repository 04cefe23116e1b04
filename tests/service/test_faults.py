"""Long runs against a real server: kills at random moments, a fuzzer, and probes under load."""

import json
import os
import random
import re
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import httpx
import numpy as np
import pytest

import rowfit
from support.problems import lstsq, problem, relative_error, write_store
from support.remote import Web
from support.server import NPY, Server, npy, wait_for

pytestmark = pytest.mark.slow

ORDERED = {"name": "sqn", "lambda2": 1e-4, "batch_size": 7}


def batch(writer, number):
    return problem((1, 3, 200)[number % 3], 8, seed=1_000_000 * writer + number)


def test_twenty_kills_lose_no_row_and_count_none_twice(tmp_path):
    done, chance = threading.Event(), random.Random(0)

    def write(writer, model):
        sent, retries = [], 0
        with server.client() as http:
            while not done.is_set():
                rows = batch(writer, len(sent))
                headers = NPY | {"Idempotency-Key": f"{writer}-{len(sent)}"}
                for _ in range(3000):
                    try:
                        http.post(
                            f"{model}/rows", content=npy(*rows), headers=headers
                        ).raise_for_status()
                        break
                    except httpx.TransportError:
                        retries += 1
                        time.sleep(0.05)
                sent.append(rows)
        assert retries >= 20
        return sent

    with Server(tmp_path) as server, ThreadPoolExecutor(9) as pool:
        shared, ordered = server.create("shared"), server.create("ordered", solver=ORDERED)
        writers = [pool.submit(write, i, shared if i else ordered) for i in range(9)]
        try:
            for _ in range(20):
                time.sleep(chance.uniform(0.1, 0.6))
                server.restart()
        finally:
            done.set()
        in_order, *others = (writer.result() for writer in writers)
        A, b = map(np.concatenate, zip(*(rows for sent in others for rows in sent), strict=True))
        found = server.restart().estimate(shared)
        assert found["rows"] == len(b)
        assert relative_error(found["coefficients"], lstsq(A, b)) < 1e-9
        A, b = map(np.concatenate, zip(*in_order, strict=True))
        found, unbroken = server.estimate(ordered), rowfit.fit((A, b), solver=ORDERED).estimate()
        assert found["rows"] == len(b)
        assert relative_error(found["coefficients"], unbroken.coefficients) < 1e-9


@pytest.fixture
def two_cores():
    """A job commits two tasks for each core at a time, so this fixes the size of its steps."""
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, sorted(cores)[:2])
    yield
    os.sched_setaffinity(0, cores)


@pytest.mark.usefixtures("two_cores")
def test_an_order_free_job_killed_again_and_again_counts_each_block_once(tmp_path):
    """The store holds back its later chunks, so each kill meets the job partway at any speed."""
    A, b = problem(3_000_000, 20)
    store = write_store(tmp_path / "s.zarr", A, b, 10_000, compressors=None)
    served, asked, reads = 0, [0], []

    def held_back(path):
        if chunk := re.search(r"/A/c/(\d+)", path):
            asked.append(int(chunk[1]))
            wait_for(lambda: int(chunk[1]) < served)

    with Web() as web, Server(tmp_path, "--source-root", web.url) as server:
        files = filter(Path.is_file, store.rglob("*"))
        web.files = {file.relative_to(tmp_path).as_posix(): file.read_bytes() for file in files}
        web.fault = held_back
        job = server.start_job(model := server.create("m"), f"{web.url}/s.zarr")
        for served in (70, 150, 230, 290):
            wait_for(lambda served=served: max(asked) >= served)
            time.sleep(random.Random(served).uniform(0, 0.2))
            reads.append(server.restart().job(job)["rows_read"])
        served = 300
        assert (server.finish(job)["state"], 0 < reads[-1] < len(b)) == ("succeeded", True)
        assert server.estimate(model)["rows"] == len(b)
        assert relative_error(server.estimate(model)["coefficients"], lstsq(A, b)) < 1e-9
        web.shutdown()


def test_the_probe_is_answered_all_through_a_large_upload_and_a_job(tmp_path):
    A, b = problem(400_000, 50)
    text = json.dumps({"A": A[:100_000].tolist(), "b": b[:100_000].tolist()}).encode()
    with Server(tmp_path) as server, server.client() as probe, ThreadPoolExecutor(1) as pool:
        store, model = write_store(server.sources / "s", A, b, 2000), server.create("m")
        for work in (
            lambda: server.http.post(f"{model}/rows", content=text).raise_for_status(),
            lambda: server.post(model, A, b).raise_for_status(),
            lambda: server.finish(server.start_job(model, store)),
        ):
            running, answered = pool.submit(work), 0
            while not running.done():
                answered += probe.get("/healthz").is_success
            assert running.result()
            assert answered > 20


def test_schemathesis_finds_no_server_error(tmp_path):
    with Server(tmp_path) as server:
        server.post(server.create("prices"), *problem(50, 2))
        server.create("table", target="price")
        write_store(server.sources / "rows.zarr", *problem(50, 2))
        fuzzer = Path(sys.executable).with_name("schemathesis")
        command = [fuzzer, "run", f"{server.url}/openapi.json", "--seed=1", "--max-examples=40"]
        checks = "not_a_server_error,response_schema_conformance,content_type_conformance"
        result = subprocess.run(
            [*command, f"--checks={checks}"],
            cwd=tmp_path,
            capture_output=True,
            text=True,
            timeout=900,
        )
        assert result.returncode == 0, result.stdout[-6000:]
        assert "Traceback" not in server.log.read_text()
