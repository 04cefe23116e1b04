"""The fit driver: the one loop that feeds a stored source to a model and decides when to stop."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator
from contextlib import closing
from dataclasses import dataclass, replace

from rowfit.core.errors import RowfitError
from rowfit.engine import plan
from rowfit.engine.agreement import Agreement
from rowfit.engine.blocks import Tally
from rowfit.engine.model import Admit, Model
from rowfit.engine.plan import Cursor, Cut, Done, Task
from rowfit.engine.runner import Runner, Wave
from rowfit.engine.sources import Opened
from rowfit.solvers.protocol import MultiPass
from rowfit.storage.source import IndexedSource

_SEQUENTIAL_NOTE = (
    "The file can only be read in order and may be sorted, so an accuracy rule cannot end the "
    "fit early. `rowfit convert` makes a store that can be sampled."
)


@dataclass(frozen=True)
class Progress:
    model: Model
    cursor: Cursor
    error: RowfitError | None = None
    """What stopped the fit at `cursor`. The model holds exactly the rows before it."""


class Fit:
    """One run over a source. `waves` reads ahead; `advance` applies a wave to a model.

    They are apart so that a job can apply each wave inside a transaction, to whatever the model
    has become by then.
    """

    def __init__(self, opened: Opened, model: Model, runner: Runner, admit: Admit) -> None:
        self._opened, self._runner, self._admit = opened, runner, admit
        self._spec, self._order_free = model.spec, model.order_free
        stop = model.spec.stop
        self._epochs = (stop.max_epochs or 1) if isinstance(model.method, MultiPass) else 1
        self._sampled = isinstance(opened.source, IndexedSource)
        self._agreement = Agreement(model.spec) if stop.wants_accuracy and self._sampled else None
        self._notes = opened.notes
        if stop.wants_accuracy and not self._sampled:
            self._notes += (_SEQUENTIAL_NOTE,)

    def waves(
        self, start: Cursor, current: Callable[[], Model], interrupted: Callable[[], bool]
    ) -> Generator[list[Done]]:
        """The results of each wave, in order, then an empty list to say that the source ended."""

        def settled() -> bool:  # a table's first rows decide which columns are categories
            return self._spec.target is None or current().layout is not None

        def width() -> int:
            if not settled():
                return 1
            return 2 * self._runner.threads if self._order_free and self._sampled else 2

        limit = self._spec.stop.max_rows
        room = math.inf if limit is None else limit - current().rows_read
        planned = plan.waves(self._cuts(start), width, self._spec.stop.may_end_early)
        flight: deque[Wave[Done]] = deque()
        try:
            while True:
                while len(flight) < 1 + settled() and (cuts := next(planned, None)):
                    tasks, layout = [], current().layout
                    for cut in cuts:
                        # Rows that may pass max_rows come back whole, to be cut at the very row.
                        room -= cut.rows
                        reduce = self._order_free and room >= 0
                        tasks.append(Task(self._spec, layout, self._admit, cut, reduce))
                    flight.append(self._runner.submit(tasks))
                if not flight:
                    yield []
                    return
                if (results := flight[0].results(interrupted)) is None:
                    return
                flight.popleft()
                yield results
        finally:
            for wave in flight:
                wave.cancel()

    def _cuts(self, start: Cursor) -> Iterator[Cut]:
        source = self._opened.source
        for epoch in range(start.epoch, self._epochs):
            cursor = start if epoch == start.epoch else Cursor(epoch)
            if isinstance(source, IndexedSource):
                yield from plan.indexed_cuts(source, self._spec, cursor, self._order_free)
            else:
                yield from plan.sequential_cuts(source, cursor)

    def advance(self, model: Model, cursor: Cursor, wave: list[Done], admit: Admit) -> Progress:
        model = model.changed(tally=model.tally + Tally(notes=self._notes))
        if not wave:
            ended = "max_epochs" if self._epochs == self._spec.stop.max_epochs else "exhausted"
            return Progress(
                model.changed(ended=ended, doubted=False), replace(cursor, finished=True)
            )
        for done in wave:
            try:
                model, stopped = self._learned(model, done, admit)
            except RowfitError as error:
                return Progress(model, cursor, error)
            cursor = replace(done.cursor, finished=stopped)
            if stopped:
                break
        return Progress(model, cursor)

    def _learned(self, model: Model, done: Done, admit: Admit) -> tuple[Model, bool]:
        """The model after one task, and whether a rule ends the fit there."""
        if done.error is not None:
            raise done.error
        again, limit = done.cursor.epoch > 0, self._spec.stop.max_rows
        for number, block in enumerate(done.blocks, 1):
            start = 0
            while True:
                if limit is not None and model.rows_read >= limit:
                    return model, True
                stop = start + self._rows_to_next_check(model, len(block) - start)
                model = model.learn(block.take(slice(start, stop)), admit, again)
                if start == 0 and self._agreement is not None and not again:
                    self._agreement.add(block)
                whole = again or (
                    done.cursor.rows_read == self._opened.rows
                    and (number, stop) == (len(done.blocks), len(block))
                )
                model = self._judged(model, whole)
                if model.converged:
                    return model, True
                if (start := stop) >= len(block):
                    break
        return model, limit is not None and model.rows_read >= limit

    def _rows_to_next_check(self, model: Model, rows: int) -> int:
        if self._spec.stop.tolerance is not None:
            pending = 0 if model.watch is None else len(model.watch.pending)
            rows = min(rows, self._spec.solver.step_rows - pending)
        limit = self._spec.stop.max_rows
        return rows if limit is None else min(rows, limit - model.rows_read)

    def _judged(self, model: Model, whole: bool) -> Model:
        """Mark a rule as doubted unless the `whole` source, or a sample that agrees, backs it."""
        if whole or model.layout is None or model.rule_met() is None:
            return model.changed(doubted=False) if model.doubted else model
        inflation = math.inf if self._agreement is None else self._agreement.inflation(model.layout)
        return model.changed(doubted=math.isinf(inflation) or model.rule_met(inflation) is None)


def fit_source(
    model: Model,
    opened: Opened,
    runner: Runner,
    admit: Admit,
    report: Callable[[Progress], None] = lambda _: None,
) -> Model:
    """Run a fit to its end, with no checkpoints."""
    fit, progress = Fit(opened, model, runner, admit), Progress(model, Cursor())
    with closing(fit.waves(progress.cursor, lambda: progress.model, lambda: False)) as waves:
        for wave in waves:
            progress = fit.advance(progress.model, progress.cursor, wave, admit)
            if progress.error is not None:
                raise progress.error
            report(progress)
            if progress.cursor.finished:
                break
    return progress.model
