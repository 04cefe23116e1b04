"""A summing pass: one more look at exactly the rows that were learned, at a fixed estimate.

Its running total is not stored, so a pass that is interrupted starts again.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from rowfit.engine.admission import Admit
from rowfit.engine.fit.partitions import Partitions, next_group, one_epoch
from rowfit.engine.fit.plan import Plan
from rowfit.engine.fit.progress import Cursor, Progress
from rowfit.engine.fit.tasks import SummingTask, Task, TaskResult, changed_between_passes
from rowfit.engine.spec import Stop
from rowfit.storage.source import Position


class Summing:
    def __init__(self, plan: Plan, start: Progress) -> None:
        model, end = start.model, start.cursor
        self._plan, self._schema, self._end = plan, model.schema, end
        self._pass = model.method.next_pass(model.state) if start.holds_only_this_source else None
        self._total: Any = None
        self._rows = 0
        self._last: Position = end.position
        rows = plan.opened.rows
        if self._pass and rows is not None and (end.learned == rows or model.ended == "exhausted"):
            # No rule cut the first pass short, so its small, shuffled tasks need not be repeated.
            spec = plan.spec.model_copy(update={"stop": Stop()})
            plan = replace(plan, spec=spec, shuffles=False)
            plan = replace(plan, returns="rows" if self._pass.carries_rows else "sums")
            self._last = None
        self._partitions = _through(one_epoch(plan, Cursor()), self._last)

    def next_tasks(self, now: Progress, threads: int) -> list[Task] | None:
        """Return the next tasks to run together, or None once there are no more."""
        if self._pass is None or self._schema is None:
            return None
        width = 2 if self._plan.opened.rows is None else 2 * threads
        if (group := next_group(self._partitions, width, cautious=False)) is None:
            return None
        tasks: list[Task] = []
        for partition in group:
            most = self._end.last_learned if partition.end == self._last else partition.rows
            tasks.append(SummingTask(self._plan.spec, self._schema, self._pass, partition, most))
        return tasks

    def advance(self, now: Progress, results: list[TaskResult], admit: Admit) -> Progress:
        """Return the progress after `results`. An empty list ends the pass."""
        made = now.cursor.summing_passes or 0
        if self._pass is None or not now.holds_only_this_source:  # rows were posted meanwhile
            return now.between_passes(made)
        for result in results:
            if result.error is not None:
                return replace(now, error=result.error)
            if result.rows:
                self._total = self._pass.fold(self._total, result.total)
                self._rows += result.rows
        if results:
            return now
        if self._rows != now.cursor.learned:
            return replace(now, error=changed_between_passes())
        return replace(now, model=now.model.after_pass(self._total)).between_passes(made + 1)


def _through(partitions: Partitions, last: Position) -> Partitions:
    """Yield the partitions up to the one that ends at `last`."""
    for partition in partitions:
        yield partition
        if partition is not None and partition.end == last:
            return
