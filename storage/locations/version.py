"""What tells one state of a file from another, and the error for a file that has moved on."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime
from email.utils import mktime_tz, parsedate_tz

from rowfit.core.errors import SourceError


@dataclass(frozen=True)
class Version:
    """What a file system or a server said of a file. What it left unsaid is None."""

    stamp: str
    """The size, then the ETag or the time. Stored jobs hold a hash of it, so its form is fixed."""
    size: int | None = None
    tag: str | None = None
    modified: str | None = None
    fresh: bool = False
    """It was modified so lately that another change could bear the same `modified`."""
    digest: str | None = None
    """Of the content, if all of it was seen."""

    @property
    def identified(self) -> bool:
        """Whether a replacement of the same size would show in the next response."""
        return self.tag is not None or (self.modified is not None and not self.fresh)

    @property
    def mark(self) -> str:
        """Equal for the same file, whichever process asks and whenever."""
        return self.stamp if self.tag or self.modified else f"{self.stamp}:{self.digest}"

    @property
    def time(self) -> float | None:
        """When it was last written, in seconds since 1970."""
        with suppress(ValueError):
            return datetime.fromisoformat(self.modified or "").timestamp()
        return http_seconds(self.modified)

    def contradicts(self, later: Version) -> bool:
        """Whether `later` is of other content. Uploading the same content again keeps an ETag."""
        pairs: list[tuple[object, object]] = [(self.size, later.size), (self.digest, later.digest)]
        if self.tag and later.tag:
            pairs.append((self.tag.removeprefix("W/"), later.tag.removeprefix("W/")))
        strong = self.tag and later.tag and not self.tag.startswith("W/")
        return any(None not in pair and pair[0] != pair[1] for pair in pairs) or (
            not strong and self.predates(later)
        )

    def at_rest_since(self, nanoseconds: int) -> bool:
        """Whether this is a file on a disk that nothing has touched since before then.

        Hosts may each have a copy of such a file, with its own time, so only sizes compare.
        """
        return False

    def predates(self, later: Version) -> bool:
        """Whether the file was written again, even if with the same content."""
        known = self.modified is not None and later.modified is not None and not self.fresh
        return known and self.modified != later.modified


def http_seconds(date: str | None) -> float | None:
    try:
        return None if (parts := parsedate_tz(date or "")) is None else mktime_tz(parts)
    except (ValueError, OverflowError):
        return None


def changed(name: str) -> SourceError:
    return SourceError(
        f"{name} changed while it was being read; start again once nothing is writing to it"
    )
