"""The base of every value that is written to a data folder or a model file."""

from __future__ import annotations

from typing import Any, ClassVar, Self

_NAMES: dict[str, str] = {}


class Stored:
    """A frozen dataclass of numbers, text, arrays, other stored values and tuples of those.

    `class Factor(Stored, name="factor")` is written field by field under that name, so the class
    may move or be renamed. A change to its fields needs a migration.
    """

    stored_name: ClassVar[str]

    def __init_subclass__(cls, *, name: str, **options: Any) -> None:
        super().__init_subclass__(**options)
        if (owner := _NAMES.setdefault(name, cls.__qualname__)) != cls.__qualname__:
            raise TypeError(f"{owner} is already stored as {name!r}")
        cls.stored_name = name

    def element(self) -> Stored | None:
        """Return a fresh value like those in this one's tuples, if they start out empty."""
        return None

    def validated(self) -> Self:
        """Return the value, ready for use. Raise ValueError(field) if a field is impossible."""
        return self
