"""A progress bar on stderr, shown only on a terminal."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rowfit.core.text import printable


@contextmanager
def progress_bar(
    label: str, unit: str = "rows"
) -> Iterator[Callable[[int, int | None, str], None]]:
    """Show a progress bar, and yield the function `(done, total or None, note)` that updates it."""
    if not sys.stderr.isatty():
        yield lambda *_: None
        return
    from rich.console import Console
    from rich.markup import escape
    from rich.progress import BarColumn, Progress, TaskProgressColumn, TimeElapsedColumn

    columns = (label, BarColumn(), TaskProgressColumn(), "{task.description}", TimeElapsedColumn())
    with Progress(
        *columns, console=Console(stderr=True), transient=True, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=None)
        yield lambda done, total, note: bar.update(
            task,
            completed=done,
            total=total,
            description=f"{done:,} {unit}  {escape(printable(note))}",
        )
