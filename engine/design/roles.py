"""The roles that a column can have besides feature and target.

A role is a field of the spec that names a column, and a row of `ROLES`. Reading, screening,
sending, storing and merging follow from that, and a solver finds it in `Batch.sides`.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Role:
    name: str
    kind: Literal["number", "label"]
    """A label travels as a 64-bit hash, which needs no agreement between workers."""
    exclusive: bool = False
    """Whether the column may have no other use."""


WEIGHT = Role("weight", "number", exclusive=True)
"""Every solver uses it, so it becomes `Batch.weights`. A matrix may have it too."""

ROLES = (WEIGHT, Role("cluster", "label"))
