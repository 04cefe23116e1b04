"""A model: an immutable value. Learning gives a new one, so a failed batch changes nothing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import ConflictError, DataError, LimitError
from rowfit.engine import history
from rowfit.engine.blocks import Block, Tally
from rowfit.engine.layout import Layout
from rowfit.engine.limits import Limits
from rowfit.engine.spec import ModelSpec
from rowfit.engine.stopping import StepWatch, rule_met
from rowfit.solvers.factor import Factor
from rowfit.solvers.protocol import Method, MultiPass, OrderFree
from rowfit.solvers.solution import Solution

Admit = Callable[[Method[Any]], None]
"""Raises LimitError if a state for this method may not be allocated."""


def within(limits: Limits) -> Admit:
    """Admit any one model that keeps to `limits`."""
    return _Within(limits.max_columns, limits.max_state_bytes)


@dataclass(frozen=True)
class _Within:
    max_columns: int
    max_bytes: int

    def __call__(self, method: Method[Any]) -> None:
        problem, size = method.problem, method.state_bytes()
        if max(problem.features, problem.targets) > self.max_columns:
            raise LimitError(
                f"{problem.width:,} columns need an n × n state of {size / 1e9:,.1f} GB, and the "
                f"limit is {self.max_columns:,} columns; raise ROWFIT_MAX_COLUMNS"
            )
        if size > self.max_bytes:
            raise LimitError(
                f"the model needs {size:,} bytes of state and the limit is {self.max_bytes:,}; "
                "raise ROWFIT_MAX_STATE_BYTES"
            )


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
    """Why the latest fit from a source ran out of rows. New rows clear it."""
    doubted: bool = False
    """An accuracy rule holds, but on a part of a source that may not be like the rest."""

    @cached_property
    def method(self) -> Method[Any]:
        if self.layout is None:
            return self.spec.method(1, 1)
        return self.spec.method(self.layout.columns, self.layout.targets)

    @cached_property
    def solution(self) -> Solution:
        return (
            Solution(np.empty((0, 1))) if self.layout is None else self.method.solution(self.state)
        )

    @property
    def order_free(self) -> bool:
        """Whether blocks may be reduced apart. The step and loss tests need the rows in order."""
        return isinstance(self.method, OrderFree) and self.spec.stop.tolerance is None

    def names(self) -> list[str]:
        return [] if self.layout is None else self.layout.names()

    def target_names(self) -> list[str]:
        count = 1 if self.layout is None else self.layout.targets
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
        return "max_rows" if limit is not None and self.rows_read >= limit else self.ended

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

        x, solution = self.solution.x, model.solution
        with np.errstate(over="ignore", invalid="ignore"):
            step = np.linalg.norm(solution.x - x) if model.layout == self.layout else None
        points = history.extended(
            self.history,
            rows=model.rows,
            rows_read=model.rows_read,
            covariance_trace=solution.trace,
            expected_squared_error=solution.expected_squared_error,
            loss=loss / weight if self.rows and weight else None,
            step_norm=None if step is None else float(step),
        )
        return model.changed(history=points, ended=None, doubted=False)

    def _widened(self, block: Block, admit: Admit) -> Model:
        assert block.layout is not None
        old = self.layout
        layout = block.layout if old is None else old.union(block.layout, self.spec.max_levels)
        if layout == old:
            return self
        method = self.spec.method(layout.columns, layout.targets)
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
        assert block.layout is not None
        method, state, watch = self.method, self.state, self.watch
        x, loss, weight = self.solution.x, 0.0, 0.0
        if isinstance(block.content, Batch):
            update = method.revisit if again and isinstance(method, MultiPass) else method.update
            for batch in self.layout.design(block.content, block.layout):
                loss += self._squared_error(x, batch)
                weight += len(batch) if batch.weights is None else float(batch.weights.sum())
                state, watch = self._stepped(update, state, watch, batch)
        else:
            factor = block.factor(self.layout)
            loss, weight = float(factor.squared_error(x, self.spec.intercept).sum()), factor.weight
            state = state.merge(factor)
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
                x = self.method.solution(state).x
                watch = watch.stepped(x, self._squared_error(x, watch.pending) / 2, tolerance)
        return state, watch

    def _squared_error(self, x: Floats, batch: Batch) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = ((batch.times(x, self.spec.intercept) - batch.b) ** 2).sum(axis=1)
            return float(squares.sum() if batch.weights is None else squares @ batch.weights)

    def merged(self, other: Model, admit: Admit) -> Model:
        """This model with the rows behind `other` added, exactly."""
        for model, which in ((self, "this model"), (other, "the other model")):
            if not isinstance(model.method, OrderFree):
                raise ConflictError(
                    f"cannot merge: the {model.spec.solver.name} settings of {which} "
                    "depend on row order"
                )
        for name in ("targets", "weight", "intercept", "loss"):
            mine, theirs = getattr(self.spec, name), getattr(other.spec, name)
            if mine != theirs:
                raise ConflictError(f"cannot merge: {name} is {mine!r} here and {theirs!r} there")
        assert other.state is None or isinstance(other.state, Factor)
        try:
            block = Block(other.layout, other.state, other.tally)
            if other.layout is not None and self.layout is None:
                block = _as_specified(self.spec, block, other.layout)
            return self.learn(block, admit)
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
    return Block(wanted, block.factor(wanted), block.tally)
