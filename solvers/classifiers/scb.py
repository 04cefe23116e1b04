"""Simple classification on binary data (Molitor's thesis, chapters 5 and 6).

The state is a count of each class in each sign pattern, so it streams and merges exactly. A class
tree (Algorithms 9 and 10) only regroups those counts when it predicts. The classifier can be
applied repeatedly (Algorithms 13 and 14): each further application takes its bits from the scores
of the one before, so it needs another pass.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from rowfit.core.batch import Batch, Floats
from rowfit.core.errors import DataError, SpecError
from rowfit.core.lazy import lazy
from rowfit.core.stored import Stored
from rowfit.solvers import parts
from rowfit.solvers.abilities import Merging, Multipass, SummingPass
from rowfit.solvers.classifiers.sign_patterns import Bits, Patterns, membership
from rowfit.solvers.families import Mistakes
from rowfit.solvers.problem import Problem, Recode
from rowfit.solvers.protocol import Method, Size, Solver, Traits
from rowfit.solvers.seeding import frozen_stream
from rowfit.solvers.settings import Settings
from rowfit.solvers.solution import Notice, Solution

_SLICE_CELLS = 1 << 20
_Levels = Annotated[int, Field(ge=1, le=16)]
_Value = Annotated[float, Field(ge=-1e100, le=1e100)]


class ClassTree(Settings):
    """One decision among groups, each a class or a further decision."""

    levels: _Levels = Field(description="At most the solver's own.")
    groups: tuple[int | str | ClassTree, ...] = Field(min_length=2)
    balanced: bool = Field(False, description="Weigh the groups alike, whatever their sizes.")

    def nodes(self) -> Iterator[ClassTree]:
        yield self
        for group in self.groups:
            if isinstance(group, ClassTree):
                yield from group.nodes()


def _labels(group: int | str | ClassTree) -> list[str]:
    if isinstance(group, ClassTree):
        return [label for inner in group.groups for label in _labels(inner)]
    return [str(group)]


class SignClassifier(Solver):
    """A classifier on sign bits, for the loss "classes". It has scores, not coefficients."""

    name: Literal["scb"] = "scb"
    measurements: Annotated[int, Field(ge=1, le=10_000)] | None = Field(
        200, description="Seeded hyperplanes. Null if the columns are the bits: on where above 0."
    )
    levels: _Levels = Field(6, description="The most bits in one pattern.")
    center: _Value | tuple[_Value, ...] = Field(0.0, description="The point on every hyperplane.")
    tree: ClassTree | None = None
    applications: int = Field(1, ge=1, le=50, description="Above 1, it needs a stored source.")
    by_level: bool = Field(False, description="Hand on a score per level and class, not per class.")

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.tree is not None:
            if (
                self.applications > 1
                or max(node.levels for node in self.tree.nodes()) > self.levels
            ):
                raise ValueError("a tree takes one application, and no more levels than the solver")
            if len(set(labels := _labels(self.tree))) < len(labels):
                raise ValueError("a class is in the tree twice")
        return self

    def method(self, problem: Problem) -> Method[Any]:
        problem.require_family("scb", Mistakes)
        if problem.ridge or problem.tolerance:
            raise SpecError("scb only counts, so it takes no ridge and no stop.tolerance")
        return Counting(problem, self)


@dataclass(frozen=True)
class Counts(Stored, name="sign_counts"):
    tables: Floats
    """For each application made so far, its counts: sign patterns × classes."""


@dataclass(frozen=True)
class Counting(Merging[Counts], Multipass[Counts]):
    """The SCB method: it counts the rows of each class in each sign pattern."""

    settings: SignClassifier

    own_traits = Traits(has_trace=False, merges=True)
    # Counts of sign patterns, unlike a factor, depend on the solver's own settings.
    shaping_fields = ("solver", "seed")

    @lazy
    def patterns(self) -> list[Patterns]:
        m, settings = self.settings.measurements or self.problem.features, self.settings
        return [
            Patterns(m, settings.levels, self.problem.seed, k) for k in range(settings.applications)
        ]

    @lazy
    def planes(self) -> list[Floats]:
        """For each application, a matrix whose columns are the normals of its hyperplanes."""
        settings, first = self.settings, self.patterns[0]
        inputs = self.problem.features if settings.measurements else 0
        planes = [frozen_stream(first.seed, 0).standard_normal((inputs, first.m))]
        width = self.problem.targets * (settings.levels if settings.by_level else 1)
        for k in range(1, settings.applications):
            normals = frozen_stream(first.seed, k).standard_normal((width, first.m))
            # Scores are never negative, so a normal of one sign gives all rows the same bit.
            normals[0, np.abs(np.sign(normals).sum(axis=0)) == width] *= -1
            planes.append(normals)
        return planes

    def slices(self, batch: Batch) -> Iterator[tuple[Batch, Bits]]:
        """Yield the batch in slices of bounded size, each with its first application's bits."""
        center = np.broadcast_to(np.array(self.settings.center), self.problem.features)
        step = max(1, _SLICE_CELLS // self.patterns[0].m)
        for start in range(0, len(batch), step):
            rows = batch[start : start + step]
            if self.settings.measurements is None:
                bits = rows.dense() > center
            else:
                bits = rows.times(self.planes[0], False) > center @ self.planes[0]
            yield rows, np.ascontiguousarray(bits.T)

    def start(self) -> Counts:
        return Counts(
            np.empty((0, self.patterns[0].cells(self.settings.levels), self.problem.targets))
        )

    def counted(self, table: Floats, batch: Batch, before: Scorer | None = None) -> Floats:
        """Add the rows' counts to `table` in place, and return it.

        `before` scores the earlier applications, if `table` is not that of the first.
        """
        for rows, bits in self.slices(batch):
            weights = np.ones(len(rows)) if rows.weights is None else rows.weights
            k = 0 if before is None else len(before.tables)
            later = bits if before is None else before.bits_for(k, bits)
            self.patterns[k].count(table, later, rows.b.argmax(axis=1), weights)
        return table

    def update(self, state: Counts, batch: Batch) -> Counts:
        settings, n = self.settings, self.problem.features
        if settings.levels > self.patterns[0].m:
            raise SpecError(
                f"{settings.levels} levels need as many bits, but there are {self.patterns[0].m}"
            )
        if isinstance(settings.center, tuple) and len(settings.center) != n:
            raise SpecError(f"solver.center has {len(settings.center)} values for {n} columns")
        if settings.tree and (left := set(self.problem.classes) - set(_labels(settings.tree))):
            raise DataError(f'the class "{min(left)}" is not in solver.tree')
        return Counts(self.counted(state.tables[:1].sum(axis=0), batch)[None])

    def merge(self, state: Counts, part: Counts) -> Counts:
        return Counts((state.tables[:1].sum(axis=0) + part.tables[:1].sum(axis=0))[None])

    def stream_refusal(self, state: Counts) -> str | None:
        if len(state.tables) in (0, self.settings.applications):
            return None
        return (
            "several applications need a stored source; for a stream set solver.applications to 1"
        )

    def next_pass(self, state: Counts) -> CountingPass | None:
        return CountingPass(Scorer(self, state.tables)) if self.stream_refusal(state) else None

    def after_pass(self, state: Counts, total: Floats) -> Counts:
        return Counts(np.vstack([state.tables, total[None]]))

    def solution(self, state: Counts) -> Solution:
        text = f"Only {len(state.tables)} of the applications could be made."
        warnings = (Notice(text),) if self.stream_refusal(state) else ()
        nothing = np.empty((0, self.problem.targets))
        return Solution(
            nothing, warnings=warnings, parts=(parts.Scorer(Scorer(self, state.tables)),)
        )

    def recode(self, state: Counts, change: Recode) -> Counts:
        # Normals are drawn column by column, so the counts survive only appended columns of zeros.
        basis, grows = change.basis, self.settings.measurements and self.settings.center == 0
        if (
            basis.nnz > basis.shape[0]
            or (basis.diagonal() != 1).any()
            or (change.added and not grows)
        ):
            raise DataError(
                "scb needs the same columns throughout; encode the categories as numbers"
            )
        if change.relabel is None or not len(state.tables):
            return state if len(state.tables) else self.start()
        return replace(state, tables=change.relabel.spread(state.tables[0], 0.0)[None])

    def size(self, state: object = None) -> Size:
        first, settings = self.patterns[0], self.settings
        tables = first.cells(settings.levels) * self.problem.targets * settings.applications
        planes = first.m * self.problem.features if settings.measurements else 0
        return Size(self.problem, 8 * (tables + planes))


@dataclass(frozen=True)
class Scorer:
    """A fitted SCB classifier, which scores rows from the tables of counts."""

    method: Counting
    tables: Floats

    @lazy
    def _r(self) -> list[Floats]:
        return [membership(table) for table in self.tables]

    def bits_for(self, application: int, bits: Bits) -> Bits:
        """Return the rows' bits for an application, given their bits for the first one."""
        method = self.method
        for k in range(application):
            scores = method.patterns[k].scores(self._r[k], bits, method.settings.levels)
            scores = (
                scores.reshape(len(scores), -1) if method.settings.by_level else scores.sum(axis=1)
            )
            bits = method.planes[k + 1].T @ scores.T > 0
        return bits

    def __call__(self, batch: Batch) -> Floats:
        """Return the score r̃ of each row and class. A tree gives 1 to its choice, else 0."""
        method, last, parts = self.method, len(self.tables) - 1, []
        for rows, bits in method.slices(batch):
            parts.append(scores := np.zeros((len(rows), method.problem.targets)))
            if last >= 0 and method.settings.tree is not None:
                self._descend(method.settings.tree, bits, np.arange(len(rows)), scores)
            elif last >= 0:
                later = self.bits_for(last, bits)
                scores += (
                    method.patterns[last]
                    .scores(self._r[last], later, method.settings.levels)
                    .sum(axis=1)
                )
        return np.vstack(parts)

    @lazy
    def _node_r(self) -> dict[ClassTree, Floats]:
        """For each node of the class tree, the membership index r: sign patterns × groups."""
        tree, classes, by_node = self.method.settings.tree, self.method.problem.classes, {}
        for node in tree.nodes() if tree else ():
            counts = self.tables[0, : self.method.patterns[0].cells(node.levels), : len(classes)]
            counts = counts @ np.array(
                [[c in _labels(g) for g in node.groups] for c in classes], float
            )
            sizes = counts[:2].sum(axis=0)
            by_node[node] = membership(counts / np.where(sizes * node.balanced > 0, sizes, 1))
            by_node[node][:, sizes == 0] = -1.0  # a group with no rows yet is never chosen
        return by_node

    def _descend(self, node: ClassTree, bits: Bits, rows: Any, scores: Floats) -> None:
        """Send rows down the tree from `node`, and set their chosen class to 1 in `scores`."""
        by_level = self.method.patterns[0].scores(self._node_r[node], bits, node.levels)
        choice = by_level.sum(axis=1).argmax(axis=1)
        for number in np.unique(choice).tolist():
            group, here = node.groups[number], choice == number
            if isinstance(group, ClassTree):
                self._descend(group, np.ascontiguousarray(bits[:, here]), rows[here], scores)
            else:
                scores[rows[here], self.method.problem.classes.index(str(group))] = 1.0


@dataclass(frozen=True)
class CountingPass(SummingPass[Floats]):
    """A pass that counts the sign patterns of the next application."""

    before: Scorer

    def over(self, batch: Batch) -> Floats:
        return self.before.method.counted(
            np.zeros(self.before.tables.shape[1:]), batch, self.before
        )

    def combine(self, first: Floats, second: Floats) -> Floats:
        return first + second
