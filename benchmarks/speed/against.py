"""`python -m benchmarks.speed.against COMMIT [CASE or GROUP...]`: today's time over a commit's.

Only rowfit's own contenders run, under each code in turn. The best of each one's runs counts.
"""

import math
import os
import subprocess
import sys
import tempfile
from collections import defaultdict
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

from benchmarks.speed.__main__ import cases_named
from benchmarks.speed.harness import LONG_SECONDS, Row, in_fresh_process

REPEATS = int(os.environ.get("REPEATS", "5"))


@contextmanager
def installed(commit):
    """Give a folder with that commit's rowfit in it."""
    with tempfile.TemporaryDirectory() as source, tempfile.TemporaryDirectory() as target:
        archive = subprocess.run(["git", "archive", commit], capture_output=True, check=True)
        subprocess.run(["tar", "-x", "-C", source], input=archive.stdout, check=True)
        install = [sys.executable, "-m", "pip", "install", "--quiet", "--no-deps", "--target"]
        subprocess.run([*install, target, source], check=True)
        yield target


def seconds_with(release, contender):
    """The contender's time with the code in `release`, or NaN if that code cannot do the work."""
    with (
        mock.patch.dict(os.environ, PYTHONPATH=release),
        mock.patch.object(sys, "path", [release, *sys.path]),
    ):
        try:
            sample = in_fresh_process(contender)
        except Exception as error:
            print(f"The commit's code failed: {error!r:.200}", file=sys.stderr)
            return math.nan
    return math.nan if sample is None else sample.seconds


def compare(release, contender):
    """The least time with today's code, and with the release's."""
    now, then = [], []
    turns = [
        lambda: now.append(in_fresh_process(contender).seconds),
        lambda: then.append(seconds_with(release, contender)),
    ]
    while len(now) < REPEATS and sum(now + then) < 2 * LONG_SECONDS:
        for turn in turns:
            turn()
        turns.reverse()  # the one that runs second finds memory and caches warm
    return min(now), min(then)


def report(case, release):
    times = {}

    def race(contenders, *_, **__):
        own = (name for name in contenders if name.startswith("rowfit"))
        times.update({name: compare(release, contenders[name]) for name in own})
        # The case goes on to work out its ratios. They are not shown, so any figures will do.
        return {name: Row(name, 1, 0.0, 1, defaultdict(lambda: 1)) for name in contenders}

    with (
        tempfile.TemporaryDirectory(prefix="rowfit-bench-") as folder,
        mock.patch(f"{case.__module__}.race", race),
    ):
        for result in case(Path(folder)):
            for name, (now, then) in times.items():
                before = "not possible | " if math.isnan(then) else f"{then:.3f} | {now / then:.2f}"
                print(f"| {result.title} | {name} | {now:.3f} | {before} |", flush=True)
            times.clear()


def main(commit, *names):
    cases = [case for cases in cases_named(names).values() for case in cases]
    with installed(commit) as release:
        print(f"| Work | Contender | Seconds | At {commit} | Ratio |\n|---|---|--:|--:|--:|")
        for case in cases:
            report(case, release)


if __name__ == "__main__":
    main(*sys.argv[1:])
