"""Residuals against fitted values, in a few bins of about equal weight.

A sample of each batch is scored at the estimate that the batch led to, and then forgotten.
"""

from __future__ import annotations

from typing import Annotated

import numpy as np
from pydantic import ConfigDict, Field, with_config
from typing_extensions import TypedDict

from rowfit.core.batch import Floats

BINS = 32
NO_BINS: Floats = np.empty((0, 4))
"""A row has a bin's weight, and its means of the fitted value, the residual and its square."""


@with_config(ConfigDict(extra="forbid"))
class Bin(TypedDict):
    rows: Annotated[float, Field(description="About how many it stands for.")]
    fitted: float
    mean: float
    sd: float


def of_rows(fitted: Floats, targets: Floats, rows_each: float) -> Floats:
    """Return one bin for each row, of weight `rows_each`. Rows that overflow are left out."""
    with np.errstate(over="ignore", invalid="ignore"):
        residuals = targets - fitted
        bins = np.column_stack([np.full(len(fitted), rows_each), fitted, residuals, residuals**2])
    return np.compress(np.abs(bins).max(axis=1) < 1e250, bins, axis=0)


def pooled(*parts: Floats, most: int = 2 * BINS) -> Floats:
    """Concatenate bins. If there are more than `most`, pool them into at most `BINS`."""
    if len(bins := np.concatenate(parts)) <= most:
        return bins
    bins = bins[np.argsort(bins[:, 1], kind="stable")]
    weights = bins[:, :1].copy()
    middles = weights.cumsum() - weights[:, 0] / 2
    starts = np.flatnonzero(np.diff((BINS * middles / weights.sum()).astype(np.int64), prepend=-1))
    bins[:, 1:] *= weights
    sums = np.add.reduceat(bins, starts)
    sums[:, 1:] /= sums[:, :1]
    return sums


def as_bins(bins: Floats) -> list[Bin]:
    return [
        {"rows": rows, "fitted": fitted, "mean": mean, "sd": max(0.0, square - mean**2) ** 0.5}
        for rows, fitted, mean, square in pooled(bins, most=0).tolist()
    ]
