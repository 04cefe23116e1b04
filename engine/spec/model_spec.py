"""The model spec: what to fit, with which solver, and when to stop."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any, Literal, Self

from pydantic import (
    ValidationError,
    model_validator,
)

from rowfit.core.errors import SpecError
from rowfit.engine.design.design import Design
from rowfit.engine.design.formula import (
    Formula,
    Products,
    parse_effects,
    parse_formula,
    parse_offset,
)
from rowfit.engine.design.roles import ROLES, WEIGHT, Role, effect_role
from rowfit.engine.design.schema import Schema
from rowfit.engine.design.variable import Variable
from rowfit.engine.spec_fields import SpecFields
from rowfit.engine.spec_fields import Stop as Stop
from rowfit.solvers.families import FAMILIES, Family, Tweedie
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method
from rowfit.solvers.registry import SOLVERS, method_for
from rowfit.storage.cells.names import fold

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$"

# A design works out its terms once, and nearly every batch has the schema of the one before.
_design = lru_cache(maxsize=64)(Design)

_OF_FORMULAS = ("formula", "absorb", "offset", "power")
_OF_PENALTIES = ("l1", "standardize")


class ModelSpec(SpecFields):
    """With `target` or `formula`, a table model; without, a matrix model over A and b."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        check_spec(self)
        return self

    @property
    def is_table(self) -> bool:
        return self.target is not None or self.formula is not None

    @property
    def is_penalised_afterwards(self) -> bool:
        """Whether the estimate is worked out from the factor under a penalty that has no errors."""
        return bool(self.l1 or (self.standardize and self.ridge))

    @property
    def parsed(self) -> Formula | None:
        """The formula, in which a dot stands for no column as yet."""
        return None if self.formula is None else parse_formula(self.formula)

    def formula_over(self, columns: Iterable[str]) -> Formula | None:
        """Return the formula for a table with these columns, which give a dot its meaning."""
        if self.formula is None or not (formula := parse_formula(self.formula)).has_dot:
            return self.parsed
        return parse_formula(self.formula, formula.dot_columns(columns, self.reserved))

    def formula_for(self, schema: Schema | None) -> Formula | None:
        """Return the formula of a model that has this schema."""
        if (formula := self.parsed) is None or schema is None or not formula.has_dot:
            return formula
        made = {name for v in formula.named if not v.is_plain for name in v.features}
        return self.formula_over(f.name for f in schema.features if f.name not in made)

    @property
    def target_variables(self) -> tuple[Variable, ...]:
        names = (self.target,) if isinstance(self.target, str) else self.target or ()
        return (
            formula.targets if (formula := self.parsed) else tuple(map(Variable.of_column, names))
        )

    @property
    def targets(self) -> tuple[str, ...]:
        return tuple(variable.name for variable in self.target_variables)

    @property
    def offset_variable(self) -> Variable | None:
        formula = self.parsed
        return parse_offset(self.offset) if self.offset else formula.offset if formula else None

    @property
    def effects(self) -> Products:
        """The columns of each absorbed effect."""
        formula = self.parsed
        return parse_effects(self.absorb) if self.absorb else formula.effects if formula else ()

    @property
    def effect_columns(self) -> list[str]:
        return list(dict.fromkeys(name for effect in self.effects for name in effect))

    @property
    def family(self) -> Family:
        return FAMILIES[self.loss] if self.power is None else Tweedie(self.power)

    @property
    def declared(self) -> dict[str, Literal["number", "category"]]:
        """By folded name, the columns whose kind is not left to their cells."""
        kinds: dict[str, Literal["number", "category"]] = {fold(n): "number" for n in self.numeric}
        return kinds | {fold(name): "category" for name in (*self.categorical, *self.reference)}

    @property
    def side_columns(self) -> dict[Role, str]:
        """The column that has each role, for the roles in use. The offset is no mere column."""
        named = {role: name for role in ROLES if (name := role.column(self)) is not None}
        return named | {effect_role(j): name for j, name in enumerate(self.effect_columns)}

    @property
    def uses(self) -> list[tuple[str, bool]]:
        """The columns whose use tells whether they are numbers."""
        formula, offset = self.parsed, self.offset_variable
        variables = (*self.target_variables, *(formula.variables if formula else ()))
        found = [(name, use) for v in variables for name, use in v.uses if use is not None]
        found += [(name, use is not False) for name, use in offset.uses] if offset else []
        return found + [(name, role.kind == "number") for role, name in self.side_columns.items()]

    @property
    def reserved(self) -> tuple[str, ...]:
        """The columns that have another use than as features."""
        variables = (*self.target_variables, *filter(None, [self.offset_variable]))
        return (*(name for v in variables for name in v.columns), *self.side_columns.values())

    def input_columns(self, training: bool, schema: Schema | None = None) -> list[str] | None:
        """Return the columns behind the features, or None if all of a table's are wanted."""
        if (formula := self.formula_for(schema)) is None:
            return None if self.features is None else list(self.features)
        if formula.has_dot and (training or schema is None):
            return None
        variables = formula.variables if training else formula.predictors
        return list(dict.fromkeys(name for variable in variables for name in variable.columns))

    def for_any_release(self) -> dict[str, Any]:
        """Return the spec as JSON. A field that release 0.1 would refuse is there only if set."""
        document, defaults = self.model_dump(mode="json"), _DEFAULTS
        for own, usual, names in (
            (
                document,
                defaults,
                [
                    "planned_rows",
                    "numeric",
                    "reference",
                    "max_bad_rows",
                    *_OF_FORMULAS,
                    *_OF_PENALTIES,
                ],
            ),
            (
                document["read"],
                defaults["read"],
                ["default_missing", "units", "skip_footer", "quoting"],
            ),
            (document["stop"], defaults["stop"], ["scaled_error", "standard_error"]),
        ):
            for name in names:
                if own[name] == usual[name]:
                    del own[name]
        return document

    def design(self, schema: Schema) -> Design:
        formula, absorbs = self.formula_for(schema), bool(self.effects)
        chosen = {fold(name): level for name, level in self.reference.items()}
        for variable in formula.variables if formula else ():
            level = variable.reference or chosen.get(fold(variable.column or ""))
            if variable.is_category and level is not None:
                chosen[variable.name] = level
        settings = (self.family, self.feature_map, self.seed, formula, tuple(chosen.items()))
        return _design(schema, self.intercept or absorbs, *settings, absorbs)

    def union(self, schema: Schema, other: Schema) -> Schema:
        """Return `schema`, widened to hold rows of `other` too. Raise DataError if it cannot."""
        return schema if other == schema else self.design(schema).union(other, self.max_levels)

    def problem(self, schema: Schema | None) -> Problem:
        """Return the problem for these columns; before there are any, one of its kind."""
        design, formula = None if schema is None else self.design(schema), self.parsed
        unknown = (1, 1) if formula and formula.instruments else (0, 0)
        columns = self.effect_columns
        return Problem(
            1 + unknown[1] if design is None else design.columns,
            1 if design is None else design.outputs,
            self.intercept,
            self.ridge,
            self.family,
            self.seed,
            self.stop.tolerance,
            (schema.classes if schema else None) or (),
            self.forgetting,
            0
            if self.cluster is None
            else 1
            if isinstance(self.cluster, str)
            else len(self.cluster),
            self.stop.scaled_error is not None,
            self.offset_variable is not None and not self.family.is_least_squares,
            tuple(tuple(map(columns.index, effect)) for effect in self.effects),
            *(unknown if design is None else design.instrumentation),
            is_two_stage=bool(unknown[1]),
            reference_terms=() if design is None else design.reference_terms,
        )

    def method(self, schema: Schema | None) -> Method[Any]:
        """Return the method for these columns; before there are any, one that has its traits."""
        return method_for(self.solver, self.problem(schema), self.covariance)


