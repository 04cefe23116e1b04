"""A Kafka topic, read from offsets that the model keeps. The broker is never told of them."""

from __future__ import annotations

import json
import logging
import os
import re
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import filterfalse
from typing import Any

from rowfit.core.errors import ConflictError, FormatError, SourceError, SpecError

_URL = re.compile(
    r"(?i:kafka)://([\w.-]+:\d{1,5}|\[[0-9a-fA-F:]+\]:\d{1,5})/([A-Za-z0-9._-]{1,249})"
)
_SETTING = "ROWFIT_KAFKA_PROPERTIES"
_SECRET = re.compile("password|secret|username|key|token|config|principal")
_MOST_MESSAGES, _MOST_BYTES, _FIRST_TAKE = 100_000, 32 << 20, 16
_PATIENCE_SECONDS, _METADATA_SECONDS, _POLL_SECONDS = 8.0, 3.0, 0.05
_USUAL = {"client.id": "rowfit", "group.id": "rowfit", "fetch.queue.backoff.ms": 20}
_FIXED = {
    "enable.auto.commit": False,
    "enable.auto.offset.store": False,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
    "allow.auto.create.topics": False,
    "enable.partition.eof": True,
}

Offsets = Callable[[str], int | None]
"""Given a partition's name, the next offset to learn, if the model has one."""


def is_topic(source: str) -> bool:
    return source.lower().startswith("kafka://")


@dataclass(frozen=True)
class Taken:
    messages: list[Any]
    offsets: dict[str, int]
    """By the name of each partition: the next one to read."""
    notes: tuple[str, ...]


