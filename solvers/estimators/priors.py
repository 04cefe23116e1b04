"""Estimates that differ from the batch answer, as under a prior, and their honest error bar."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.inference import Covariance
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import LeastSquares, solve
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Iterate, Solution


def solve_with_prior(
    factor: Factor, problem: Problem, precision: float, x0: Floats
) -> LeastSquares:
    """Minimise the problem's objective plus precision·‖x − x0‖²."""
    penalty = precision + problem.ridge_penalty()
    share = np.divide(precision, penalty, out=np.zeros_like(penalty), where=penalty > 0)
    return solve(factor, problem, penalty, share[:, None] * x0)


def judged(
    x: Floats, covariance: Covariance | None, exact: Solution, stops_on_error: bool = False
) -> Solution:
    """Return the solution of an iterate `x`, with errors from the `exact` solution of its rows.

    Given the rows, x_true scatters about the exact solution with its covariance, so the expected
    squared error of x is that variance plus the squared distance between the two.
    """
    squared_errors = None
    if exact.inference.squared_errors is not None and not exact.aliased:
        with np.errstate(over="ignore", invalid="ignore"):
            squared_errors = exact.inference.squared_errors + (x - exact.x) ** 2
    inference = replace(
        exact.inference,
        covariance=covariance,
        squared_errors=squared_errors,
        distribution=None,
        bread=None,
    )
    parts = (*exact.parts, Iterate(exact, stops_on_error))
    return Solution(x, inference, exact.rank, undetermined=exact.aliased, parts=parts)
