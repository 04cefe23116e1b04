"""The CPU time of each step of a clustered fit, and what they project to for docs/deployment.md."""

import tempfile
import time
from pathlib import Path

import psutil
import zarr
from distributed import LocalCluster

import rowfit
from benchmarks.speed.data import save_store
from rowfit.engine.fit.partitions import task_bytes

ROWS = 2_000_000
TASK_BYTES = 32e6  # two chunks, which is what a store of this size gets


def cpu_seconds(pid):
    return sum(psutil.Process(pid).cpu_times()[:2])


def main():
    options = {
        "n_workers": 1,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": None,
    }
    with tempfile.TemporaryDirectory() as folder, LocalCluster(**options) as cluster:
        save_store(store := Path(folder, "rows.zarr"), ROWS, 100, compressed=True)
        tasks = zarr.open_group(store)["A"].nbytes / TASK_BYTES
        worker = cluster.workers[0].pid
        rowfit.fit(store, scheduler=cluster.scheduler_address)
        before = cpu_seconds(worker), time.process_time(), time.thread_time()
        rowfit.fit(store, scheduler=cluster.scheduler_address)
        after = cpu_seconds(worker), time.process_time(), time.thread_time()
    # The scheduler and the client are threads of this process; merging is done on its main thread.
    block, here, merge = ((late - early) / tasks for early, late in zip(before, after, strict=True))
    print(f"per task, in ms: worker {1e3 * block:.0f}, merge {1e3 * merge:.1f}, ", end="")
    print(f"scheduler and client {1e3 * (here - merge):.1f}")
    for terabytes in (1, 100):
        size = task_bytes(terabytes * 10**12)
        count, work = terabytes * 1e12 / size, block * size / TASK_BYTES
        minutes = [count * max(work / threads, here) / 60 for threads in (4, 16, 64, 256)]
        print(
            f"{terabytes} TB in tasks of {size / 1e6:.0f} MB keeps {work / here:.0f} threads busy"
        )
        print("  minutes on 4, 16, 64, 256 threads:", *(f"{m:.1f}" for m in minutes))


if __name__ == "__main__":
    main()
