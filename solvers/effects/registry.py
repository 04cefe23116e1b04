"""The method for a problem with absorbed effects."""

from __future__ import annotations

from typing import Any

from rowfit.core.errors import SpecError
from rowfit.solvers.effects.linear import AbsorbedLeastSquares, Absorbing
from rowfit.solvers.effects.poisson import AbsorbedPoisson
from rowfit.solvers.effects.robust import AbsorbedSandwich
from rowfit.solvers.families import Poisson
from rowfit.solvers.problem import Problem


def absorbing_method(problem: Problem, robust: bool) -> Absorbing[Any]:
    method: Absorbing[Any]
    if problem.family.is_least_squares:
        method = AbsorbedLeastSquares(problem)
    elif isinstance(problem.family, Poisson) and not problem.ridge:
        method = AbsorbedPoisson(problem)
    else:
        raise SpecError(
            'effects can be absorbed under the loss "squared", or "poisson" with no ridge; for '
            "anything else, fit them as categories"
        )
    return AbsorbedSandwich(problem, method) if robust else method
