"""Run tasks on a dask.distributed cluster.

A task is a pure function of the source, so if a worker or the scheduler is lost, the task group is
simply run again.
"""

from __future__ import annotations

import logging
import threading
import time
import uuid
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from contextlib import suppress
from typing import Any, TypeVar

from distributed import Client, KilledWorker, Security
from distributed.comm.core import CommClosedError, FatalCommClosedError

from rowfit.core.errors import SourceError, SpecError
from rowfit.engine.fit.runner import Runner, TaskGroup

T = TypeVar("T")

_PING_SECONDS = 1.0
_TIMEOUT_SECONDS = 10.0
_MAX_KILLS = 3

_log = logging.getLogger("rowfit")


class Cluster(Runner):
    """A runner that keeps a connection to a dask scheduler, and reconnects when it is lost.

    With `patience`, a task group fails once the cluster has been unusable for that many seconds.
    Without it, the group waits indefinitely.
    """

    def __init__(self, address: str, patience: float | None = None) -> None:
        _check_address(address)
        if patience and (fault := _tls_fault(address)):
            raise SpecError(fault)
        self.address, self.patience = address, patience
        self.client: Any = None
        self.trouble = f"not yet connected to the dask scheduler at {address}"
        self._threads = 1
        self._closing = threading.Event()
        self._watcher = threading.Thread(target=self._watch, name="rowfit-cluster", daemon=True)
        self._watcher.start()

    @property
    def threads(self) -> int:
        return self._threads

    def submit(self, tasks: Sequence[Callable[[], T]]) -> TaskGroup[T]:
        return _ClusterGroup(self, tasks)

    def close(self) -> None:
        self._closing.set()
        self._watcher.join()

    def _watch(self) -> None:
        while not self._closing.is_set():
            try:
                self.client = self.client or Client(
                    self.address,
                    timeout=_TIMEOUT_SECONDS / 3,
                    set_as_default=False,
                    # Results come through the scheduler, so only its port need be reachable.
                    direct_to_workers=False,
                )
                if self.client.status != "running":
                    raise ConnectionError("the connection was lost")
                workers = self.client.sync(
                    self.client.scheduler.ncores, callback_timeout=_TIMEOUT_SECONDS
                )
                self._threads = max(1, sum(workers.values()))
                self._report(
                    None if workers else f"the dask scheduler at {self.address} has no workers"
                )
            except Exception as error:  # a lost connection has many types, from tornado and asyncio
                self._report(_tls_fault(self.address) or self._explain(error))
                self._disconnect()
            self._closing.wait(_PING_SECONDS)
        self._disconnect()

    def _explain(self, error: Exception) -> str:
        trouble = f"the dask scheduler at {self.address} cannot be reached"
        # A peer that dislikes the handshake hangs up. Tornado raises a ValueError if a plain
        # peer speaks before TLS starts.
        refusals = (CommClosedError, FatalCommClosedError, ValueError)
        if self.client is None and isinstance(error, refusals):
            trouble += (
                ": the handshake failed, so check that both ends use tcp://, or both use tls:// "
                "with certificates from one authority"
            )
        return f"{trouble}; retrying"

    def _report(self, trouble: str | None) -> None:
        if trouble is not None and trouble != self.trouble:
            _log.warning("%s", trouble)
        self.trouble = trouble

    def _disconnect(self) -> None:
        client, self.client = self.client, None
        if client is not None:
            with suppress(Exception):
                client.close(timeout=2)


def _check_address(address: str) -> None:
    scheme, _, rest = address.rpartition("://")
    if scheme not in ("", "tcp", "tls") or not rest.rpartition(":")[2].isdigit():
        raise SpecError(f"the scheduler's address must be like tcp://host:8786, not {address!r}")


def _tls_fault(address: str) -> str | None:
    """Return what is wrong with this process's dask TLS settings for `address`, or None."""
    prefix = "DASK_DISTRIBUTED__COMM__TLS__"
    settings = f"{prefix}CA_FILE, {prefix}CLIENT__CERT and {prefix}CLIENT__KEY"
    try:
        arguments = Security().get_connection_args("client")
    except (OSError, ValueError) as error:
        return f"cannot load dask's TLS settings ({error}): check {settings}"
    if address.startswith("tls://") and arguments["ssl_context"] is None:
        return f"the dask scheduler at {address} needs a certificate: set {settings}"
    if address.startswith("tcp://") and arguments["require_encryption"]:
        return f"dask is set to require encryption: write {address} with tls://"
    return None


class _ClusterGroup(TaskGroup[T]):
    def __init__(self, cluster: Cluster, tasks: Sequence[Callable[[], T]]) -> None:
        self._cluster, self._tasks = cluster, tasks
        self._client: Any = None
        self._futures: list[Any] = []
        self._outcome: Future[list[T]] = Future()
        self._kills = 0
        self._send()

    def _send(self) -> None:
        """Submit the tasks afresh, if a scheduler is connected, and discard any earlier attempt."""
        self.cancel()
        self._client, self._outcome = None, Future()
        if (client := self._cluster.client) is None or client.status != "running":
            return
        try:
            keys = [f"rowfit-{uuid.uuid4().hex}" for _ in self._tasks]
            self._futures, self._client = client.map(_call, self._tasks, key=keys), client
        except Exception:
            if client.status == "running":
                raise
            return
        # `gather` can block for as long as a peer is silent, so it gets a thread of its own.
        arguments = (client, self._futures, self._outcome)
        threading.Thread(target=_gather, args=arguments, name="rowfit-gather", daemon=True).start()

    def results(self, interrupted: Callable[[], bool]) -> list[T] | None:
        healthy_at = time.monotonic()
        while not interrupted():
            if wait([self._outcome], timeout=0.1).done:
                if (error := self._outcome.exception()) is None:
                    return self._outcome.result()
                self._judge(error)
                time.sleep(0.1)
                self._send()
            elif self._client is None or self._client is not self._cluster.client:
                self._send()
            if (trouble := self._cluster.trouble) is None:
                healthy_at = time.monotonic()
            elif (patience := self._cluster.patience) and time.monotonic() - healthy_at > patience:
                raise SourceError(f"gave up after {patience:.0f} s: {trouble.partition(';')[0]}")
        return None

    def _judge(self, error: BaseException) -> None:
        """Raise unless running the task group again could help."""
        if isinstance(error, KilledWorker):
            self._kills += 1
            if self._kills >= _MAX_KILLS:
                raise SourceError(
                    "workers keep dying on the same block, most likely for lack of memory; "
                    "give them more, or store the source in smaller chunks"
                )
        elif any(future.status == "error" for future in self._futures):
            raise SourceError(
                f"a worker failed with {error!r}; check that it runs the same rowfit version"
            )

    def cancel(self) -> None:
        futures, self._futures = self._futures, []
        for future in futures:
            future.release()


def _gather(client: Any, futures: list[Any], outcome: Future[list[T]]) -> None:
    try:
        outcome.set_result(client.gather(futures))
    except BaseException as error:  # a cancelled future raises an error that is not an Exception
        outcome.set_exception(error)


def _call(task: Callable[[], T]) -> T:
    return task()
