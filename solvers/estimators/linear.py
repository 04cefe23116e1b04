"""The least-squares estimator that a problem calls for, with or without absorbed effects."""

from __future__ import annotations

from rowfit.solvers.accumulators.level_sums import LevelSums
from rowfit.solvers.effects.within import within
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.estimators.two_stage import two_stage
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution


def linear_solution(factor: Factor, problem: Problem) -> Solution:
    """Return the two-stage fit if the problem has instruments, and else the ordinary one."""
    return (two_stage if problem.is_two_stage else batch_solution)(factor, problem)


def within_solution(sums: LevelSums, problem: Problem) -> Solution:
    """Return the fit with absorbed effects: project them out, fit the slopes, then recover them."""
    if not sums.factor.rows:
        return Solution(problem.starting_point(None))
    left = within(sums, problem)
    solution = linear_solution(left.factor, problem)
    solution = solution.with_parts(left, left.absorbed(solution.x))
    remarks = left.remarks(problem.features - problem.instruments)
    return solution.warned(*left.notices, unsettled=True).warned(*remarks)
