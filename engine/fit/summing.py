"""A summing pass: read the learned rows again, and sum statistics of them at a fixed estimate.

Its running total is not stored, so a pass that is interrupted starts again.
"""

from __future__ import annotations

from dataclasses import replace
from functools import partial
from typing import Any

from rowfit.core.batch import Batch
from rowfit.engine.admission import Admit
from rowfit.engine.fit.partitions import Partitions, one_epoch
from rowfit.engine.fit.plan import Plan
from rowfit.engine.fit.progress import Cursor, Progress
from rowfit.engine.fit.route import Route
from rowfit.engine.fit.tasks import SummingTask, Task, TaskResult, changed_between_passes
from rowfit.engine.learning import updating
from rowfit.engine.learning.model import Model
from rowfit.engine.spec import Stop
from rowfit.solvers import abilities
from rowfit.storage.source import Partition

_KEPT_BYTES = 32 << 20

Kept = dict[tuple[int, int], list[Batch]]
"""A cache of a small table's decoded batches, keyed by a partition's end and its row count."""


class Summing:
    """One summing pass of a fit: it makes the tasks, and adds up their totals."""

    def __init__(self, plan: Plan, start: Progress, kept: Kept) -> None:
        model, end = start.model, start.cursor
        self._kept = kept if _is_small_table(plan, model) else None
        self._plan, self._schema, self._end = plan, model.schema, end
        self._pass = None
        if start.holds_only_this_source:
            self._pass = abilities.next_pass(model.method, model.state)
        self._total: Any = None
        self._rows = 0
        self._at = Cursor()
        rows = plan.opened.rows
        # Where a rule cut the first pass short, unless it read everything.
        last: Cursor | None = end
        if rows is None:
            if end.epoch or model.ended in ("exhausted", "max_epochs"):
                last = None
        elif self._pass and (end.learned == rows or model.ended == "exhausted"):
            # No rule cut the first pass short, so its small, shuffled tasks need not be repeated.
            spec = plan.spec.model_copy(update={"stop": Stop()})
            plan = replace(plan, spec=spec, shuffles=False)
            last = None
        if self._pass and last is None:
            plan = replace(plan, returns="rows" if self._pass.carries_rows else "sums")
        self._last = last
        self.route = Route(plan, self._at, partial(_through, last))

    def next_tasks(self, now: Progress, threads: int) -> list[Task] | None:
        """Return the next tasks to run together, or None once there are no more."""
        if self._pass is None or self._schema is None:
            return None
        width = 2 if self.route.in_order else 2 * threads
        if (group := self.route.next_group(width, cautious=False)) is None:
            return None
        tasks: list[Task] = []
        for partition in group:
            most = self._end.learned + 1 if partition.speculative else partition.rows
            if _is_last(self._last, self._plan, partition):
                most = self._end.last_learned
            key = partition.rows_read, most
            kept = None if self._kept is None else self._kept.setdefault(key, [])
            tasks.append(
                SummingTask(self._plan.spec, self._schema, self._pass, partition, most, kept)
            )
        return tasks

    def advance(self, now: Progress, results: list[TaskResult], admit: Admit) -> Progress:
        """Return the progress after `results`. An empty list ends the pass."""
        made = now.cursor.summing_passes or 0
        if self._pass is None or not now.holds_only_this_source:  # rows were posted meanwhile
            return now.between_passes(made)
        for unplaced in results:
            if (result := self.route.placed(unplaced, self._at)) is None:
                break
            if result.error is not None:
                return replace(now, error=result.error)
            if result.speculative and self._last and result.cursor.rows_read >= self._end.rows_read:
                self.route.read_in_order(self._at)  # only part of the last batch was learned
                break
            self._at = result.cursor
            if result.rows:
                self._total = self._pass.fold(self._total, result.total)
                self._rows += result.rows
        if results:
            return now
        if self._rows != now.cursor.learned:
            return replace(now, error=changed_between_passes())
        return replace(now, model=updating.after_pass(now.model, self._total)).between_passes(
            made + 1
        )


def _is_small_table(plan: Plan, model: Model) -> bool:
    """Whether the source is a table whose decoded rows can stay in memory between passes."""
    schema, spec = model.schema, plan.spec
    if not (plan.returns == "branches" and plan.starts_cold and schema and schema.categorical):
        return False
    numbers = model.rows * (schema.inputs + model.method.problem.targets)
    return 8 * numbers <= _KEPT_BYTES and spec.feature_map is None


def _through(last: Cursor | None, plan: Plan, start: Cursor) -> Partitions:
    """Yield the partitions from `start`, up to the one that ends at `last`."""
    for partition in one_epoch(plan, start):
        yield partition
        if partition is not None and _is_last(last, plan, partition):
            return


def _is_last(last: Cursor | None, plan: Plan, partition: Partition) -> bool:
    if last is None or partition.speculative:
        return False
    if plan.opened.rows is None:  # its rows keep their order, but a position may change its form
        return partition.rows_read == last.rows_read
    return bool(partition.end == last.position)
