"""The server's models. A change is on disk before anyone can see it or is told of it."""

from __future__ import annotations

import logging
import threading
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import islice
from typing import Annotated, Any

from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.core.errors import (
    ConflictError,
    LimitError,
    NotFoundError,
    RowfitError,
    StorageError,
)
from rowfit.engine.admission import Admit, admit_any, within
from rowfit.engine.learning import snapshot
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.results.shapes import RESULT, Number, in_json
from rowfit.engine.rows.encoded import Reduced
from rowfit.engine.server.changes import Answer, Change, Draft, Key, Outcome, replayed
from rowfit.engine.spec import ModelSpec, check_model_name
from rowfit.solvers.protocol import Method
from rowfit.storage.state import statements as sql
from rowfit.storage.state.database import Database
from rowfit.storage.state.grouping import Grouper
from rowfit.storage.state.statements import Statement

_MAX_JOURNAL_RECORDS = 64

_log = logging.getLogger("rowfit")


@with_config(RESULT)
class ModelInfo(TypedDict):
    name: str
    spec: Annotated[dict[str, Any] | None, in_json(ModelSpec | None)]
    rows: int | None
    covariance_trace: Number
    converged: bool
    error: Annotated[str | None, Field(description="Set if the model's stored state is damaged.")]


@dataclass(eq=False)
class Slot:
    """One named model. `model` is only ever replaced whole, so readers need no lock."""

    name: str
    identity: str
    model: Model
    position: int = 0
    journal_records: int = 0
    journal_bytes: int = 0
    reserved_bytes: int = 0
    damage: str | None = None
    deleted: bool = False
    lock: threading.Lock = field(default_factory=threading.Lock)
    writers: Grouper[list[Change], list[Answer | Exception]] = field(init=False)

    def info(self) -> ModelInfo:
        model, whole = self.model, self.damage is None
        return {
            "name": self.name,
            "spec": model.spec.for_any_release() if whole else None,
            "rows": model.rows if whole else None,
            "covariance_trace": model.latest.trace,
            "converged": model.converged,
            "error": self.damage,
        }


