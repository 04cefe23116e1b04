"""Notice classes that do not arrive mixed, which ruins a one-pass fit of a classification."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats

# A Kullback-Leibler divergence of about a half share becoming four fifths, and the likelihood
# ratio that it must reach, far beyond chance however many times it is tried.
_DIVERGENCE = 0.2
_EVIDENCE = 30.0


@dataclass(frozen=True)
class Mixing:
    rows: Floats
    """Per class, the rows in all, and under them those of the open window."""
    failed: bool = False
    """Whether the class shares of some closed window were far from those of all rows."""

    @staticmethod
    def start(classes: int) -> Mixing:
        return Mixing(np.zeros((2, classes)))

    def added(self, rows: Floats) -> Mixing:
        return Mixing(self.rows + rows, self.failed)

    def closed(self) -> Mixing:
        """Judge the open window, and start another."""
        whole, window = self.rows[:, self.rows[1] > 0]
        size, failed = window.sum(), self.failed
        if size:
            evidence = window @ np.log(window / size * self.rows[0].sum() / whole)
            margin = _EVIDENCE + len(window)
            failed = failed or bool(evidence > max(margin, _DIVERGENCE * size + len(window)))
        return Mixing(self.rows * [[1], [0]], failed)


def class_sums(batch: Batch, weights: Floats | None) -> Floats:
    """The summed weight of each class."""
    sums: Floats = batch.b.sum(axis=0) if weights is None else weights @ batch.b
    if len(sums) > 1:
        return sums
    return np.append(len(batch) - sums if weights is None else weights @ (1 - batch.b), sums)
