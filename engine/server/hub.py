"""Everything that a server holds, behind the operations that its routes need."""

from __future__ import annotations

from contextlib import ExitStack, closing
from pathlib import Path

from rowfit.core.errors import DataError
from rowfit.engine.admission import Admit, within
from rowfit.engine.fit.driver import runner_for
from rowfit.engine.fit.threads import Threads
from rowfit.engine.learning import snapshot
from rowfit.engine.learning.ingest import prepare
from rowfit.engine.learning.merging import merged
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.rows.bodies import Body
from rowfit.engine.rows.reading import Reading
from rowfit.engine.server.catalog import Catalog, Slot
from rowfit.engine.server.changes import Answer, Change, Key, Outcome, receipt
from rowfit.engine.server.jobs import Jobs
from rowfit.solvers.linalg.blas import single_thread
from rowfit.storage.locations.access import Access
from rowfit.storage.state.database import Database


class Hub:
    def __init__(
        self, folder: Path, roots: tuple[str, ...], limits: Limits, scheduler: str | None = None
    ) -> None:
        self.limits = limits
        access = Access(roots, limits.max_chunk_bytes)
        access.check_roots()
        with ExitStack() as stack:
            stack.enter_context(single_thread())
            self.store = stack.enter_context(closing(Database(folder, limits.key_seconds)))
            self.catalog = Catalog(self.store, limits)
            local = stack.enter_context(Threads())
            self.cluster = stack.enter_context(runner_for(scheduler)) if scheduler else None
            jobs = Jobs(self.store, self.catalog, access, limits, local, self.cluster)
            self.jobs = stack.enter_context(closing(jobs))
            self._stack = stack.pop_all()

    def close(self) -> None:
        self._stack.close()

    def troubles(self) -> list[str]:
        found = (self.store.trouble(), self.cluster and self.cluster.trouble)
        return [trouble for trouble in found if trouble]

    def learn(
        self, slot: Slot, requests: list[tuple[Body, Key | None]]
    ) -> list[Answer | Exception]:
        """Learn several requests' rows in one commit. Each is all or nothing by itself."""
        steps = [self._prepared(slot, body, key) for body, key in requests]
        answers = iter(self.catalog.change_all(slot, [s for s in steps if isinstance(s, Change)]))
        return [next(answers) if isinstance(step, Change) else step for step in steps]

    def _prepared(self, slot: Slot, body: Body, key: Key | None) -> Change | Answer | Exception:
        try:
            if (first := self.catalog.replay(slot, key)) is not None:
                return first
            known = slot.model
            raw = body.batches(Reading(known.spec, known.schema), self.limits)
            batches = list(prepare(known, raw, within(self.limits)))
            if body.is_one_line and not any(
                len(encoded) or encoded.report.dropped for encoded in batches
            ):
                raise DataError("there are no rows")
            return Change(batches, key)
        except Exception as error:
            return body.explained(error)

    def merge(self, slot: Slot, body: Body, key: Key | None) -> Answer:
        most = self.limits.max_body_bytes
        other = snapshot.from_file(body.data, body.name, within(self.limits), most)

        def apply(model: Model, admit: Admit) -> Outcome:
            after = merged(model, other, admit)
            return Outcome(after, receipt(after, other.rows, other.report.dropped))

        return self.catalog.change(slot, apply, key)

    def delete(self, name: str) -> None:
        with self.jobs.cancelling_all(name) as cancellations:
            self.catalog.delete(name, cancellations)
