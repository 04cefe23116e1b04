"""Matrix completion."""

from __future__ import annotations

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rowfit._pickles import pickle_by_fields
from rowfit.engine.tasks import complete as engine
from rowfit.engine.tasks.progress_bar import progress_bar

pickle_by_fields(engine.Completed)


def complete(
    source: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    alpha: float | None = None,
    rho: float | None = None,
    a: str | None = None,
    b: str | None = None,
    target: str | None = None,
    columns: Sequence[str] | None = None,
    read: dict[str, Any] | None = None,
    tolerance: float = 1e-6,
    max_iterations: int = 5000,
) -> engine.Completed:
    """Fill the gaps of a nearly low-rank matrix or table in which a gap tends to mean near zero.

    `alpha` pulls the filled values towards zero. With `rho`, the given values are taken as noisy
    and are smoothed too. A table's `target` and text columns are left as they are; `columns` names
    the ones to complete. The result is a Zarr store at `out`, or else the returned `matrix`.
    """
    with progress_bar("completing", "iterations") as advance:
        return engine.complete(
            source,
            None if out is None else Path(out),
            alpha=alpha,
            rho=rho,
            a=a,
            b=b,
            target=target,
            columns=columns,
            read=read,
            tolerance=tolerance,
            max_iterations=max_iterations,
            report=lambda iteration, gap: advance(iteration, None, f"gap {gap:.1e}"),
        )
