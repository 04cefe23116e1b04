"""Small work must cost little: however large the model is, and in a new process."""

import json
import time
from functools import partial

import numpy as np
import pandas as pd
import psutil
import uvloop

from benchmarks.speed.harness import Result, Sample, Target, peak_bytes, race
from benchmarks.speed.served import MODEL, TYPES, encoded, post_all, server
from benchmarks.speed.stored import whole_process

POSTS = 1000


def _posts(port, pid, bodies):
    """Time one client's posts, and count the bytes that the server writes for them."""
    written, started = psutil.Process(pid).io_counters().write_chars, time.perf_counter()
    latencies = uvloop.run(post_all(port, f"{MODEL}/rows", bodies, "json", clients=1))
    seconds = time.perf_counter() - started
    written = psutil.Process(pid).io_counters().write_chars - written
    p50, p99 = np.percentile(latencies, [50, 99]) * 1000
    return Sample(seconds, None, peak_bytes(pid), {"p50 ms": p50, "p99 ms": p99, "bytes": written})


def _visits(rng, users):
    x = rng.normal(size=(len(users), 3))
    table = pd.DataFrame(x, columns=["a", "b", "c"])
    return table.assign(y=x.sum(axis=1) + rng.normal(size=len(x)), user=[f"u{u}" for u in users])


def _with_levels(folder, levels):
    rng = np.random.default_rng(0)
    first = _visits(rng, np.arange(2 * levels) % levels).to_parquet()
    batches = (_visits(rng, rng.integers(levels, size=10)) for _ in range(POSTS))
    bodies = [json.dumps(batch.to_dict("records")).encode() for batch in batches]
    with server(folder, True) as (http, port, pid):
        http.delete(MODEL)
        http.put(MODEL, json={"formula": "y ~ a + b + c | user"}).raise_for_status()
        parquet = {"Content-Type": "application/vnd.apache.parquet"}
        http.post(f"{MODEL}/rows", content=first, headers=parquet).raise_for_status()
        return _posts(port, pid, bodies)


def many_levels(folder):
    counts = (1000, 100_000, 1_000_000)
    entries = {f"rowfit, {n:,} levels": partial(_with_levels, folder, n) for n in counts}
    few, *others = (found := race(entries, None)).values()
    targets = []
    for count, many in zip(counts[1:], others, strict=True):
        written = many.more["bytes"] / few.more["bytes"]
        targets += [
            Target(f"{count:,} levels over 1,000: time", many.seconds / few.seconds, 1.2, True),
            Target(f"{count:,} levels over 1,000: bytes written", written, 1.2, True),
        ]
    yield Result("Post ten rows with an absorbed effect", 10 * POSTS, found, targets)


def _with_covariance(folder, covariance):
    rows = np.random.default_rng(0).normal(size=(4000 + POSTS, 401))
    A, b = rows[:, :-1], rows[:, -1]
    bodies = [encoded(A[i : i + 1], b[i : i + 1], "json") for i in range(POSTS)]
    with server(folder, True) as (http, port, pid):
        http.delete(MODEL)
        http.put(MODEL, json={"covariance": covariance}).raise_for_status()
        first, npy = encoded(A[POSTS:], b[POSTS:], "npy"), {"Content-Type": TYPES["npy"]}
        http.post(f"{MODEL}/rows", content=first, headers=npy).raise_for_status()
        return _posts(port, pid, bodies)


def wide_robust_errors(folder):
    kinds = ("hc1", "classical")
    entries = {f"rowfit, {kind}": partial(_with_covariance, folder, kind) for kind in kinds}
    robust, classical = (found := race(entries, None)).values()
    target = Target("hc1: time over classical", robust.seconds / classical.seconds, 3, True)
    yield Result("Post one row of 400 columns", POSTS, found, [target])


def start_up(folder):
    rng, rows = np.random.default_rng(0), 1000
    _visits(rng, rng.integers(5, size=rows)).to_csv(path := folder / "small.csv", index=False)
    words = ["fit", str(path), "--target", "y", "--json"]
    imports = "import numpy, scipy.linalg, pyarrow, pydantic"
    scripts = {
        "rowfit": f"import sys; sys.argv[1:] = {words}; from rowfit.cli.main import main; main()",
        imports: f"""{imports}; print('{{"coefficients": []}}')""",
    }
    entries = {name: partial(whole_process, script) for name, script in scripts.items()}
    own, bare = (found := race(entries, None, repeats=7)).values()
    target = Target("time over the imports", own.seconds / bare.seconds, 1.7, True)
    yield Result("`rowfit fit` on a small CSV file", rows, found, [target])