class Topic:
    def __init__(self, url: str) -> None:
        if (parts := _URL.fullmatch(url)) is None:
            raise SourceError(f"write a topic as kafka://host:port/topic; keys go in {_SETTING}")
        try:
            import confluent_kafka
        except ImportError:
            raise FormatError('Kafka needs an extra: pip install "rowfit[kafka]"') from None
        self.url, self.name, self._broker = url, parts[2], parts[1]
        self._kafka: Any = confluent_kafka
        self._properties = _properties()
        self._consumer: Any = None
        self._names: dict[int, str] = {}
        self._next: dict[int, int] = {}
        self._firsts: dict[int, int] = {}
        self._ends: dict[int, int] = {}
        self._asked, self._take_at_once = 0.0, _FIRST_TAKE
        self._notes: list[str] = []
        self._doubted: set[int] = set()

    @property
    def lag(self) -> int | None:
        """How many offsets lie beyond those taken, as far as is known."""
        ends, taken = dict(self._ends), dict(self._next)
        return sum(max(0, ends.get(p, 0) - at) for p, at in taken.items()) if ends else None

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer is not None:
            consumer.close()

    def after(self, learned: Offsets, to_end: bool) -> Iterator[Taken]:
        """Yield what follows those offsets: what has arrived, or all up to the present end."""
        with self._translated():
            self._start_at(learned)
            goals, moved = dict(self._ends), time.monotonic()
            while True:
                before, messages = dict(self._next), self._take()
                advanced = self._next != before or bool(self._notes)
                if advanced:
                    notes, self._notes = tuple(self._notes), []
                    yield Taken(
                        messages, {self._names[p]: at for p, at in self._next.items()}, notes
                    )
                    moved = time.monotonic()
                behind = self._doubted or any(self._next[p] < end for p, end in goals.items())
                if not (behind and (to_end or advanced)):
                    return
                if time.monotonic() - moved > _PATIENCE_SECONDS:
                    raise SourceError(f"{self.url} has more messages, but does not send them")

    def _start_at(self, learned: Offsets) -> None:
        """The model is behind the consumer after a rollback, or a commit that failed."""
        if self._consumer is None:
            silent = logging.Logger("kafka", logging.CRITICAL + 1)  # its lines may hold a user name
            own = {**_USUAL, **self._properties, **_FIXED, "bootstrap.servers": self._broker}
            self._consumer = self._kafka.Consumer(own, logger=silent)
            self._names, self._next, self._notes = {}, {}, []
        if not self._names or time.monotonic() - self._asked > _METADATA_SECONDS:
            self._describe()
        if self._next != {p: self._wanted(p, learned) for p in self._names}:
            self._describe()
            self._doubted.clear()
            self._next = {p: self._first_to_read(p, learned) for p in self._names}
            places = [self._kafka.TopicPartition(self.name, *each) for each in self._next.items()]
            self._consumer.assign(places)

    def _describe(self) -> None:
        cluster = self._consumer.list_topics(self.name, _PATIENCE_SECONDS)
        if (topic := cluster.topics[self.name]).error is not None:
            raise self._kafka.KafkaException(topic.error)
        prefix = f"kafka:{cluster.cluster_id or self._broker}/{self.name}"
        self._names = {p: f"{prefix}#{p}" for p in topic.partitions}
        for p in self._names:
            place = self._kafka.TopicPartition(self.name, p)
            if (ends := self._consumer.get_watermark_offsets(place, _PATIENCE_SECONDS)) is None:
                raise SourceError(f"{self.url} does not say where partition {p} ends")
            self._firsts[p], self._ends[p] = ends
        self._asked = time.monotonic()

    def _wanted(self, partition: int, learned: Offsets) -> int:
        return self._firsts[partition] if (at := learned(self._names[partition])) is None else at

    def _first_to_read(self, partition: int, learned: Offsets) -> int:
        first, wanted = self._firsts[partition], self._wanted(partition, learned)
        if wanted > self._ends[partition]:  # a broker may be late in saying so, so a fetch decides
            self._doubted.add(partition)
        if wanted < first:
            self._notes.append(
                f'Offsets {wanted:,} to {first - 1:,} of partition {partition} of "{self.name}" '
                "were deleted before they were read."
            )
        return max(wanted, first)

    def _take(self) -> list[Any]:
        messages: list[Any] = []
        size, offsets = 0, self._next
        while len(messages) < _MOST_MESSAGES and size < _MOST_BYTES:
            got = self._consumer.consume(asked := self._take_at_once, _POLL_SECONDS)
            kind = self._kafka.Message  # a loop over them in Python would take as long as parsing
            events = list(filter(kind.error, got))
            rows = list(filterfalse(kind.error, got)) if events else got
            last = dict(zip(map(kind.partition, rows), rows, strict=True))
            offsets.update((partition, own.offset() + 1) for partition, own in last.items())
            for event in events:
                self._on_event(event, event.error())
            messages += rows
            size += (added := sum(map(len, rows)))
            if len(got) < asked:
                break
            self._take_at_once = max(
                1, min(8 * asked, 5000, asked * _MOST_BYTES // (4 * added + 1))
            )
        for p in offsets:
            place = self._kafka.TopicPartition(self.name, p)
            told = self._consumer.get_watermark_offsets(place, cached=True)[1]
            self._ends[p] = max(self._ends[p], told)
            if p in self._doubted and told >= 0:
                if self._ends[p] < offsets[p]:
                    raise self._cut(p)
                self._doubted.remove(p)
        return messages

    def _on_event(self, message: Any, error: Any) -> None:
        codes, partition = self._kafka.KafkaError, message.partition()
        if error.code() == codes._AUTO_OFFSET_RESET and partition in self._doubted:
            raise self._cut(partition)
        if error.code() != codes._PARTITION_EOF:
            raise self._kafka.KafkaException(error)
        # This passes the markers of transactions, and aborted messages.
        self._next[partition] = max(self._next[partition], message.offset())

    def _cut(self, partition: int) -> ConflictError:
        return ConflictError(
            f'the model has read partition {partition} of "{self.name}" up to offset '
            f"{self._next[partition]:,}, but it ends at {self._ends[partition]:,}. The topic was "
            "cut or made anew; use a new model, or another topic"
        )

    @contextmanager
    def _translated(self) -> Iterator[None]:
        """After any failure, the next look connects anew."""
        try:
            yield
        except self._kafka.KafkaException as failure:
            self.close()
            error = failure.args[0]
            reason = error.str() if isinstance(error, self._kafka.KafkaError) else str(error)
            for name, value in self._properties.items():
                if _SECRET.search(name) and str(value):
                    reason = reason.replace(str(value), "…")
            if "INVALID_ARG" in str(error):
                raise SpecError(f"{_SETTING} is not valid: {reason}") from None
            raise SourceError(f"cannot read {self.url}: {reason}") from None


def _properties() -> dict[str, Any]:
    try:
        found = json.loads(os.environ.get(_SETTING) or "{}")
    except ValueError:
        found = None
    if not (isinstance(found, dict) and all(isinstance(v, str | int) for v in found.values())):
        raise SpecError(f'{_SETTING} must be a JSON object, such as {{"security.protocol": "ssl"}}')
    return found
