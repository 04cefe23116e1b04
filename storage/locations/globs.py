"""Python's `glob`, for a store that can only list one folder at a time."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from fnmatch import fnmatchcase
from functools import cache

Listing = tuple[list[str], list[str]]
"""The names of the folders and of the files directly inside a folder."""


def is_glob(text: str) -> bool:
    return any(mark in text for mark in "*?[")


def matching(pattern: str, listing: Callable[[str], Listing]) -> list[str]:
    """The paths that `glob.glob(pattern, recursive=True)` would give, sorted.

    `listing` gets "" or a path that ends in "/". A path whose last parts are literal is given
    without a look at whether it exists.
    """
    parts = [part for part in pattern.split("/") if part not in ("", ".")]
    return sorted(set(_below("", parts, cache(listing))))


def _below(folder: str, parts: Sequence[str], listing: Callable[[str], Listing]) -> Iterator[str]:
    if not parts:
        yield folder
        return
    part, rest = parts[0], parts[1:]
    names = [part]
    if is_glob(part):
        folders, files = listing(folder)
        names = _named(part, folders if rest else [*folders, *files])
        if part == "**":
            yield from _below(folder, rest, listing)
            for name in _named(part, folders):
                yield from _below(f"{folder}{name}/", parts, listing)
            names = [] if rest else names
    for name in names:
        yield from _below(f"{folder}{name}/", rest, listing) if rest else [folder + name]


def _named(part: str, names: list[str]) -> list[str]:
    """Only a part that starts with a dot matches a name that does."""
    visible = (name for name in names if part.startswith(".") or not name.startswith("."))
    return [name for name in visible if fnmatchcase(name, part)]
