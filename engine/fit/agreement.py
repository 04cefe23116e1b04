"""Do the chunks read so far agree? A sorted store makes tr(M) far too small, and this sees it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from rowfit.engine.design.schema import Schema
from rowfit.engine.rows.encoded import EncodedBatch, Reduced
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.solution import batch_solution

GROUPS = 10
"""Also the fewest chunks that are read before an accuracy rule can stop a fit."""

# The jackknife of ten groups is itself noisy. Within this factor it is taken to agree with tr(M).
_ALLOWANCE = 1.5
# Whatever the model, the chunks are compared by ordinary least squares.
_PLAIN = {"solver": KalmanSGD(), "loss": "squared", "covariance": "classical", "forgetting": 1.0}


class Agreement:
    """Deals batches into groups, and compares their jackknife variance with the classical one."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._plain = spec.model_copy(update=_PLAIN)
        self._groups = [EncodedBatch()] * GROUPS
        self._checked_at = 0
        self._inflation = math.inf

    def add(self, encoded: EncodedBatch) -> None:
        smallest = min(range(GROUPS), key=lambda i: len(self._groups[i]))
        if isinstance(encoded.content, Reduced):
            method = self._spec.method(encoded.schema)
            encoded = replace(
                encoded, content=Reduced(len(encoded), method.factor(encoded.content.state))
            )
        self._groups[smallest] = self._groups[smallest].merge(encoded, self._plain)

    def inflation(self, schema: Schema) -> float:
        """How many times tr(M) the error may really be: 1 if the groups agree, inf if unknown."""
        rows = sum(map(len, self._groups))
        # Looking again after every batch would cost ten solves each, and invite a lucky draw.
        if all(map(len, self._groups)) and rows > 1.03 * self._checked_at:
            self._checked_at, self._inflation = rows, self._jackknife(schema)
        return self._inflation

    def _jackknife(self, schema: Schema) -> float:
        for group in self._groups:  # a batch may be added before all of it is learned
            schema = self._spec.union(schema, group.schema or schema)
        problem = self._plain.method(schema).problem
        factors = [group.state(self._plain, schema) for group in self._groups]
        after = [Factor.empty(problem.width)]
        for factor in reversed(factors):
            after.append(after[-1].merge(factor))
        whole, before, estimates = batch_solution(after.pop(), problem), after[0], []
        for factor in factors:
            without = batch_solution(before.merge(after.pop()), problem)
            if without.aliased:
                return math.inf
            estimates.append(without.x)
            before = before.merge(factor)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = (GROUPS - 1) * float(np.var(estimates, axis=0).sum())
            # On rows with no noise, both figures are rounding error.
            rounding = float(((1e-12 * whole.x) ** 2).sum())
        if whole.trace is None or not math.isfinite(spread):
            return math.inf
        allowed = _ALLOWANCE * whole.trace + rounding
        return 1.0 if spread <= allowed else spread / allowed if allowed else math.inf
