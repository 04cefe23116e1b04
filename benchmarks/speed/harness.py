"""Run contenders in turn, each time in a fresh process, and keep the medians."""

import multiprocessing
import re
import statistics
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

LONG_SECONDS = 10
"""A run longer than this is not repeated."""


@dataclass
class Sample:
    seconds: float
    x: object = None
    peak_bytes: int = 0
    more: dict = field(default_factory=dict)


@dataclass
class Row:
    name: str
    seconds: float
    error: float | None
    peak_bytes: float
    more: dict


@dataclass
class Target:
    text: str
    measured: float
    bound: float
    at_most: bool
    unit: str = "×"

    @property
    def met(self):
        return self.measured <= self.bound if self.at_most else self.measured >= self.bound


@dataclass
class Result:
    title: str
    rows: int
    contenders: dict[str, Row]
    targets: list[Target]


def peak_bytes(pid="self"):
    """The most resident memory that a process has had (Linux)."""
    return 1024 * int(re.search(r"VmHWM:\s*(\d+)", Path(f"/proc/{pid}/status").read_text())[1])


def import_ahead():
    """Import what rowfit imports only once it needs it. No contender is timed on its imports."""
    import dask.threaded  # noqa: F401
    import scipy.special  # noqa: F401


def timed(work):
    """A sample of `work()`, which gives the coefficients."""
    started = time.perf_counter()
    x = work()
    return Sample(time.perf_counter() - started, x)


def _in_child(contender):
    try:
        sample = contender()
    except ImportError:
        return None
    sample.peak_bytes = sample.peak_bytes or peak_bytes()
    return sample


def distance_from(reference):
    return lambda x: float(np.linalg.norm(np.ravel(x) - reference) / np.linalg.norm(reference))


def in_fresh_process(contender):
    """The contender's sample, or None if it lacks a package."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_in_child, contender).result()


def race(contenders: dict[str, Callable[[], Sample]], error, repeats=3) -> dict[str, Row]:
    """A contender whose package is not installed is left out."""
    samples = {name: [] for name in contenders}
    for _ in range(repeats):
        for name, contender in contenders.items():
            if samples[name] and samples[name][0].seconds > LONG_SECONDS:
                continue
            if (sample := in_fresh_process(contender)) is not None:
                samples[name].append(sample)
    return {
        name: Row(
            name,
            statistics.median(one.seconds for one in runs),
            None if error is None or runs[0].x is None else max(error(one.x) for one in runs),
            statistics.median(one.peak_bytes for one in runs),
            {key: statistics.median(one.more[key] for one in runs) for key in runs[0].more},
        )
        for name, runs in samples.items()
        if runs
    }
