"""Tasks on this machine's cores, through dask's threaded scheduler."""

from __future__ import annotations

import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

from rowfit.core.memory import keep_freed_blocks
from rowfit.engine.fit.runner import Runner, TaskGroup

T = TypeVar("T")


def _cores_allowed() -> int:
    from dask.system import CPU_COUNT

    return int(CPU_COUNT)


class Threads(Runner):
    def __init__(self) -> None:
        keep_freed_blocks()
        # Each thread holds a batch, so a container must not get one per core of its host.
        self._threads = cores if (cores := os.cpu_count() or 1) <= 2 else _cores_allowed()
        self._workers = ThreadPoolExecutor(self._threads, "rowfit-task")
        # Each group's graph needs a thread to schedule it, so that groups can overlap.
        self._schedulers = ThreadPoolExecutor(16, "rowfit-group")

    @property
    def threads(self) -> int:
        return self._threads

    def submit(self, tasks: Sequence[Callable[[], T]]) -> TaskGroup[T]:
        cancelled = threading.Event()

        def unless_cancelled(task: Callable[[], T]) -> Callable[[], Any]:
            return lambda: None if cancelled.is_set() else task()

        guarded = list(map(unless_cancelled, tasks))
        if len(tasks) == 1:  # no graph to schedule, so a small file's fit never loads dask
            return _LocalGroup(self._workers.submit(lambda: [guarded[0]()]), cancelled)
        from dask.threaded import get

        graph: dict[Any, Any] = {("block", i): (task,) for i, task in enumerate(guarded)}
        future = self._schedulers.submit(get, graph, list(graph), pool=self._workers)
        return _LocalGroup(future, cancelled)

    def close(self) -> None:
        self._schedulers.shutdown()
        self._workers.shutdown()


class _LocalGroup(TaskGroup[T]):
    def __init__(self, future: Future[Sequence[T]], cancelled: threading.Event) -> None:
        self._future, self._cancelled = future, cancelled

    def results(self, interrupted: Callable[[], bool]) -> list[T] | None:
        while not wait([self._future], timeout=0.2).done:
            if interrupted():
                return None
        return list(self._future.result())

    def cancel(self) -> None:
        self._cancelled.set()
        wait([self._future])
