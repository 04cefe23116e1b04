"""The columns that `key=value` folders give to the files below them."""

from __future__ import annotations

import re
from typing import NamedTuple
from urllib.parse import unquote

_NULLS = "__HIVE_DEFAULT_PARTITION__"


class Folder(NamedTuple):
    key: str
    value: str
    inside: bool = True
    """Whether it lies within the source, and is not just on the way to it."""


def folders_of(name: str, root: str | None) -> tuple[Folder, ...]:
    """Return the `key=value` folders just above a file. `root` is the source's path or glob."""
    parts = re.split(r"[/\\]", name.partition("?")[0])[:-1]
    spelled = re.split(r"[/\\]", root or name)
    found: list[Folder] = []
    for depth, part in reversed(list(enumerate(parts))):
        key, equals, value = map(unquote, part.partition("="))
        if not (key and equals):
            break
        inside = spelled[: depth + 1] != parts[: depth + 1]
        found.append(Folder(key, "" if value == _NULLS else value, inside))
    return tuple(reversed(found))
