"""Group commit: callers that arrive while work is under way are served together, in order."""

from __future__ import annotations

import threading
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Generic, TypeVar

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class _Ticket(Generic[Item, Result]):
    item: Item
    wake: threading.Event = field(default_factory=threading.Event)
    outcome: list[Result | BaseException] = field(default_factory=list)


class Grouper(Generic[Item, Result]):
    """Runs `process` on one group at a time, in the thread of the group's first caller.

    `process` gives one result or exception per item. If it raises, the whole group fails.
    """

    def __init__(self, process: Callable[[list[Item]], Sequence[Result | Exception]]) -> None:
        self._process = process
        self._lock = threading.Lock()
        self._waiting: list[_Ticket[Item, Result]] = []
        self._busy = False

    def submit(self, item: Item) -> Result:
        ticket: _Ticket[Item, Result] = _Ticket(item)
        with self._lock:
            self._waiting.append(ticket)
            follower, self._busy = self._busy, True
        if follower:
            ticket.wake.wait()
        if not ticket.outcome:
            self._lead()
        outcome = ticket.outcome.pop()
        if isinstance(outcome, BaseException):
            raise outcome
        return outcome

    def _lead(self) -> None:
        with self._lock:
            group, self._waiting = self._waiting, []
        outcomes: Sequence[Result | BaseException]
        try:
            outcomes = self._process([ticket.item for ticket in group])
        except BaseException as error:
            outcomes = [error] * len(group)
        with self._lock:
            self._busy = bool(self._waiting)
            if self._waiting:
                self._waiting[0].wake.set()
        for ticket, outcome in zip(group, outcomes, strict=True):
            ticket.outcome.append(outcome)
            ticket.wake.set()
