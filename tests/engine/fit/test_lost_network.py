"""A worker that is cut off and comes back makes a job lose no row, and count none twice."""

import os
import time

import numpy as np
import pytest

from support.cluster import Cluster
from support.network import TwoHosts
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server, wait_for

pytestmark = pytest.mark.slow

SILENCE_SECONDS = 10  # after which the scheduler gives a worker's tasks to the others


def test_a_job_and_posts_count_each_row_once_while_a_worker_is_cut_off(tmp_path):
    stored, posted = problem(400_000), problem(300, seed=1)
    environment = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__WORKER_TTL": f"{SILENCE_SECONDS}s"}
    with (
        TwoHosts() as hosts,
        Cluster(tmp_path, environment=environment, host=hosts.NEAR) as cluster,
        Server(tmp_path, "--scheduler", cluster.address) as server,
    ):
        cluster.scheduler()
        far = cluster.worker(host=hosts.FAR, launcher=hosts.launcher)
        model = server.create("m", stop={"trace": 1e-30})  # a stop rule makes many short tasks
        job = server.start_job(model, write_store(server.sources / "s", *stored, 400))

        def rows_read():
            return server.job(job)["rows_read"]

        def post(part):
            A, b = (values[100 * part : 100 * (part + 1)] for values in posted)
            assert server.post(model, A, b).json()["accepted"] == 100

        def stands_still():
            before = rows_read()
            time.sleep(0.7)
            return rows_read() == before

        def stall():
            before = rows_read()
            wait_for(lambda: rows_read() > before)
            hosts.cut()
            wait_for(stands_still)
            assert server.job(job)["state"] == "running"
            return rows_read()

        # A short cut: the only worker comes back, with the tasks that it had.
        stalled = stall()
        post(0)
        hosts.mend()
        wait_for(lambda: rows_read() > stalled)

        # A long cut: another worker does its tasks again, and then it comes back with them too.
        stalled = stall()
        post(1)
        cluster.worker()
        wait_for(lambda: rows_read() > stalled)
        assert far.poll() is None
        hosts.mend()
        post(2)

        assert server.finish(job)["state"] == "succeeded"
        far.wait(120)  # it has reached the scheduler, which told it to go
        found = server.estimate(model)
    A, b = map(np.concatenate, zip(stored, posted, strict=True))
    assert found["rows"] == len(b)
    assert relative_error(found["coefficients"], lstsq(A, b)) < 1e-12
