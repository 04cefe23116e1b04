"""A source is partitions with positions of its own, and need not end."""

import json
from contextlib import closing
from dataclasses import asdict
from functools import partial

import numpy as np

from rowfit.engine.admission import admit_any
from rowfit.engine.fit.driver import Fit, fit_source
from rowfit.engine.fit.progress import Cursor, Progress
from rowfit.engine.fit.threads import Threads
from rowfit.engine.learning.model import Model
from rowfit.engine.rows.reading import Opened
from rowfit.engine.spec import parse_spec
from rowfit.storage.source import Arrays, Partition, SequentialSource
from support.problems import lstsq, problem, relative_error

A, b = problem(900)


class Feed(SequentialSource):
    """It has `ready` rows so far."""

    bounded = False

    def __init__(self, targets, ready):
        self.targets, self.ready, self.idle = targets, ready, 0

    def batches(self):
        raise AssertionError("an unbounded source cannot be read from its start")

    def partitions(self, after, rows_read):
        row = after and after["offset"]
        while True:
            if row == self.ready:
                self.idle += 1
                yield None
                continue
            rows, row = slice(row, row + 100), row + 100
            raw = Arrays(A[rows], self.targets[rows, None])
            yield Partition(partial(list, [raw]), 100, {"offset": row}, row)


def until_idle(feed, now):
    feed.idle = 0
    with Threads() as runner, closing(Fit(Opened(feed), now, runner, admit_any)) as fit:
        while (results := fit.read(now, lambda: feed.idle > 3)) is not None:
            now = fit.advance(now, results, admit_any)
    return now


def test_a_fit_waits_for_an_unbounded_source_and_goes_on_from_its_own_position():
    now = until_idle(Feed(b, 400), Progress(Model(parse_spec({}))))
    assert (now.model.rows, now.cursor.position, now.cursor.finished) == (
        400,
        {"offset": 400},
        False,
    )
    stored = Cursor(**json.loads(json.dumps(asdict(now.cursor))))
    now = until_idle(Feed(b, 900), Progress(now.model, stored))
    assert (now.model.rows, now.cursor.rows_read) == (900, 900)
    assert relative_error(now.model.solution.x[:, 0], lstsq(A, b)) < 1e-12


def test_an_unbounded_source_is_never_read_twice():
    spec = parse_spec({"loss": "logistic", "stop": {"max_rows": 550}})
    with Threads() as runner:
        model = fit_source(Model(spec), Opened(Feed(np.arange(900) % 2.0, 900)), runner, admit_any)
    assert (model.rows, model.rows_read, model.ended) == (550, 550, "max_rows")