def check_spec(spec: ModelSpec) -> None:
    """Raise ValueError if fields that are each valid do not go together."""
    _check_columns(spec)
    _check_formula(spec)
    if (spec.covariance == "cluster") != (spec.cluster is not None):
        raise ValueError('covariance "cluster" and a cluster column go together; give both')
    if spec.max_bad_rows > 1 and spec.max_bad_rows % 1:
        raise ValueError("max_bad_rows is a whole number, or a share below 1")
    if (spec.loss == "tweedie") != (spec.power is not None):
        raise ValueError('the loss "tweedie" and a power from 1 to 2, such as 1.5, go together')
    if not spec.family.is_least_squares and len(spec.targets) > 1:
        raise ValueError(f"the {spec.loss} loss takes one target")
    takes_labels = spec.family.has_classes or spec.family.is_least_squares
    if not takes_labels and any(target.is_category for target in spec.target_variables):
        raise ValueError(f"the {spec.loss} loss takes a number as its target, not a category")
    if spec.offset_variable and spec.family.target == "classes":
        raise ValueError("an offset that all classes share would change nothing")
    if not spec.method(None).traits.has_trace and spec.stop.reads_errors:
        raise ValueError(
            f"{spec.solver.name} has no trace to stop on; use stop.tolerance or stop.max_epochs"
        )
    plain = spec.solver.is_exact and spec.family.is_least_squares and not spec.effects
    if (spec.l1 or spec.standardize) and (not plain or spec.problem(None).is_two_stage):
        raise ValueError(
            "l1 and standardize need the squared loss and the default settings of ksgd or sqn, "
            "with neither absorbed effects nor instruments"
        )
    if spec.is_penalised_afterwards and spec.stop.wants_accuracy:
        raise ValueError(
            "under l1 or standardize there are no errors to stop on; use stop.max_rows"
        )
    two_passes = spec.covariance != "classical" or not spec.family.is_least_squares
    if spec.effects and two_passes and spec.stop.reads_errors:
        raise ValueError(
            "with absorbed effects, Poisson and robust errors are known only once all rows are "
            "read, so no rule on the error can stop the fit; use stop.max_rows"
        )


