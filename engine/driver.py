"""The fit driver: the one loop that feeds a stored source to a model and decides when to stop."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain, takewhile
from typing import Any

from rowfit.core.errors import RowfitError
from rowfit.engine import draws, plan
from rowfit.engine.admission import Admit
from rowfit.engine.agreement import Agreement
from rowfit.engine.blocks import Tally
from rowfit.engine.model import Model
from rowfit.engine.plan import Cursor, Cut, Done, Returns, SweepTask, Task, Witnessed
from rowfit.engine.runner import Runner, Wave
from rowfit.engine.sources import Opened
from rowfit.engine.spec import Stop
from rowfit.solvers.protocol import Branching, MultiPass, Sweep
from rowfit.storage.source import IndexedSource

# The full passes after a stop move the trace by a few percent, and the rule should still hold.
_HEADROOM = 1.15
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
        stop, method = model.spec.stop, model.method
        self._epochs = (stop.max_epochs or 1) if isinstance(method, MultiPass) else 1
        self._sampled = isinstance(opened.source, IndexedSource)
        self._returns: Returns = "sums" if model.order_free else "rows"
        if isinstance(method, Branching) and stop == Stop():
            self._returns = "branches"
        # Under forgetting the order of the rows is their meaning, and the last ones matter most.
        fading = model.spec.forgetting < 1
        self._shuffle = not fading and (stop != Stop() or method.shuffles)
        checked = stop.wants_accuracy and self._sampled and method.has_covariance and not fading
        self._agreement = Agreement(model.spec) if checked else None
        self._trusting = self._sampled and not method.has_covariance
        self._notes = opened.notes
        if stop.wants_accuracy and not self._sampled:
            self._notes += (_SEQUENTIAL_NOTE,)
        if model.spec.solver.drawn_together and not self._sampled:
            self._notes += (draws.SEQUENTIAL_NOTE,)
        self._sweep: Sweep[Any] | None = None
        self._total: Any = None
        self._summed = 0

    def waves(
        self, current: Callable[[], Progress], interrupted: Callable[[], bool]
    ) -> Generator[list[Done]]:
        """The results of each wave, in order. An empty list says that a pass has ended.

        Each must go through `advance`, and show in `current`, before the next is asked for.
        """
        while not (now := current()).cursor.finished and not interrupted():
            learning = now.cursor.sweeps is None
            tasks = self._learning(current) if learning else self._sweeping(now)
            flight: deque[Wave[Done]] = deque()
            try:
                while not learning or current().cursor.sweeps is None:
                    while len(flight) < 1 + self._settled(current()) and (
                        wave := next(tasks, None)
                    ):
                        flight.append(self._submit(wave))
                    if not flight:
                        self._opened.check_arrays()
                        yield []
                        break
                    if (results := flight[0].results(interrupted)) is None:
                        return
                    flight.popleft()
                    yield self._of_one_version(results)
                    if current().cursor.finished:
                        return
            finally:
                for pending in flight:
                    pending.cancel()

    def _submit(self, tasks: Sequence[Callable[[], Done]]) -> Wave[Done]:
        if (ledger := self._opened.ledger) is not None:
            tasks = [Witnessed(task, ledger) for task in tasks]
        return self._runner.submit(tasks)

    def _of_one_version(self, results: list[Done]) -> list[Done]:
        """`results`, unless a Zarr store changed under them. It raises before any is learned."""
        # Each check is a request, and a table may have thousands of arrays.
        self._opened.check_arrays(most=2)
        if (ledger := self._opened.ledger) is not None:
            ledger.check(sighting for done in results for sighting in done.sightings)
        return results

    def _settled(self, now: Progress) -> bool:
        """A table's first rows decide which columns are categories, so they are read alone."""
        return self._spec.target is None or now.model.layout is not None

    def _cuts(self, start: Cursor) -> Iterator[Cut]:
        source = self._opened.source
        if isinstance(source, IndexedSource):
            return plan.indexed_cuts(source, self._spec, start, self._returns, self._shuffle)
        return plan.sequential_cuts(source, start)

    def _epoch_cuts(self, start: Cursor) -> Iterator[Cut]:
        source, together = self._opened.source, self._spec.solver.drawn_together
        if together and isinstance(source, IndexedSource):
            return draws.drawn_cuts(source, together, self._spec.seed, start, self._epochs)
        later = map(Cursor, range(start.epoch + 1, self._epochs))
        return chain.from_iterable(map(self._cuts, chain([start], later)))

    def _learning(self, current: Callable[[], Progress]) -> Iterator[Sequence[Callable[[], Done]]]:
        wide = 2 * self._runner.threads

        def width() -> int:
            if not (self._sampled and self._settled(current())):
                return 1
            return 2 if self._branch(current()) is None and not self._order_free else wide

        start, limit = current().cursor, self._spec.stop.max_rows
        room = math.inf if limit is None else limit - current().model.rows_read
        for wave in plan.waves(self._epoch_cuts(start), width, self._spec.stop.may_end_early):
            tasks, layout, branch = [], current().model.layout, self._branch(current())
            for cut in wave:
                # Rows that may pass max_rows come back whole, to be cut at the very row.
                room -= cut.rows
                reduce = self._order_free and room >= 0
                tasks.append(Task(self._spec, layout, self._admit, cut, reduce, branch))
            yield tasks

    def _branch(self, now: Progress) -> Any:
        """Where workers may go on from. Only if full passes will follow, over these rows alone."""
        model, method = now.model, now.model.method
        if self._returns != "branches" or not 0 < model.rows == now.cursor.learned:
            return None
        return method.branch(model.state) if isinstance(method, Branching) else None

    def _sweeping(self, now: Progress) -> Iterator[Sequence[Callable[[], Done]]]:
        """One pass over exactly the rows that were learned. An interrupted pass starts again."""
        model, end = now.model, now.cursor
        sweep = model.method.sweep(model.state) if model.rows == end.learned else None
        self._sweep, self._total, self._summed = sweep, None, 0
        if sweep is None or model.layout is None:
            return
        source, last = self._opened.source, end.position
        cuts: Iterator[Cut] = takewhile(lambda c: c.cursor.position <= last, self._cuts(Cursor()))
        if isinstance(source, IndexedSource) and (
            end.learned == source.rows or model.ended == "exhausted"
        ):
            # No rule cut the first pass short, so its small, shuffled tasks need not be repeated.
            plain = self._spec.model_copy(update={"stop": Stop()})
            returns: Returns = "rows" if sweep.carries_rows else "sums"
            cuts, last = plan.indexed_cuts(source, plain, Cursor(), returns, False), -1
        width = 2 * self._runner.threads if self._sampled else 2
        for wave in plan.waves(cuts, lambda: width, cautious=False):
            most = [end.last_learned if c.cursor.position == last else c.rows for c in wave]
            yield list(map(partial(SweepTask, self._spec, model.layout, sweep), wave, most))

    def advance(self, model: Model, cursor: Cursor, wave: list[Done], admit: Admit) -> Progress:
        if cursor.sweeps is not None:
            return self._summing(model, cursor, wave)
        model = model.changed(tally=model.tally + Tally(notes=self._notes))
        if not wave:
            ended = "max_epochs" if self._epochs == self._spec.stop.max_epochs else "exhausted"
            return self._between_passes(model.changed(ended=ended, doubted=False), cursor, 0)
        for done in wave:
            try:
                after, stopped = self._learned(model, done, admit)
            except RowfitError as error:
                return Progress(model, cursor, error)
            added, model = after.rows - model.rows, after
            cursor = replace(done.cursor, learned=cursor.learned + added, last_learned=added)
            if stopped:  # later passes may move the trace back over the line, so note the rule
                return self._between_passes(model.changed(ended=model.stop_reason), cursor, 0)
        return Progress(model, cursor)

    def _between_passes(self, model: Model, cursor: Cursor, sweeps: int) -> Progress:
        """End the fit, unless the method wants a pass over its rows and the source has them all."""
        more = 0 < model.rows == cursor.learned and model.method.sweep(model.state) is not None
        if more and sweeps + 1 == self._spec.stop.max_epochs:
            model, more = model.changed(ended="max_epochs"), False
        return Progress(model, replace(cursor, sweeps=sweeps, finished=not more))

    def _summing(self, model: Model, cursor: Cursor, wave: list[Done]) -> Progress:
        sweeps, sweep = cursor.sweeps or 0, self._sweep
        if sweep is None or model.rows != cursor.learned:  # rows were posted meanwhile
            return self._between_passes(model, cursor, sweeps)
        for done in wave:
            if done.error is not None:
                return Progress(model, cursor, done.error)
            if done.rows:
                self._total = sweep.fold(self._total, done.total)
                self._summed += done.rows
        if wave:
            return Progress(model, cursor)
        if self._summed != cursor.learned:
            return Progress(model, cursor, plan.changed_between_passes())
        return self._between_passes(model.swept(self._total), cursor, sweeps + 1)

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
        if whole or self._trusting or model.layout is None or model.rule_met() is None:
            return model.changed(doubted=False) if model.doubted else model
        inflation = math.inf if self._agreement is None else self._agreement.inflation(model.layout)
        inflation *= _HEADROOM if isinstance(model.method, Branching) else 1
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
    with closing(fit.waves(lambda: progress, lambda: False)) as waves:
        for wave in waves:
            progress = fit.advance(progress.model, progress.cursor, wave, admit)
            if progress.error is not None:
                raise progress.error
            report(progress)
    return progress.model
