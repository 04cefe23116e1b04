"""A model: an immutable value. Learning gives a new one, so a failed batch changes nothing."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import ConflictError, SpecError
from rowfit.core.lazy import lazy
from rowfit.engine.admission import Admit
from rowfit.engine.design.basis import change_of_basis
from rowfit.engine.design.design import Design
from rowfit.engine.design.schema import Schema
from rowfit.engine.learning import history, residuals
from rowfit.engine.learning.damage import Damage
from rowfit.engine.learning.stopping import StepWatch, rows_needed, rule_met
from rowfit.engine.rows.encoded import EncodedBatch, Sample
from rowfit.engine.rows.report import ReadReport
from rowfit.engine.rows.skipping import check_count, check_share
from rowfit.engine.spec import ModelSpec
from rowfit.solvers.covariance.registry import COVARIANCES
from rowfit.solvers.penalties import penalised
from rowfit.solvers.protocol import Method
from rowfit.solvers.solution import Solution
from rowfit.storage.cells.messages import listed, quoted
from rowfit.storage.growth.seen import NOTHING_SEEN, Seen


@dataclass(frozen=True, eq=False)
class Model:
    spec: ModelSpec
    schema: Schema | None = None
    """None, like `state`, until the first row."""
    state: Any = None
    watch: StepWatch | None = None
    rows: int = 0
    rows_read: int = 0
    """`rows`, plus the rows that later epochs went over again."""
    report: ReadReport = field(default_factory=ReadReport)
    history: Floats = field(default_factory=lambda: history.EMPTY)
    ended: str | None = None
    """Why the latest fit from a source ended. New rows clear it."""
    doubted: bool = False
    """An accuracy rule holds, but on a part of a source that may not be like the rest."""
    seen: Seen = NOTHING_SEEN
    residuals: Floats = field(default_factory=lambda: residuals.NO_BINS)
    damage: Damage | None = None

    @lazy
    def design(self) -> Design | None:
        return None if self.schema is None else self.spec.design(self.schema)

    @lazy
    def method(self) -> Method[Any]:
        return self.spec.method(self.schema)

    @lazy
    def solution(self) -> Solution:
        if self.schema is None:
            return Solution(np.empty((0, 1)))
        solution, finish = self.method.solution(self.state), COVARIANCES[self.spec.covariance].of
        if (problem := self.method.problem).is_two_stage:
            solution = solution.without_last(problem.instruments)
        if self.spec.is_penalised_afterwards:
            return penalised(solution, problem, self.spec.l1, self.spec.standardize)
        return solution if finish is None else finish(solution)

    @property
    def solves_quickly(self) -> bool:
        if self.schema is None:
            return True
        return not self.spec.is_penalised_afterwards and self.method.solves_quickly(self.state)

    @property
    def sized_method(self) -> Method[Any]:
        """The method, with the size that the state has come to."""
        return self.method if self.schema is None else self.method.holding(self.state)

    @lazy
    def latest(self) -> Solution:
        """The estimate and its variances, for receipts, the history and the stop rules.

        After a small batch to a wide model they are brought up to date, not solved afresh.
        """
        return self.solution

    @property
    def order_free(self) -> bool:
        """Whether batches may be reduced apart. The step and loss tests need the rows in order."""
        return self.method.traits.merges and self.spec.stop.tolerance is None

    def names(self) -> list[str]:
        return [] if self.design is None or self.latest.scorer else self.design.names()

    def target_names(self) -> list[str]:
        """Return a name for each column of the coefficients."""
        count = self.method.problem.targets
        if self.schema is not None and self.schema.classes is not None and count > 1:
            return [*self.schema.classes, "other"][:count]
        return list(self.spec.targets) or [f"b{j}" if count > 1 else "b" for j in range(count)]

    def rule_met(self, inflation: float = 1.0, checked: bool = True) -> str | None:
        """Return the first rule that holds; unless `checked`, whatever the segments say."""
        if not self.spec.stop.wants_accuracy:
            return None
        solution = self.latest if checked else replace(self.latest, check=lambda: None)
        return rule_met(self.spec.stop, solution, self.watch, self.names, inflation)

    @lazy
    def is_damaged(self) -> bool:
        """Whether batches that were flagged as unusual dominate the loss."""
        damage = self.damage
        return damage is not None and damage.dominates(self.latest, self.rows, self.spec.intercept)

    @lazy
    def converged(self) -> bool:
        return not self.doubted and self.rule_met() is not None and not self.is_damaged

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
        if self.spec.forgetting == 1 and not (
            (self.doubted or self.is_damaged) and self.rule_met()
        ):
            needed += rows_needed(stop, self.solution, self.names, self.rows)
        return min(needed, default=None)

    def changed(self, **changes: Any) -> Model:
        """Return a copy with other bookkeeping, which keeps the solution already worked out."""
        model = replace(self, **changes)
        for name in {"design", "method", "solution", "latest"} & vars(self).keys():
            vars(model)[name] = vars(self)[name]
        return model

    def check_room_for(self, encoded: EncodedBatch) -> None:
        """Raise DataError if the batch's bad rows pass the count in max_bad_rows."""
        check_count(self.spec.max_bad_rows, self.report.skipped, encoded.report.skipped)

    def check_bad_share(self) -> None:
        """Raise DataError if the bad rows so far pass the share in max_bad_rows."""
        check_share(self.spec.max_bad_rows, self.report.skipped, self.rows + self.report.left_out)

    def learn(self, encoded: EncodedBatch, admit: Admit, again: bool = False) -> Model:
        """Return the model with a batch added. With `again`, its rows only move the iterate."""
        model = self if again else self.changed(report=self.report + encoded.report)
        if not len(encoded):
            return model
        loss = weight = 0.0
        for part in [encoded] if self.order_free else encoded.split_at_new_levels(self.schema):
            model, part_loss, part_weight = model.widened(part, admit)._updated(part, again)
            loss, weight = loss + part_loss, weight + part_weight
        if (sized := model.sized_method) is not model.method:
            admit(sized)
        points, bins = self.history, self.residuals
        if model.solves_quickly:
            points = self._history_to(model, loss / weight if self.rows and weight else None)
            bins = bins if again else model._with_residuals(encoded.sampled(self.spec, self.rows))
        return model.changed(history=points, residuals=bins, ended=None, doubted=False)

    def _with_residuals(self, samples: Sequence[Sample]) -> Floats:
        """A fit of few rows is too close to them to show anything."""
        assert self.schema is not None
        if not samples or self.latest.degrees_of_freedom < self.method.problem.terms:
            return self.residuals
        added = [
            residuals.of_rows(
                self.latest.scores(rows, self.spec.intercept)[:, 0], rows.b[:, 0], each
            )
            for sample, each in samples
            for rows in sample.designed(self.spec, self.schema)
        ]
        return residuals.pooled(self.residuals, *added)

    def _history_to(self, model: Model, loss: float | None) -> Floats:
        solution, step = model.latest, None
        if model.schema == self.schema:
            with np.errstate(over="ignore", invalid="ignore"):
                step = float(np.linalg.norm(solution.x - self.latest.x))
        return history.extended(
            self.history,
            rows=model.rows,
            rows_read=model.rows_read,
            covariance_trace=solution.trace,
            expected_squared_error=solution.expected_squared_error,
            loss=loss,
            step_norm=step,
        )

    def widened(self, encoded: EncodedBatch, admit: Admit) -> Model:
        """Return the model with a term for each of the batch's levels, and none of its rows."""
        assert encoded.schema is not None
        old = self.schema
        schema = encoded.schema if old is None else self.spec.union(old, encoded.schema)
        if schema == old:
            return self
        if old is not None and replace(old, provenance=schema.provenance) == schema:
            return replace(self, schema=schema)
        method = self.spec.method(schema)
        admit(method)
        if old is None:
            _check_named_terms(self.spec, schema)
            _check_instrument_count(self.spec, schema)
            watch = None if self.spec.stop.tolerance is None else StepWatch.start(method.problem)
            return replace(self, schema=schema, state=method.start(), watch=watch)
        change = change_of_basis(self.spec.design(old), self.spec.design(schema))
        watch = self.watch and replace(
            self.watch,
            x=change.coefficients(self.watch.x),
            pending=change.batch(self.watch.pending),
        )
        return replace(self, schema=schema, state=method.recode(self.state, change), watch=watch)

    def _updated(self, encoded: EncodedBatch, again: bool) -> tuple[Model, float, float]:
        """Return the next model, and the batch's summed loss and weight before it was learned."""
        assert self.schema is not None
        method, state, watch = self.method, self.state, self.watch
        family, loss, weight = self.spec.family, 0.0, 0.0
        before = self.latest if self.solves_quickly else None
        running = before if COVARIANCES[self.spec.covariance].of is None else None
        if isinstance(encoded.content, Batch):
            update = method.revisit if again else method.update
            for batch in encoded.designed(self.spec, self.schema):
                if before is not None:
                    loss += family.reported_loss(before.scores(batch, self.spec.intercept), batch)
                    weight += batch.weight
                state, watch = self._stepped(update, state, watch, batch)
                running = running and method.running_solution(running, state, batch)
        else:
            running = None
            part = encoded.state(self.spec, self.schema)
            state = method.merge(state, part)
            loss, weight = (0.0, 0.0) if before is None else method.loss_of(part, before.x)
        rows, read = self.rows + (0 if again else len(encoded)), self.rows_read + len(encoded)
        model = replace(self, state=state, watch=watch, rows=rows, rows_read=read)
        vars(model).update({"latest": running} if running else {}, method=method)
        return model, loss, weight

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
                scores = now.scores(watch.pending, self.spec.intercept)
                watch = watch.stepped(
                    now.x, self.spec.family.total(scores, watch.pending), tolerance
                )
        return state, watch

    def after_pass(self, total: Any) -> Model:
        """Return the model after the summing pass that its method asked for."""
        state = self.method.after_pass(self.state, total)
        model = replace(self, state=state, rows_read=self.rows_read + self.rows)
        loss = model.solution.loss
        return model.changed(history=self._history_to(model, loss and loss / self.rows))

    def respecified(self, spec: ModelSpec) -> Model:
        """Return the same rows under `spec`. Raise SpecError if they were learned for another."""
        old = self.spec
        if not (changed := {name for name, value in spec if value != getattr(old, name)}):
            return self
        free = (
            {"max_bad_rows", "ridge", "l1", "standardize"}
            if old.solver.is_exact
            else {"max_bad_rows"}
        )
        # These two rules keep records of their own as rows come.
        if (spec.stop.tolerance, spec.method(None).problem.wants_units) == (
            old.stop.tolerance,
            self.method.problem.wants_units,
        ):
            free.add("stop")
        if self.method.traits.needs_estimate:  # its robust errors rest on the residuals
            free -= {"ridge", "l1", "standardize"}
        if fixed := changed - free:
            raise SpecError(f"{min(fixed)} cannot change once rows are learned; start a new fit")
        return replace(self, spec=spec)

    def checked_as_stream(self) -> Model:
        """Return this model, unless its method cannot do without reading the rows again."""
        if self.schema is not None and (refusal := self.method.stream_refusal(self.state)):
            raise ConflictError(refusal)
        return self


def _check_named_terms(spec: ModelSpec, schema: Schema) -> None:
    """Refuse a rule on a term that no row can bring. A category's level may yet come."""
    if spec.stop.standard_error is None or schema.ragged:
        return
    names = spec.design(schema).names()
    categories = [f":{feature.name}[" for feature in schema.features if feature.levels]
    for name in spec.stop.standard_error:
        if name not in names and not any(start in f":{name}" for start in categories):
            raise SpecError(
                f"stop.standard_error names {quoted(name)}; the terms are {listed(names)}"
            )


def _check_instrument_count(spec: ModelSpec, schema: Schema) -> None:
    """Refuse too few instruments, unless a category among them may yet bring more."""
    if (formula := spec.parsed) is None or not formula.instruments:
        return
    design = spec.design(schema)
    needed, given = design.instrumentation
    if given < needed and not any(design.levels[n] for own in formula.instruments for n in own):
        raise SpecError(f"{needed:,} instrumented terms need as many instruments, not {given:,}")
