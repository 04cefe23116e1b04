"""Check that the parts of a store read so far agree, before an accuracy rule stops a fit early.

On a sorted store, tr(M) is far smaller than the true error. An exact least-squares model detects
that with its own segments; this module keeps groups of rows to do so for any other model.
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
"""The number of jackknife groups, and the fewest chunks read before an accuracy rule can stop."""

# The jackknife of ten groups is itself noisy. Within this factor it is taken to agree with tr(M).
_ALLOWANCE = 1.5
# Whatever the model, the chunks are compared by ordinary least squares.
# The prior is there only so that the state is a bare factor.
_PLAIN = {
    "solver": KalmanSGD(prior_variance=1.0),
    "loss": "squared",
    "power": None,
    "covariance": "classical",
    "forgetting": 1.0,
}


class _Plain(ModelSpec):
    """A spec for ordinary least squares: no absorbed effects, and instruments used as features."""

    def problem(self, schema: Schema | None) -> Problem:
        full = super().problem(schema)
        return Problem(
            full.features, full.targets, full.intercept or bool(full.effects), ridge=full.ridge
        )


class Agreement:
    """A check that the parts of a source read so far agree, before a stop rule is trusted.

    It deals batches into groups, and compares their jackknife variance with the classical one.
    """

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
        """Return the factor by which the error may exceed tr(M).

        It is 1 if the groups agree, and inf if it is unknown.
        """
        rows = sum(map(len, self._groups))
        # Test again only after 3% more rows: a test after every batch could pass by chance.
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
