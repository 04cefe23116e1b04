"""Do the parts of a store that were read agree? A sorted store makes tr(M) far too small.

An exact least-squares model has segments of its own for that. This keeps some for any other.
"""

from __future__ import annotations

import math
from dataclasses import replace
from functools import reduce

import numpy as np

from rowfit.engine.design.schema import Schema
from rowfit.engine.rows.encoded import EncodedBatch, Reduced
from rowfit.engine.spec import ModelSpec
from rowfit.solvers import abilities
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem
from rowfit.solvers.segments.checking import checked_by_jackknife

GROUPS = 10
"""Also the fewest chunks that are read before an accuracy rule can stop a fit."""

# The jackknife of ten groups is itself noisy. Within this factor it is taken to agree with tr(M).
_ALLOWANCE = 1.5
# Whatever the model, the chunks are compared by ordinary least squares.
# A prior only makes the state a bare factor.
_PLAIN = {
    "solver": KalmanSGD(prior_variance=1.0),
    "loss": "squared",
    "power": None,
    "covariance": "classical",
    "forgetting": 1.0,
}


class _Plain(ModelSpec):
    """It absorbs no effects, and takes instruments for features."""

    def problem(self, schema: Schema | None) -> Problem:
        own = super().problem(schema)
        return Problem(
            own.features, own.targets, own.intercept or bool(own.effects), ridge=own.ridge
        )


class Agreement:
    """Deals batches into groups, and compares their jackknife variance with the classical one."""

    def __init__(self, spec: ModelSpec) -> None:
        self._spec = spec
        self._plain = _Plain.model_construct(**(vars(spec) | _PLAIN))
        self._groups = [EncodedBatch()] * GROUPS
        self._checked_at = 0
        self._inflation = math.inf

    def add(self, encoded: EncodedBatch) -> None:
        smallest = min(range(GROUPS), key=lambda i: len(self._groups[i]))
        if isinstance(encoded.content, Reduced):
            method = self._spec.method(encoded.schema)
            encoded = replace(
                encoded,
                content=Reduced(len(encoded), abilities.factor_of(method, encoded.content.state)),
            )
        elif encoded.content is not None and not self._spec.family.is_least_squares:
            # An offset is on the scale of the scores, so it cannot be taken off these targets.
            values = replace(encoded.content.values, sides={})
            encoded = replace(encoded, content=replace(encoded.content, values=values))
        self._groups[smallest] = self._groups[smallest].merge(encoded, self._plain)

    def inflation(self, schema: Schema) -> float:
        """How many times tr(M) the error may really be: 1 if the groups agree, inf if unknown."""
        rows = sum(map(len, self._groups))
        # Looking again after every batch would invite a lucky draw.
        if all(map(len, self._groups)) and rows > 1.03 * self._checked_at:
            self._checked_at, self._inflation = rows, self._jackknife(schema)
        return self._inflation

    def _jackknife(self, schema: Schema) -> float:
        for group in self._groups:  # a batch may be added before all of it is learned
            schema = self._spec.union(schema, group.schema or schema)
        problem = self._plain.method(schema).problem
        factors = [group.state(self._plain, schema) for group in self._groups]
        whole = batch_solution(reduce(Factor.merge, factors), problem)
        checked = checked_by_jackknife(factors, whole, problem)
        with np.errstate(over="ignore", invalid="ignore"):
            spread = math.inf if checked is None else float(checked.variances.sum())
            # On rows with no noise, both figures are rounding error.
            rounding = float(((1e-12 * whole.x) ** 2).sum())
        if whole.trace is None or whole.aliased or not math.isfinite(spread):
            return math.inf
        allowed = _ALLOWANCE * whole.trace + rounding
        return 1.0 if spread <= allowed else spread / allowed if allowed else math.inf
