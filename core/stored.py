"""The base of every value that is written to a data folder or a model file."""

from __future__ import annotations

from dataclasses import fields, replace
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

    def stored_fields(self) -> dict[str, Any]:
        """Return what is written, by name. A class with another layout in memory overrides it."""
        declared = fields(self)  # type: ignore[arg-type]
        return {field.name: getattr(self, field.name) for field in declared}

    def restored(self, stored: dict[str, Any]) -> Self:
        """Return a value like this one, from `stored_fields` that were read back."""
        return replace(self, **stored).validated()  # type: ignore[type-var]

    def element(self) -> Stored | None:
        """Return a template for restoring the items of tuple fields that start out empty."""
        return None

    def validated(self) -> Self:
        """Return the value, ready for use. Raise ValueError(field) if a field is impossible."""
        return self