class Catalog:
    def __init__(self, store: Database, limits: Limits) -> None:
        self._store, self._limits = store, limits
        self._lock = threading.Lock()
        self._naming = threading.Lock()
        self._slots: dict[str, Slot] = {}
        for name in store.model_names():
            self._install(self._restored(name))

    def _restored(self, name: str) -> Slot:
        try:
            identity, position, record, journal = self._store.read_model(name)
            model = snapshot.from_record(record, admit_any, f'the snapshot of model "{name}"')
            batches = [snapshot.from_journal_entry(entry) for entry in journal]
            for encoded in batches:
                model = model.learn(encoded, admit_any)
        except RowfitError as error:
            _log.error("%s", error)
            return Slot(name, "", Model(ModelSpec()), damage=str(error))
        size = sum(encoded.nbytes for encoded in batches)
        return Slot(name, identity, model, position + len(batches), len(batches), size)

    def _install(self, slot: Slot) -> None:
        slot.writers = Grouper(partial(self._apply, slot))
        slot.reserved_bytes = _counted_bytes(slot.model)
        with self._lock:
            self._slots[slot.name] = slot

    def slots(self) -> list[Slot]:
        with self._lock:
            return sorted(self._slots.values(), key=lambda slot: slot.name)

    def slot(self, name: str) -> Slot:
        """The model to change. This never waits for the disk."""
        if (slot := self._slots.get(name)) is None:
            raise self._store.doubt() if self._store.in_doubt(name) else _no_model(name)
        if slot.damage is not None:
            raise StorageError(f"{slot.damage}; restore a backup, or delete the model")
        return slot

    def read(self, name: str) -> Slot:
        """The model to show, which is as the disk has it."""
        self._store.settle(name)
        return self.slot(name)

    def create(self, name: str, spec: ModelSpec) -> tuple[Slot, bool]:
        """The model, and whether it is new."""
        check_model_name(name)
        with self._naming:
            if name in self._slots:
                if (slot := self.read(name)).model.spec != spec:
                    raise ConflictError(
                        f'model "{name}" exists with another spec; choose another name, or remove '
                        f"it with DELETE /v1/models/{name}"
                    )
                return slot, False
            if len(self._slots) >= self._limits.max_models:
                raise LimitError(
                    f"there are already {len(self._slots):,} models; "
                    "delete one, or raise ROWFIT_MAX_MODELS"
                )
            slot = Slot(name, uuid.uuid4().hex, Model(spec))
            record = snapshot.to_record(slot.model)
            statements = sql.put_snapshot(name, slot.identity, 0, record)
            self._store.commit(name, [sql.delete_keys(name), *statements])
            self._install(slot)
            return slot, True

    def delete(self, name: str, statements: Sequence[Statement]) -> None:
        """Delete a model, in one transaction with `statements`."""
        with self._naming:
            if (slot := self._slots.get(name)) is None:
                self._store.settle(name)
                raise _no_model(name)
            with slot.lock:
                self._store.delete(name, statements)
                slot.deleted = True
            with self._lock:
                del self._slots[name]
            self._store.tidy(name)

    def change(
        self, slot: Slot, apply: Callable[[Model, Admit], Outcome], key: Key | None = None
    ) -> Answer:
        """Apply a change durably, in its turn. Under a known key, give the first answer."""
        (answer,) = self.change_all(slot, [Change(apply, key)])
        if isinstance(answer, Exception):
            raise answer
        return answer

    def change_all(self, slot: Slot, changes: list[Change]) -> list[Answer | Exception]:
        """Each change's answer, or why that one was refused."""
        return slot.writers.submit(changes)

    def replay(self, slot: Slot, key: Key | None) -> Answer | None:
        return None if key is None else replayed(key, self._store.read_key(slot.name, key.text))

    def _apply(self, slot: Slot, group: list[list[Change]]) -> list[list[Answer | Exception]]:
        with slot.lock:
            if slot.deleted:
                raise _no_model(slot.name)
            stored_key = partial(self._store.read_key, slot.name)
            draft = Draft(slot.model, partial(self._admit, slot), stored_key)
            try:
                answers = iter(draft.apply_all([change for some in group for change in some]))
                self._commit(slot, draft)
            finally:
                slot.reserved_bytes = _counted_bytes(slot.model)
        return [list(islice(answers, len(some))) for some in group]

    def _commit(self, slot: Slot, draft: Draft) -> None:
        """Journal the rows while that is smaller than a snapshot; else snapshot, which compacts."""
        model, outcomes = draft.model, draft.outcomes
        statements = [statement for outcome in outcomes for statement in outcome.statements]
        statements += [sql.put_key(slot.name, *entry) for entry in draft.keys.items()]
        batches = [encoded for outcome in outcomes for encoded in outcome.batches or ()]
        records = slot.journal_records + len(batches)
        size = slot.journal_bytes + sum(encoded.nbytes for encoded in batches)
        position = slot.position + len(batches)
        if (
            any(outcome.batches is None for outcome in outcomes)
            or any(isinstance(encoded.content, Reduced) for encoded in batches)
            or records > max(_MAX_JOURNAL_RECORDS, model.method.side // 8)  # wide ones cost more
            or size > _counted_bytes(model) + model.method.segment_bytes() + model.history.nbytes
        ):
            records = size = 0
            record = snapshot.to_record(model)
            statements += sql.put_snapshot(slot.name, slot.identity, position, record)
        else:
            for number, encoded in enumerate(batches, slot.position + 1):
                record = snapshot.to_journal_entry(encoded)
                statements += sql.put_journal(slot.name, number, record)
        self._store.commit(slot.name, statements)
        slot.model, slot.position = model, position
        slot.journal_records, slot.journal_bytes = records, size

    def _admit(self, slot: Slot, method: Method[Any]) -> None:
        within(self._limits)(method)
        size, most = method.counted_bytes(), self._limits.max_state_bytes
        with self._lock:
            others = sum(
                other.reserved_bytes for other in self._slots.values() if other is not slot
            )
            if others + size > most:
                raise LimitError(
                    f"this model needs {size:,} bytes of state, the others hold {others:,}, and "
                    f"the limit is {most:,}; delete a model, or raise ROWFIT_MAX_STATE_BYTES"
                )
            slot.reserved_bytes = size


def _counted_bytes(model: Model) -> int:
    return 0 if model.schema is None else model.sized_method.counted_bytes()


def _no_model(name: str) -> NotFoundError:
    return NotFoundError(f'there is no model "{name[:128]}"; create it with PUT')
