"""Jobs: fits from stored sources that run in the background and survive a restart.

Each group of tasks is committed in one transaction with the job's cursor, so every row is in the
model exactly once, wherever the job was interrupted.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from dataclasses import dataclass, field, replace

from rowfit.core.errors import (
    BusyError,
    ConflictError,
    DivergedError,
    ForbiddenError,
    NotFoundError,
    RowfitError,
    SourceError,
    StorageError,
)
from rowfit.engine.admission import Admit, within
from rowfit.engine.fit.driver import Fit
from rowfit.engine.fit.progress import Progress
from rowfit.engine.fit.runner import Runner
from rowfit.engine.fit.tasks import TaskResult
from rowfit.engine.learning.model import Model
from rowfit.engine.limits import Limits
from rowfit.engine.rows.reading import Opened, Reading
from rowfit.engine.rows.sources import open_stored
from rowfit.engine.server.catalog import Catalog, Slot
from rowfit.engine.server.changes import Answer, Key, Outcome
from rowfit.engine.server.job_record import Job, JobRecord
from rowfit.storage.locations.access import Access
from rowfit.storage.state.database import Database
from rowfit.storage.state.statements import Statement, delete_job

_RETRY_SECONDS = 0.5
# The text of any other error may quote a row, which the log never holds.
_LOGGED_WHOLE = (StorageError, SourceError, ForbiddenError, DivergedError)

_log = logging.getLogger("rowfit")


@dataclass(eq=False)
class _LiveJob:
    record: JobRecord
    lock: threading.Lock = field(default_factory=threading.Lock)
    """Held around each write of the record, so that nothing is learned after a cancel returns."""
    thread: threading.Thread | None = None
    trouble: str | None = None
    """Why the job's failure cannot be recorded just now."""