def _check_columns(spec: ModelSpec) -> None:
    named = (spec.exclude, spec.numeric, spec.reference, spec.offset, {*spec.categorical} - {"b"})
    if not spec.is_table and (
        spec.features is not None or any(named) or set(spec.side_columns) - {WEIGHT}
    ):
        raise ValueError(
            "features, exclude, categorical, numeric, reference, offset, absorb and cluster name "
            "columns; give a target too"
        )
    numeric, chosen, targets = (
        {*map(fold, n)} for n in (spec.numeric, spec.reference, spec.targets)
    )
    if both := numeric & {*chosen, *map(fold, spec.categorical)}:
        raise ValueError(f'column "{min(both)}" cannot be both numeric and a category')
    if chosen & targets:
        raise ValueError("reference is for features; a target's classes are in sorted order")
    if spec.family.has_classes and numeric & targets:
        raise ValueError(f"the {spec.loss} loss takes classes, so its target is not numeric")
    if spec.exclude and spec.features is not None:
        raise ValueError("give features or exclude, not both")
    if isinstance(spec.cluster, tuple) and len({*map(fold, spec.cluster)}) < len(spec.cluster):
        raise ValueError("cluster lists one column twice")
    if spec.input_columns(training=True) == [] and not (spec.intercept or spec.effects):
        raise ValueError("there is nothing to fit: no features and no intercept")
    seen: set[str] = set()
    exclusive = [name for role, name in spec.side_columns.items() if role.exclusive]
    for name in (*spec.targets, *exclusive, *(spec.features or spec.exclude)):
        if name.casefold() in seen:
            raise ValueError(f'column "{name}" is used twice among the spec\'s columns')
        seen.add(name.casefold())


def _check_formula(spec: ModelSpec) -> None:
    if spec.effects and spec.intercept:
        raise ValueError("absorbed effects take the intercept's place, so it must be false")
    if (formula := spec.parsed) is None:
        return
    if spec.target is not None or spec.features is not None or spec.exclude or spec.feature_map:
        raise ValueError("a formula takes the place of target, features, exclude and feature_map")
    if (formula.effects and spec.absorb) or (formula.offset and spec.offset):
        raise ValueError("give the effects, and the offset, in the formula or beside it; not both")
    if spec.intercept and not formula.intercept:
        raise ValueError("the formula has no intercept, but intercept is true")


_DEFAULTS = ModelSpec().model_dump(mode="json")


def check_model_name(name: str) -> None:
    if not re.fullmatch(NAME_PATTERN, name):
        raise SpecError(
            "a model name is 1 to 128 letters, digits, dots, dashes or underscores, "
            "and starts with a letter or digit"
        )


def parse_spec(given: object) -> ModelSpec:
    try:
        return ModelSpec.model_validate(given)
    except ValidationError as error:
        raise SpecError(explain(error.errors())) from None


def explain(errors: Iterable[Mapping[str, Any]]) -> str:
    """pydantic's findings as one line, with its internal names left out of the paths."""
    found: dict[str, list[str]] = {}
    for error in errors:
        parts = [str(part) for part in error["loc"]]
        if error["type"] != "extra_forbidden":
            parts = [part for part in parts if "[" not in part and "constrained" not in part]
        if error["type"] == "extra_forbidden":
            message = "unknown field"
        elif error["type"] == "tuple_type":
            message = "expected a list"
        elif error["type"] == "model_type":
            message = "expected an object"
            if parts == ["stop"]:
                message += ', such as {"relative_error": 0.01}'
        else:
            message = str(error["msg"]).removeprefix("Value error, ")
        path = ".".join(
            part[:80] for part in parts if part not in (*SOLVERS, "elm", "haar", "polynomial")
        )
        found.setdefault(path, []).append(message)
    lines = [
        (f"{path}: " if path else "") + ", or ".join(dict.fromkeys(messages))
        for path, messages in found.items()
    ]
    return "; ".join(lines[:8])
