"""Apply a group of changes to a model in order, each all or nothing, and each key only once."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Annotated, Any

from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.core.batch import Batch
from rowfit.core.errors import DataError, RowfitError
from rowfit.engine.admission import Admit
from rowfit.engine.learning.ingest import learn_all
from rowfit.engine.learning.model import Model
from rowfit.engine.results.shapes import RESULT, Number
from rowfit.engine.rows.encoded import EncodedBatch
from rowfit.engine.rows.report import ReadReport
from rowfit.storage.state.statements import Statement

Entry = dict[str, Any]
"""What is kept under an idempotency key."""


@dataclass(frozen=True)
class Key:
    """An idempotency key, and a digest of the request that carried it."""

    text: str
    digest: str


@dataclass(frozen=True)
class Answer:
    document: Mapping[str, Any]
    replayed: bool = False


@dataclass(frozen=True)
class Outcome:
    model: Model
    answer: Mapping[str, Any]
    batches: Sequence[EncodedBatch] | None = None
    """The batches whose learning is the whole change, if it can be replayed that way."""
    statements: Sequence[Statement] = ()
    """Further writes for the same transaction."""


@dataclass(frozen=True)
class Change:
    what: list[EncodedBatch] | Callable[[Model, Admit], Outcome]
    """Batches to learn, or any other change."""
    key: Key | None = None

    @property
    def rows(self) -> Batch | None:
        """The rows, if this is one batch of them that could be joined to its neighbours'."""
        if isinstance(self.what, list) and len(self.what) == 1:
            content = self.what[0].content
            return content if isinstance(content, Batch) else None
        return None


@with_config(RESULT)
class Receipt(TypedDict):
    """What a producer is told."""

    accepted: Annotated[int, Field(description="Rows of this request learned.", examples=[3])]
    dropped: Annotated[int, Field(description="Rows of it dropped for a gap.", examples=[0])]
    rows: Annotated[int, Field(description="Rows in the model.", examples=[1200])]
    covariance_trace: Annotated[Number, Field(examples=[0.0017])]
    converged: Annotated[bool, Field(description="The producer may stop. Later rows still count.")]


def receipt(model: Model, accepted: int, dropped: int) -> Receipt:
    return {
        "accepted": accepted,
        "dropped": dropped,
        "rows": model.rows,
        "covariance_trace": model.latest.trace,
        "converged": model.converged,
    }


def replayed(key: Key, entry: Entry | None) -> Answer | None:
    if entry is None:
        return None
    if entry["digest"] != key.digest:
        raise DataError("this Idempotency-Key was already used with another request")
    return Answer(entry["answer"], replayed=True)


@dataclass
class Draft:
    """A group's effect, before it is committed."""

    model: Model
    admit: Admit
    stored_key: Callable[[str], Entry | None]
    outcomes: list[Outcome] = field(default_factory=list)
    keys: dict[str, Entry] = field(default_factory=dict)

    def apply_all(self, changes: Sequence[Change]) -> list[Answer | Exception]:
        answers: list[Answer | Exception] = []
        while len(answers) < len(changes):
            rest = changes[len(answers) :]
            run = self._run(rest)
            answers += self._together(run) or map(self._alone, run or rest[:1])
        return answers

    def _first_answer(self, key: Key | None) -> Answer | None:
        if key is None:
            return None
        return replayed(key, self.keys.get(key.text) or self.stored_key(key.text))

    def _answered(self, key: Key | None, document: Mapping[str, Any]) -> Answer:
        if key is not None:
            self.keys[key.text] = {"digest": key.digest, "answer": document}
        return Answer(document)

    def _alone(self, change: Change) -> Answer | Exception:
        try:
            if (first := self._first_answer(change.key)) is not None:
                return first
            if isinstance(batches := change.what, list):
                after = learn_all(self.model, batches, self.admit)
                counts = sum(map(len, batches)), sum(encoded.report.dropped for encoded in batches)
                outcome = Outcome(after, receipt(after, *counts), batches)
            else:
                outcome = batches(self.model, self.admit)
        except Exception as error:  # one bad request must not fail its neighbours
            return error
        self.model = outcome.model
        self.outcomes.append(outcome)
        return self._answered(change.key, outcome.answer)

    def _run(self, changes: Sequence[Change]) -> list[Change]:
        """The leading changes that are new rows in one schema."""
        run: list[Change] = []
        texts = set(self.keys)
        for change in changes:
            if change.rows is None or (run and _encoded(change).schema != _encoded(run[0]).schema):
                break
            if change.key is not None:
                if change.key.text in texts or self.stored_key(change.key.text) is not None:
                    break
                texts.add(change.key.text)
            run.append(change)
        return run

    def _together(self, run: list[Change]) -> list[Answer | Exception]:
        """Learn small batches as one, which takes one solve. If that fails, nothing is done."""
        if len(run) < 2:
            return []
        batches = [_encoded(change) for change in run]
        rows = Batch.join([batch for change in run if (batch := change.rows) is not None])
        joined = EncodedBatch(
            batches[0].schema, rows, sum((encoded.report for encoded in batches), ReadReport())
        )
        try:
            after = learn_all(self.model, [joined], self.admit)
        except RowfitError:
            return []
        count, self.model = self.model.rows, after
        self.outcomes.append(Outcome(after, {}, [joined]))
        shared = receipt(after, 0, 0)
        answers: list[Answer | Exception] = []
        for change, encoded in zip(run, batches, strict=True):
            count += len(encoded)
            own = {"accepted": len(encoded), "dropped": encoded.report.dropped, "rows": count}
            answers.append(self._answered(change.key, {**shared, **own}))
        return answers


def _encoded(change: Change) -> EncodedBatch:
    assert isinstance(change.what, list)
    return change.what[0]
