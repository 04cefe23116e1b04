"""The absorbed effects, by name and level."""

from __future__ import annotations

from rowfit.core.batch import per_target
from rowfit.core.errors import ConflictError
from rowfit.engine.design.schema import sorted_levels
from rowfit.engine.learning.model import Model
from rowfit.engine.results.shapes import Number, plain
from rowfit.solvers.parts import Absorbed

Effects = dict[str, dict[str, Number | list[Number]]]
"""Values by effect and level: a list with several targets, and None for an infinite effect."""


def _names(model: Model) -> list[str]:
    return ["^".join(columns) for columns in model.spec.effects]


def level_counts(model: Model) -> dict[str, int] | None:
    if (absorbed := model.solution.part(Absorbed)) is None:
        return None
    return dict(zip(_names(model), absorbed.effects.counts(), strict=True))


def effects_of(model: Model) -> Effects:
    if not model.spec.effects:
        raise ConflictError("the model absorbs no effects")
    names = _names(model)
    if (absorbed := model.solution.part(Absorbed)) is None:
        return {name: {} for name in names}
    effects: Effects = {}
    for name, (levels, values) in zip(names, absorbed.effects.by_level(), strict=True):
        by_level = dict(zip(levels, plain(per_target(values)), strict=True))
        effects[name] = {level: by_level[level] for level in sorted_levels(by_level)}
    return effects
