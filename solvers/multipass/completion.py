"""Structured matrix completion (Molitor's thesis, chapter 2), by Douglas-Rachford splitting.

    exact (2.2):  minimise ‖A‖_* + α‖A on the gaps‖₁  with A = M elsewhere
    noisy (2.5):  minimise ‖(A − M) off the gaps‖_F + ρ‖A‖_* + α‖A on the gaps‖₁

Shrinking the singular values of a tall W is W·S for an n × n matrix S that comes from W's
factor. Every other step is by entry, so the matrix is only ever seen a block of rows at a time.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import design_root
from rowfit.solvers.linalg.reduction import add_rows
from rowfit.solvers.problem import Problem

_RELAXATION = 1.6
# The step size is the root-mean-square singular value divided by this. Any of 4 to 64 converges.
_STEP_DIVISOR = 16


class Blocks(Protocol):
    """Blocks of rows, in memory or on disk."""

    def __len__(self) -> int: ...
    def __getitem__(self, number: int, /) -> Floats: ...
    def __setitem__(self, number: int, block: Floats, /) -> None: ...


@dataclass
class Completion:
    """A matrix completion in progress.

    `given` is the matrix M, with NaN for its missing entries. `work` has as many blocks, and is
    overwritten with the iterate V. `rho` is None for the exact problem.
    """

    given: Blocks
    work: Blocks
    alpha: float
    rho: float | None
    step: float = 1.0
    misfit: float = 0.0
    """‖(V − M) off the gaps‖_F for the V in `work`."""

    def run(
        self, tolerance: float, most: int, report: Callable[[int, float], None]
    ) -> tuple[int, float]:
        """Iterate until the gap is within `tolerance`, or `most` times. Return the count and gap.

        The gap is the relative distance between the results of the two proximal steps. `report` is
        called with both numbers after each iteration.
        """
        for number in range(len(self.given)):
            self.work[number] = np.nan_to_num(self.given[number])
        singular = self._singular(map(self.work.__getitem__, range(len(self.work))))[0]
        self.step = (math.sqrt((singular**2).mean()) or 1.0) / _STEP_DIVISOR / (self.rho or 1.0)
        for iteration in range(1, most + 1):
            gap = self._iterate()
            report(iteration, gap)
            if gap <= tolerance:
                break
        return iteration, gap

    def blocks(self) -> Iterator[Floats]:
        """Yield the completed blocks. The exact problem keeps the given entries bit for bit."""
        for number in range(len(self.given)):
            yield self._entrywise(self.given[number], self.work[number])

    def stray_columns(self) -> list[int]:
        """Return the columns whose filled values are implausible.

        Their mean lies outside the range of the given values by more than that range's width.
        """
        low, high, total, count = np.outer([np.nan, np.nan, 0, 0], np.ones(self.given[0].shape[1]))
        for number, X in enumerate(self.blocks()):
            gaps = np.isnan(M := self.given[number])
            low, high = np.fmin(low, np.fmin.reduce(M)), np.fmax(high, np.fmax.reduce(M))
            total, count = total + (X * gaps).sum(axis=0), count + gaps.sum(axis=0)
        mean = total / np.where(count > 0, count, np.nan)
        # A column whose given values are all equal has no range to judge by.
        far = (high > low) & ((mean < 2 * low - high) | (mean > 2 * high - low))
        return [int(j) for j in np.flatnonzero(far)]

    def _entrywise(self, M: Floats, V: Floats) -> Floats:
        """Return the proximal step from V for every term but the nuclear norm."""
        cut = self.step * self.alpha
        kept = 0.0 if self.rho is None or self.misfit <= self.step else 1 - self.step / self.misfit
        return np.where(np.isnan(M), V - np.clip(V, -cut, cut), M + kept * (V - M) if kept else M)

    def _singular(self, blocks: Iterator[Floats]) -> tuple[Floats, Floats]:
        """Return the singular values and Vᵀ of the matrix that the blocks make up."""
        factor = None
        for W in blocks:
            factor = add_rows(factor or Factor.empty(W.shape[1]), Batch(W[:, :-1], W[:, -1:]))
        assert factor is not None
        _, singular, Vt = np.linalg.svd(design_root(factor, Problem(len(factor.R) - 1)))
        return singular, Vt

    def _iterate(self) -> float:
        """Make one Douglas-Rachford iteration in `work`, and return its relative gap."""
        numbers = range(len(self.given))
        reflected = (2 * self._entrywise(self.given[i], V := self.work[i]) - V for i in numbers)
        singular, Vt = self._singular(reflected)
        cut = self.step * (self.rho or 1.0)
        S = Vt.T * (1 - cut / np.maximum(singular, cut)) @ Vt
        apart = size = misfit = 0.0
        for number in numbers:
            M, V = self.given[number], self.work[number]
            X = self._entrywise(M, V)
            change = (2 * X - V) @ S - X
            self.work[number] = V = V + _RELAXATION * change
            apart, size = apart + float(np.vdot(change, change)), size + float(np.vdot(V, V))
            if self.rho is not None:
                misfit += np.nansum((V - M) ** 2)
        self.misfit = math.sqrt(misfit)
        return math.sqrt(apart / size) if size else 0.0
