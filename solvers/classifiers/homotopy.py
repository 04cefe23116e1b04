"""The hard-margin SVM by homotopic subgradients (Molitor's thesis, chapter 3, Algorithm 1).

Stage s takes t = (s₀ + s)^r subgradient steps on λ‖w‖²/2 + the mean hinge loss, with
λ = (s₀ + s)^−p, and hands its average, or its best iterate, to the next stage.

With an intercept, the rows are centred between the class means and the bias is stepped too, with no
penalty. The bias reported is (3.13): midway between the classes along w.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import SpecError
from rowfit.core.stored import Stored
from rowfit.solvers.abilities import Multipass, SummingPass
from rowfit.solvers.classifiers.hinge_sums import Pulls, margin_bound, pulls_of, reach_of
from rowfit.solvers.families import Hinge
from rowfit.solvers.inference import Inference
from rowfit.solvers.parts import Margin
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Solver, Traits, steps
from rowfit.solvers.solution import Notice, Solution

_KEPT_BYTES = 8 << 20


class Homotopy(Solver):
    """The widest-margin separating plane, for the hinge loss and a stored source."""

    name: Literal["homotopy"] = "homotopy"
    p: float = Field(0.5, gt=0, lt=1, description="Stage s has λ = (s0 + s)^−p.")
    r: float = Field(2.0, gt=0, le=4, description="Stage s takes (s0 + s)^r steps; above 2p.")
    s0: int = Field(10, gt=2, le=1000)
    stages: int = Field(30, ge=1, le=10_000)
    iterate: Literal["average", "best"] = Field("average", description="What a stage hands on.")
    batch_size: int | None = Field(
        None, ge=1, le=1_000_000, description="Rows per stochastic step. Default: all rows."
    )

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.r <= 2 * self.p:
            raise ValueError("r must be above 2p")
        if self.iterate == "best" and self.batch_size is not None:
            raise ValueError("the best iterate is judged on all rows, so it takes no batch_size")
        return self

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("homotopy", Hinge)
        if problem.ridge:
            raise SpecError("homotopy sets its own penalty, so it takes no ridge")
        return Stages(problem, self)

    def schedule(self, stage: int) -> tuple[float, int, float]:
        """Return a stage's penalty λ, number of steps t and step size η."""
        s0, p, r = self.s0, self.p, self.r
        alpha = min((r - 2 * p) / (2 * (2 - math.log(s0 - 1) / math.log(s0))), 1 - p)
        C, count = max(4, s0**p * (s0 - 1) ** alpha / 2), math.ceil((s0 + stage) ** r)
        return (s0 + stage) ** -p, count, C * (s0 + stage - 1) ** -alpha / math.sqrt(count)


@dataclass(frozen=True)
class Path(Stored, name="homotopy_path"):
    """The progress of the subgradient steps.

    Each iterate holds the bias, for the centred rows, followed by w.
    """

    stage: int
    step: int
    z: Floats
    total: Floats
    """The sum of this stage's iterates, for their average."""
    best: Floats
    best_value: float
    answer: Floats
    """The result of the last completed stage."""
    pulls: Floats
    """`Pulls.sums` added up over this stage's steps, for `margin_bound`."""
    bound: float
    """The smallest upper bound on the margin so far."""


@dataclass(frozen=True)
class HomotopyState(Stored, name="homotopy"):
    sums: Floats
    """Per class: the number of rows, then the sum of those rows."""
    kept: Batch
    """A copy of all rows while they fit `_KEPT_BYTES`, so that a step needs no pass."""
    path: Path
    x: Floats
    margin: float = 0.0
    measured: int = 0
    """The stage whose answer `x` and `margin` describe; 0 before there is one."""

    @property
    def centre(self) -> Floats:
        """The midpoint of the two class means."""
        centre: Floats = (self.sums[:, 1:] / np.maximum(self.sums[:, :1], 1)).mean(axis=0)
        return centre


@dataclass(frozen=True)
class HingeTotals:
    """The sums of a `HingePass`: each class's least margin (`reach`) and the subgradient (`pulls`).

    Only mini-batch steps use `rows` and `path`.
    """

    reach: Floats
    pulls: Pulls | None
    rows: Batch | None = None
    path: Path | None = None


@dataclass(frozen=True)
class HingePass(SummingPass[HingeTotals]):
    """A pass that measures the margin of the last stage's result.

    With `summing`, it also sums the subgradient for the next step. With a `batch_size`, it takes
    mini-batch steps as the rows arrive.
    """

    method: Stages
    path: Path
    centre: Floats
    summing: bool

    @property
    def carries_rows(self) -> bool:
        return self.method.settings.batch_size is not None

    def over(self, batch: Batch) -> HingeTotals:
        reach = reach_of(batch, self.path.answer[1:])
        pulls = pulls_of(batch, self.path.z, self.centre) if self.summing else None
        return HingeTotals(reach, pulls, batch if self.carries_rows else None)

    def combine(self, first: HingeTotals, second: HingeTotals) -> HingeTotals:
        pulls = first.pulls + second.pulls if first.pulls and second.pulls else None
        rows = (
            None
            if first.rows is None or second.rows is None
            else Batch.join([first.rows, second.rows])
        )
        return HingeTotals(np.minimum(first.reach, second.reach), pulls, rows)

    def fold(self, so_far: HingeTotals | None, part: HingeTotals) -> HingeTotals:
        size = self.method.settings.batch_size
        if size is None or part.rows is None:
            return part if so_far is None else self.combine(so_far, part)
        so_far = so_far or HingeTotals(part.reach, None, part.rows[:0], self.path)
        assert so_far.rows is not None
        assert so_far.path is not None
        (whole, rest), path = steps(so_far.rows, part.rows, size), so_far.path
        for rows in whole:
            path = self.method.stepped(path, pulls_of(rows, path.z, self.centre))
        return HingeTotals(np.minimum(so_far.reach, part.reach), None, rest, path)


