"""A model: an immutable value. Learning gives a new one, so a failed batch changes nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import ConflictError, DataError
from rowfit.core.lazy import lazy
from rowfit.engine import history
from rowfit.engine.admission import Admit
from rowfit.engine.blocks import Block, Reduced, Tally
from rowfit.engine.layout import Layout
from rowfit.engine.spec import ModelSpec
from rowfit.engine.stopping import StepWatch, rows_needed, rule_met
from rowfit.solvers.losses import LOSSES
from rowfit.solvers.protocol import Branching, Mergeable, Method, MultiPass
from rowfit.solvers.solution import Solution

# What must agree for two models' rows to mean the same. Priors and penalties need not.
_MEANING = ("targets", "weight", "intercept", "loss", "covariance", "cluster", "feature_map")


@dataclass(frozen=True, eq=False)
class Model:
    spec: ModelSpec
    layout: Layout | None = None
    """None, like `state`, until the first row."""
    state: Any = None
    watch: StepWatch | None = None
    rows: int = 0
    rows_read: int = 0
    """`rows`, plus the rows that later epochs went over again."""
    tally: Tally = field(default_factory=Tally)
    history: Floats = field(default_factory=lambda: history.EMPTY)
    ended: str | None = None
    """Why the latest fit from a source ended. New rows clear it."""
    doubted: bool = False
    """An accuracy rule holds, but on a part of a source that may not be like the rest."""

    @lazy
    def method(self) -> Method[Any]:
        return self.spec.method(self.layout)

    @lazy
    def solution(self) -> Solution:
        return (
            Solution(np.empty((0, 1))) if self.layout is None else self.method.solution(self.state)
        )

    @property
    def order_free(self) -> bool:
        """Whether blocks may be reduced apart. The step and loss tests need the rows in order."""
        return isinstance(self.method, Mergeable) and self.spec.stop.tolerance is None

    def names(self) -> list[str]:
        return [] if self.layout is None or self.solution.scorer else self.layout.names()

    def target_names(self) -> list[str]:
        """A name for each column of the coefficients."""
        count = 1 if self.layout is None else self.layout.outputs
        if self.layout is not None and self.layout.classes is not None and count > 1:
            return [*self.layout.classes, "other"][:count]
        return list(self.spec.targets) or [f"b{j}" if count > 1 else "b" for j in range(count)]

    def rule_met(self, inflation: float = 1.0) -> str | None:
        return rule_met(self.spec.stop, self.solution, self.watch, inflation)

    @property
    def converged(self) -> bool:
        return not self.doubted and self.rule_met() is not None

    @property
    def stop_reason(self) -> str | None:
        if self.converged:
            return self.rule_met()
        limit = self.spec.stop.max_rows
        return self.ended or ("max_rows" if limit and self.rows_read >= limit else None)

    @property
    def rows_to_stop(self) -> int | None:
        """About how many more rows like these it takes to meet a stop rule."""
        if self.converged:
            return 0
        stop = self.spec.stop
        needed = [] if stop.max_rows is None else [max(0, stop.max_rows - self.rows_read)]
        if self.spec.forgetting == 1 and not self.doubted:
            needed += rows_needed(stop, self.solution, self.rows)
        return min(needed, default=None)

    def changed(self, **changes: Any) -> Model:
        """A copy with other bookkeeping, which keeps the solution already worked out."""
        model = replace(self, **changes)
        if "solution" in self.__dict__:
            model.__dict__["solution"] = self.solution
        return model

    def learn(self, block: Block, admit: Admit, again: bool = False) -> Model:
        """Add a block. With `again`, its rows were learned before and only move the iterate."""
        model = self if again else self.changed(tally=self.tally + block.tally)
        if not len(block):
            return model
        loss = weight = 0.0
        for part in [block] if self.order_free else block.split_at_new_levels(self.layout):
            model, part_loss, part_weight = model._widened(part, admit)._updated(part, again)
            loss, weight = loss + part_loss, weight + part_weight

        points = self._history_to(model, loss / weight if self.rows and weight else None)
        return model.changed(history=points, ended=None, doubted=False)

    def _history_to(self, model: Model, loss: float | None) -> Floats:
        solution, step = model.solution, None
        if model.layout == self.layout:
            with np.errstate(over="ignore", invalid="ignore"):
                step = float(np.linalg.norm(solution.x - self.solution.x))
        return history.extended(
            self.history,
            rows=model.rows,
            rows_read=model.rows_read,
            covariance_trace=solution.trace,
            expected_squared_error=solution.expected_squared_error,
            loss=loss,
            step_norm=step,
        )

    def _widened(self, block: Block, admit: Admit) -> Model:
        assert block.layout is not None
        old = self.layout
        layout = block.layout if old is None else old.union(block.layout, self.spec.max_levels)
        if layout == old:
            return self
        method = self.spec.method(layout)
        admit(method)
        if old is None:
            watch = None if self.spec.stop.tolerance is None else StepWatch.start(method.problem)
            return replace(self, layout=layout, state=method.start(), watch=watch)
        change = old.recode_to(layout)
        watch = self.watch and replace(
            self.watch,
            x=change.coefficients(self.watch.x),
            pending=change.batch(self.watch.pending),
        )
        return replace(self, layout=layout, state=method.recode(self.state, change), watch=watch)

    def _updated(self, block: Block, again: bool) -> tuple[Model, float, float]:
        """The next model, and the block's summed loss and weight before it was learned."""
        assert self.layout is not None
        method, state, watch = self.method, self.state, self.watch
        before, loss, weight = self.solution, 0.0, 0.0
        if isinstance(block.content, Batch):
            update = method.revisit if again and isinstance(method, MultiPass) else method.update
            for batch in block.batches(self.layout):
                loss += self._loss(before, batch)
                weight += batch.weight
                state, watch = self._stepped(update, state, watch, batch)
        elif isinstance(method, Branching):
            part = block.state(self.spec, self.layout)
            state, (loss, weight) = method.rejoin(state, part), method.loss(part)
        else:
            assert isinstance(method, Mergeable)
            part = block.state(self.spec, self.layout)
            if (factor := method.factor(part)) is not None:
                loss, weight = (
                    float(factor.squared_error(before.x, self.spec.intercept).sum()),
                    factor.weight,
                )
            state = method.merge(state, part)
        rows, read = self.rows + (0 if again else len(block)), self.rows_read + len(block)
        return replace(self, state=state, watch=watch, rows=rows, rows_read=read), loss, weight

    def _stepped(
        self, update: Callable[[Any, Batch], Any], state: Any, watch: StepWatch | None, batch: Batch
    ) -> tuple[Any, StepWatch | None]:
        tolerance, size = self.spec.stop.tolerance, self.spec.solver.step_rows
        if watch is None or tolerance is None:
            return update(state, batch), None
        while len(batch):
            room = size - len(watch.pending)
            part, batch = batch[:room], batch[room:]
            state = update(state, part)
            watch = replace(watch, pending=Batch.join([watch.pending, part]))
            if len(watch.pending) == size:
                now = self.method.solution(state)
                watch = watch.stepped(
                    now.x, self._loss(now, watch.pending) / self._doubling, tolerance
                )
        return state, watch

    @property
    def _doubling(self) -> int:
        """The squared loss is reported as ‖r‖², which is twice what the solvers minimise."""
        return 2 if self.spec.loss == "squared" else 1

    def _loss(self, solution: Solution, batch: Batch) -> float:
        scores = solution.scores(batch, self.spec.intercept)
        return self._doubling * LOSSES[self.spec.loss].total(scores, batch)

    def swept(self, total: Any) -> Model:
        """The model after the full pass that its method asked for."""
        state = self.method.swept(self.state, total)
        model = replace(self, state=state, rows_read=self.rows_read + self.rows)
        loss = model.solution.loss
        return model.changed(history=self._history_to(model, loss and loss / self.rows))

    def checked_as_stream(self) -> Model:
        """This model, unless its method cannot do without reading the rows again."""
        if self.layout is not None and (refusal := self.method.stream_refusal(self.state)):
            raise ConflictError(refusal)
        return self

    def merged(self, other: Model, admit: Admit) -> Model:
        """This model with the rows behind `other` added, exactly."""
        for model, which in ((self, "this model"), (other, "the other model")):
            if not isinstance(model.method, Mergeable):
                raise ConflictError(
                    f"cannot merge: the solver, loss or forgetting of {which} depend on row order"
                )
        # Counts of sign patterns, unlike a factor, depend on the solver's own settings.
        counted = ("solver", "seed") if self.spec.loss == "classes" else ()
        for name in (*_MEANING, *["seed"] * (self.spec.feature_map is not None), *counted):
            mine, theirs = getattr(self.spec, name), getattr(other.spec, name)
            if mine != theirs:
                raise ConflictError(f"cannot merge: {name} is {mine!r} here and {theirs!r} there")
        try:
            block = Block(
                other.layout, Reduced(other.rows, other.state) if other.rows else None, other.tally
            )
            if other.layout is not None and self.layout is None:
                block = _as_specified(self.spec, block, other.layout)
            return self.learn(block, admit).checked_as_stream()
        except DataError as error:
            raise ConflictError(f"cannot merge: {error}") from None


def _as_specified(spec: ModelSpec, block: Block, layout: Layout) -> Block:
    """The first rows of a model, in the features that its spec asks for."""
    found = {feature.name: feature for feature in layout.features}
    if odd := set(found).symmetric_difference(found if spec.features is None else spec.features):
        raise DataError(f'column "{min(odd)}" is a feature of only one of the two')
    for name in spec.categorical:
        if name in found and found[name].levels is None:
            raise DataError(f'column "{name}" is categorical here and numeric there')
    wanted = replace(layout, features=tuple(found[name] for name in spec.features or found))
    wanted.union(layout, spec.max_levels)
    return Block(wanted, Reduced(len(block), block.state(spec, wanted)), block.tally)
