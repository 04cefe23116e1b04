"""The sequence of partitions in one pass, planned again when a speculative partition fails.

A speculative partition is accepted only if it began where the last accepted one ended. If it has
any other problem, such as an error or a row past a limit, the source is read in order from there.
That reading knows its line numbers and takes one batch at a time, so it ends exactly as if the
source had never been split.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from rowfit.engine.fit.partitions import Partitions, next_group
from rowfit.engine.fit.plan import Plan
from rowfit.engine.fit.progress import Cursor
from rowfit.engine.fit.tasks import TaskResult
from rowfit.engine.rows.encoded import EncodedBatch
from rowfit.storage.source import Partition

_FREE_MISSES = 4


class Route:
    """Hands out the partitions of one pass, and checks the results of speculative ones."""

    def __init__(
        self, plan: Plan, start: Cursor, cut: Callable[[Plan, Cursor], Partitions]
    ) -> None:
        self._plan, self._cut = plan, cut
        self._partitions = cut(plan, start)
        self._hits = self._misses = 0
        self.replanned = False
        """Whether a new plan made the running tasks obsolete. Whoever cancels them clears it."""

    @property
    def in_order(self) -> bool:
        """Whether the driver must read the rows itself, in order, and hand them to the tasks."""
        return self._plan.opened.rows is None and not self._plan.splits

    def next_group(self, width: int, cautious: bool) -> list[Partition] | None:
        """Return up to `width` partitions, or None once there are no more."""
        if self._plan.splits:
            cautious = False
            if self._plan.spec.stop.max_rows is not None:  # so that little is read past it
                width = min(width, 1 + self._hits // 4)
        return next_group(self._partitions, width, cautious)

    def placed(self, result: TaskResult, after: Cursor) -> TaskResult | None:
        """Return `result` with its true cursor, given that the previous one ended at `after`.

        Return None if a speculative result is rejected. The pass is then planned again from
        `after`.
        """
        if not result.speculative:
            return result
        extent, epoch = result.extent, result.cursor.epoch
        start = after if epoch == after.epoch else Cursor(epoch)
        if extent is not None and not extent.follows(start.position):
            self._misses += 1
            # Each miss wastes all the tasks under way.
            self._replan(after, splits=self._misses <= _FREE_MISSES + self._hits // 4)
        elif extent is None or result.error is not None:
            self.read_in_order(after)
        else:
            self._hits += 1
            end = Cursor(epoch, extent.end(start.position), start.rows_read + extent.rows)
            lines = extent.lines_above(start.position)
            return replace(result, cursor=end, batches=tuple(_below(lines, result.batches)))
        return None

    def read_in_order(self, after: Cursor) -> None:
        """Plan the pass again from `after`, with no speculative partitions."""
        self._replan(after, splits=False)

    def _replan(self, after: Cursor, splits: bool) -> None:
        self._plan = replace(self._plan, splits=splits)
        self._partitions, self.replanned = self._cut(self._plan, after), True


def _below(lines: int, batches: Iterable[EncodedBatch]) -> Iterator[EncodedBatch]:
    """Yield the batches with `lines` added to the line numbers of their skipped rows."""
    for encoded in batches:
        report = replace(encoded.report, skipped=encoded.report.skipped.below(lines))
        yield replace(encoded, report=report)