@dataclass(frozen=True)
class Stages(Multipass[HomotopyState]):
    """The homotopy method: stages of subgradient steps, each with a smaller penalty."""

    settings: Homotopy

    own_traits = Traits(has_trace=False, shuffles=True)

    def start(self) -> HomotopyState:
        n, zero = self.problem.features, np.zeros(self.problem.features + 1)
        path = Path(0, 0, zero, zero, zero, 1e300, zero, np.zeros((2, n + 1)), 1e300)
        return HomotopyState(
            np.zeros((2, n + 1)), Batch.empty(n, 1), path, self.problem.starting_point(None)
        )

    def update(self, state: HomotopyState, batch: Batch) -> HomotopyState:
        batch = replace(batch, weights=None)  # no weight moves a hard margin
        sums = state.sums + batch.transposed_times(np.hstack([1 - batch.b, batch.b]), True).T
        fits = (
            8 * sums[:, 0].sum() * self.problem.width <= _KEPT_BYTES
            and not self.settings.batch_size
        )
        kept = Batch.join([state.kept, batch]) if fits else self.start().kept
        return replace(self.start(), sums=sums, kept=kept)

    def stream_refusal(self, state: HomotopyState) -> str:
        return 'homotopy needs a stored source; for a stream use the logistic loss and "ksgd"'

    def _centre(self, state: HomotopyState) -> Floats:
        return state.centre if self.problem.intercept else np.zeros_like(state.centre)

    def next_pass(self, state: HomotopyState) -> HingePass | None:
        if state.measured >= self.settings.stages or not state.sums[:, 0].all():
            return None
        if self.solution(state).verified:
            return None
        summing = not (len(state.kept) or self.settings.batch_size)
        return HingePass(self, state.path, self._centre(state), summing)

    def after_pass(self, state: HomotopyState, total: HingeTotals) -> HomotopyState:
        path, centre = state.path, self._centre(state)
        w, (below, above) = path.answer[1:], total.reach
        if path.stage and (size := float(np.linalg.norm(w))):
            x = (np.append((below - above) / 2, w) if self.problem.intercept else w.copy())[:, None]
            margin = (below + above) / 2 if self.problem.intercept else min(below, above)
            state = replace(state, x=x, margin=float(margin) / size)
        state = replace(state, measured=path.stage)
        if total.path is not None and total.rows is not None:
            path = total.path
            path = (
                self.stepped(path, pulls_of(total.rows, path.z, centre))
                if len(total.rows)
                else path
            )
        elif total.pulls is not None:
            path = self.stepped(path, total.pulls)
        else:
            while path.stage == state.measured < self.settings.stages:
                path = self.stepped(path, pulls_of(state.kept, path.z, centre))
        return replace(state, path=path)

    def stepped(self, path: Path, pulls: Pulls) -> Path:
        """Return the path after one subgradient step. A stage's last step starts the next stage."""
        if path.stage >= self.settings.stages:
            return path
        (penalty, count, eta), z = self.settings.schedule(path.stage), path.z
        value = penalty * float(z[1:] @ z[1:]) / 2 + pulls.loss / pulls.rows
        best, lowest = (z, value) if value < path.best_value else (path.best, path.best_value)
        push = (pulls.sums[1] - pulls.sums[0]) / pulls.rows
        z = np.append(
            z[0] + eta * push[0] if self.problem.intercept else z[0],
            (1 - penalty * eta) * z[1:] + eta * push[1:],
        )
        total, summed = path.total + z, path.pulls + pulls.sums
        if path.step + 1 < count:
            return Path(
                path.stage, path.step + 1, z, total, best, lowest, path.answer, summed, path.bound
            )
        answer = best if self.settings.iterate == "best" else total / count
        bound = min(path.bound, margin_bound(summed, self.problem.intercept))
        return Path(path.stage + 1, 0, answer, 0 * z, answer, 1e300, answer, 0 * summed, bound)

    def solution(self, state: HomotopyState) -> Solution:
        if not state.measured:
            text = (
                "There is no answer yet: homotopy needs two classes, and passes over all its rows."
            )
            return Solution(state.x, unsettled=True, warnings=(Notice(text),))
        margin, bound, tolerance = state.margin, state.path.bound, self.problem.tolerance
        text = ""
        if margin <= 0:
            text = (
                "The classes were not separated: they are not separable, or only by a margin "
                f"below {bound:.3g}. The logistic loss copes with overlap."
            )
        elif margin < 0.99 * bound:
            text = f"The margin is {margin:.4g}, of at most {bound:.4g}. More stages widen it."
        return Solution(
            state.x,
            Inference(float(state.sums[:, 0].sum())),
            unsettled=True,
            verified=tolerance is not None and margin > 0 and margin >= (1 - tolerance) * bound,
            warnings=(Notice(text),) if text else (),
            parts=(Margin(margin),),
        )

    def recode(self, state: HomotopyState, change: Recode) -> HomotopyState:
        counts = state.sums[:, :1]
        sums = np.hstack(
            [counts, change.features(state.sums[:, 1:] / np.maximum(counts, 1)) * counts]
        )
        swapped = change.relabel is not None and change.relabel.sign < 0
        return replace(
            self.start(), sums=sums[::-1].copy() if swapped else sums, kept=change.batch(state.kept)
        )

    def size(self, state: object = None) -> Size:
        return Size(self.problem, 2 * _KEPT_BYTES + 80 * (self.problem.features + 1))
