"""The model behind `rowfit.Model`. Single rows wait beside it until an answer needs them."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

from rowfit.engine.admission import within
from rowfit.engine.learning.ingest import learn_all, learn_source
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.rows.plain import PlainEncoder, PlainRows
from rowfit.engine.rows.plans import plain_encoder
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.report import NOTHING, ReadReport
from rowfit.engine.tasks.local import open_rows
from rowfit.solvers.linalg.blas import single_thread

_MOST_WAITING, _MOST_WAITING_NUMBERS = 1024, 1 << 19
_LEARNED_PER_WAITING = 8
"""Waiting rows stay a small share, so that one which would dominate the loss is still flagged."""


@dataclass
class _Stage:
    """A model, and the checked rows that it has yet to learn."""

    model: Model
    encoder: PlainEncoder | None = None
    room: int = 0
    """How many rows may wait."""
    rows: list[Sequence[float]] = field(default_factory=list)
    report: ReadReport = NOTHING


class Learner:
    """Holds a model that several threads may change and read.

    Learning a hundred rows costs little more than learning one. So plain rows are only checked when
    they come, and are learned together when the model is read or enough of them wait.
    """

    def __init__(self, model: Model, limits: Limits) -> None:
        self.limits, self._stage, self._lock = limits, _Stage(model), threading.RLock()

    @property
    def model(self) -> Model:
        """The model of all rows so far."""
        if not (stage := self._stage).rows and stage.report is NOTHING:
            return stage.model
        with self._lock:
            self._learn_waiting(PlainRows([], NOTHING))
            return self._stage.model

    def change(self, changed: Callable[[Model], Model]) -> None:
        """Replace the model by `changed(model)`. If that raises, nothing changes."""
        with self._lock:
            self._stage = _Stage(changed(self.model))

    def learn(self, given: Any) -> None:
        """Learn all rows of a source, or none if any is refused."""
        with self._lock:
            stage = self._stage
            if stage.encoder is None:
                stage.encoder = plain_encoder(stage.model.spec, stage.model.schema)
            if stage.encoder is None or (plain := stage.encoder.rows_of(given)) is None:
                self.change(lambda model: self._with_source(model, given))
            elif len(stage.rows) + len(plain.rows) < stage.room:
                stage.rows += plain.rows
                if plain.report is not NOTHING:
                    stage.report += plain.report
            else:
                self._learn_waiting(plain)

    def _with_source(self, model: Model, given: Any) -> Model:
        opened = open_rows(given, Reading(model.spec, model.schema), self.limits)
        return learn_source(model, opened, within(self.limits))

    def _learn_waiting(self, added: PlainRows) -> None:
        """Learn the waiting rows and `added` as one batch."""
        stage = self._stage
        plain = PlainRows([*stage.rows, *added.rows], stage.report + added.report)
        if stage.encoder is not None and (plain.rows or plain.report is not NOTHING):
            with single_thread():
                model = learn_all(stage.model, [stage.encoder.batch_of(plain)], within(self.limits))
            # Rows wait only once the model has taken some, which shows that it can go on learning.
            room = _room_beside(model) if plain.rows else stage.room
            self._stage = _Stage(model, stage.encoder, room)


def _room_beside(model: Model) -> int:
    """Return how many rows may wait. None may, if the method could yet refuse them."""
    if not model.method.traits.never_refuses or model.spec.l1:
        return 0
    most = min(_MOST_WAITING, _MOST_WAITING_NUMBERS // model.method.problem.width)
    return min(most, model.rows // _LEARNED_PER_WAITING)