class Jobs:
    def __init__(
        self,
        store: Database,
        catalog: Catalog,
        access: Access,
        limits: Limits,
        local: Runner,
        cluster: Runner | None = None,
    ) -> None:
        self._store, self._catalog, self._access, self._limits = store, catalog, access, limits
        self._local, self._cluster = local, cluster or local
        self._lock = threading.Lock()
        self._closing = False
        self._jobs: dict[str, _LiveJob] = {}
        for identity, stored in store.read_jobs():
            if isinstance(stored, StorageError):
                _log.error("%s", stored)
                record = JobRecord(identity, state="failed", error=str(stored))
            else:
                record = JobRecord.of(stored)
            self._jobs[identity] = _LiveJob(
                replace(record, state="queued") if record.active else record
            )
        self._dispatch()

    def documents(self) -> list[Job]:
        with self._lock:
            return [self._document(job) for job in self._jobs.values()]

    def document(self, identity: str) -> Job:
        job = self._job(identity)
        self._store.settle(job.record.model)
        return self._document(job)

    def _document(self, job: _LiveJob) -> Job:
        return job.record.document(job.trouble or self._cluster.trouble)

    def submit(
        self, slot: Slot, source: str, a: str | None, b: str | None, key: Key | None
    ) -> Answer:
        if (first := self._catalog.replay(slot, key)) is not None:
            return first
        self._check_room()
        record = JobRecord(uuid.uuid4().hex, slot.name, slot.identity, source, a, b)
        opened = self._open(record, slot)
        record = replace(
            record, fingerprint=opened.full_fingerprint, rows_total=opened.rows, created=time.time()
        )
        with self._lock:
            ended = [job.record.id for job in self._jobs.values() if not job.record.active]
        forgotten = ended[: -self._limits.max_finished_jobs]
        statements = [record.statement(), *map(delete_job, forgotten)]
        answer = self._catalog.change(
            slot, lambda model, _: Outcome(model, record.document(), (), statements), key
        )
        if not answer.replayed:
            with self._lock:
                self._jobs[record.id] = _LiveJob(record)
                for identity in forgotten:
                    self._jobs.pop(identity, None)
            self._dispatch()
        return answer

    def cancel(self, identity: str) -> None:
        job = self._job(identity)
        with job.lock:
            if job.record.active:
                self._save(job, replace(job.record, state="cancelled"))

    @contextmanager
    def cancelling_all(self, model: str) -> Iterator[list[Statement]]:
        """Yields the statements that cancel a model's jobs, for the batch to commit."""
        with self._lock:
            jobs = [job for job in self._jobs.values() if job.record.model == model]
        with ExitStack() as locks:
            for job in jobs:
                locks.enter_context(job.lock)
            ended = {j: replace(j.record, state="cancelled") for j in jobs if j.record.active}
            yield [record.statement() for record in ended.values()]
            for job, record in ended.items():
                job.record = record

    def resume(self, identity: str, accept_changes: bool) -> None:
        """Go on with a failed or cancelled job from its cursor."""
        job = self._job(identity)
        if not job.record.active and (thread := job.thread) is not None:
            thread.join()
        with job.lock:
            record = job.record
            if record.active:
                return
            if record.state == "succeeded":
                raise ConflictError("the job has succeeded, so there is nothing to resume")
            self._check_room()
            opened = self._open(record, self._slot(record))
            if opened.rows != record.rows_total:
                raise ConflictError("the source has another number of rows than when the job began")
            if not opened.matches(record.fingerprint) and not accept_changes:
                raise ConflictError(
                    "the source has changed since the job began. If only rows that the job has "
                    "not read were edited, resume with ?accept_changes=true"
                )
            self._save(
                job,
                replace(record, state="queued", error=None, fingerprint=opened.full_fingerprint),
            )
        self._dispatch()

    def close(self) -> None:
        """Stop at the last checkpoint. Running jobs go on after the next start."""
        with self._lock:
            self._closing = True
            threads = [job.thread for job in self._jobs.values() if job.thread is not None]
        for thread in threads:
            thread.join()

    def _job(self, identity: str) -> _LiveJob:
        if (job := self._jobs.get(identity)) is None:
            raise NotFoundError(f'there is no job "{identity[:64]}"')
        return job

    def _slot(self, record: JobRecord) -> Slot:
        with suppress(NotFoundError):
            if (slot := self._catalog.slot(record.model)).identity == record.model_identity:
                return slot
        raise ConflictError("the job's model has been deleted")

    def _open(self, record: JobRecord, slot: Slot) -> Opened:
        reading = Reading(slot.model.spec, slot.model.schema)
        return open_stored(record.source, reading, self._access, record.a, record.b)

    def _check_room(self) -> None:
        with self._lock:
            active = sum(job.record.active for job in self._jobs.values())
        if active >= self._limits.max_queued_jobs:
            raise BusyError(f"{active:,} jobs are queued or running (ROWFIT_MAX_QUEUED_JOBS)")

    def _save(self, job: _LiveJob, record: JobRecord) -> None:
        self._store.commit(record.model, [record.statement()])
        job.record = record

    def _dispatch(self) -> None:
        """Start the oldest queued jobs that have room, one at a time per model."""
        with self._lock:
            busy = {job.record.model for job in self._jobs.values() if job.thread is not None}
            for job in self._jobs.values():
                if self._closing or len(busy) >= self._limits.max_running_jobs:
                    return
                if job.record.state == "queued" and job.record.model not in busy:
                    busy.add(job.record.model)
                    job.thread = threading.Thread(target=self._work, args=[job], name="rowfit-job")
                    job.thread.start()

    def _work(self, job: _LiveJob) -> None:
        try:
            self._run(job)
        except Exception as error:
            _log_failure(job.record, error)
            known = isinstance(error, RowfitError)
            self._record_failure(job, str(error) if known else f"internal error: {error!r}")
        finally:
            with self._lock:
                job.thread = None
            self._dispatch()

    def _record_failure(self, job: _LiveJob, reason: str) -> None:
        """Until the disk has the failure, a restart would resume the job, so it stays running."""
        while not self._closing:
            try:
                with job.lock:
                    if job.record.active:
                        self._save(job, replace(job.record, state="failed", error=reason))
                break
            except StorageError:
                job.trouble = self._store.failure
                time.sleep(_RETRY_SECONDS)
        job.trouble = None

    def _run(self, job: _LiveJob) -> None:
        with job.lock:
            if job.record.state != "queued":
                return
            job.record = replace(job.record, state="running")

        def stopped() -> bool:
            return self._closing or job.record.state != "running"

        slot = self._slot(job.record)
        opened = self._unchanged(job.record, slot)
        runner = self._cluster if opened.suits_workers else self._local
        start = Progress(slot.model, job.record.cursor)
        with closing(Fit(opened, start, runner, within(self._limits))) as fit:
            while (
                results := fit.read(Progress(slot.model, job.record.cursor), stopped)
            ) is not None:
                if not results:
                    self._unchanged(job.record, slot)
                with job.lock:
                    if not stopped():
                        self._checkpoint(job, slot, fit, results)

    def _unchanged(self, record: JobRecord, slot: Slot) -> Opened:
        if not (opened := self._open(record, slot)).matches(record.fingerprint):
            raise SourceError("the source's shape or metadata has changed since the job began")
        return opened

    def _checkpoint(self, job: _LiveJob, slot: Slot, fit: Fit, results: list[TaskResult]) -> None:
        record, error = job.record, None

        def apply(model: Model, admit: Admit) -> Outcome:
            nonlocal record, error
            progress = fit.advance(Progress(model, record.cursor), results, admit)
            record, error = replace(record, cursor=progress.cursor), progress.error
            if progress.error is not None:
                record = replace(record, state="failed", error=str(progress.error))
            elif progress.cursor.finished:
                record = replace(record, state="succeeded")
            if not results and record.rows_total is None and record.state == "succeeded":
                record = replace(record, rows_total=progress.cursor.rows_read)
            return Outcome(
                progress.model, {}, () if progress.model is model else None, [record.statement()]
            )

        self._catalog.change(slot, apply)
        if error is not None:
            _log_failure(record, error)
        job.record = record


def _log_failure(record: JobRecord, error: Exception) -> None:
    kind = type(error).__name__
    cause = error if isinstance(error, _LOGGED_WHOLE) else f"see GET /v1/jobs/{record.id}"
    fields = {"job": record.id, "model": record.model, "error": kind}
    _log.error(
        "job %s failed after %d rows, with %s: %s",
        *(record.id, record.cursor.rows_read, kind, cause),
        exc_info=None if isinstance(error, RowfitError) else error,
        extra={"fields": fields},
    )
