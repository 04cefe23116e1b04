"""The accuracy rules: when an estimate is good enough to stop."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.stored import Stored
from rowfit.engine.spec import Stop
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution

MIN_DEGREES_OF_FREEDOM = 30
_WINDOW = 10


@dataclass(frozen=True)
class StepWatch(Stored, name="step_watch"):
    """What Chung's tests remember, for `stop.tolerance`:

    ‖x_{k−1} − x_k‖∞ < √tol·(1 + ‖x_k‖∞)  and  |f̄_{k−1} − f̄_k| < tol·(1 + f̄_{k−1}),

    where f_k is the summed loss of step k's rows at x_k, and f̄ is the mean of the last ten.
    """

    x: Floats
    losses: Floats
    steps: int
    holds: bool
    pending: Batch
    """The rows of the step under way."""

    @staticmethod
    def start(problem: Problem) -> StepWatch:
        x, pending = problem.starting_point(None), Batch.empty(problem.features, problem.targets)
        return StepWatch(x, np.zeros(_WINDOW), 0, False, pending)

    def stepped(self, x: Floats, loss: float, tolerance: float) -> StepWatch:
        losses = np.append(self.losses[1:], loss if loss < 1e300 else 1e300)
        before, after = self.losses.mean(), losses.mean()
        holds = (
            self.steps >= _WINDOW
            and np.abs(x - self.x).max() < math.sqrt(tolerance) * (1 + np.abs(x).max())
            and abs(before - after) / (1 + before) < tolerance
        )
        return StepWatch(x, losses, self.steps + 1, bool(holds), self.pending[:0])


def rule_met(
    stop: Stop, solution: Solution, watch: StepWatch | None, inflation: float = 1.0
) -> str | None:
    """The first accuracy rule that holds, if the true error is `inflation` times the trace."""
    if solution.verified and stop.tolerance is not None:
        return "tolerance"
    if not stop.wants_accuracy or solution.degrees_of_freedom < MIN_DEGREES_OF_FREEDOM:
        return None
    if solution.aliased or solution.undetermined or solution.unsettled:
        return None
    trace = solution.trace
    if trace is not None and solution.stop_on_error:
        error = solution.expected_squared_error
        trace = None if error is None else max(trace, error)
    if trace is not None:
        if stop.trace is not None and inflation * trace <= stop.trace:
            return "trace"
        size = math.hypot(*solution.x.ravel())
        if stop.relative_error and math.sqrt(inflation * trace) <= stop.relative_error * size:
            return "relative_error"
    # The step and loss tests give no error to inflate, so they allow a fixed factor.
    return "tolerance" if watch is not None and watch.holds and inflation <= 3 else None


def rows_needed(stop: Stop, solution: Solution, rows: int) -> list[int]:
    """The further rows that each trace rule needs, taking tr(M) to fall as 1/rows."""
    if (trace := solution.trace) is None or solution.aliased or solution.undetermined:
        return []
    if solution.unsettled or not np.isfinite(size := math.hypot(*solution.x.ravel())):
        return []
    relative = (stop.relative_error or 0) * size
    ratios = [trace / goal for goal in (stop.trace, relative * relative) if goal]
    least = max(1.0, MIN_DEGREES_OF_FREEDOM - solution.degrees_of_freedom)
    return [math.ceil(max(least, rows * (ratio - 1))) for ratio in ratios if rows * ratio < 2**62]
