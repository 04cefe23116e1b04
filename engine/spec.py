"""The model spec: what to fit, with which solver, and when to stop."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Mapping
from functools import lru_cache
from numbers import Real
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

import numpy as np
from pydantic import (
    BeforeValidator,
    Field,
    StringConstraints,
    ValidationError,
    field_validator,
    model_validator,
)

from rowfit.core.errors import SpecError
from rowfit.engine.design.design import Design
from rowfit.engine.design.feature_maps import AnyFeatureMap
from rowfit.engine.design.roles import ROLES, WEIGHT, Role
from rowfit.engine.design.schema import Schema
from rowfit.solvers.covariance.registry import COVARIANCES
from rowfit.solvers.families import FAMILIES, Family
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method
from rowfit.solvers.registry import SOLVERS, AnySolver, method_for
from rowfit.solvers.settings import NonNegative, Positive, Settings
from rowfit.storage.cells import numerals
from rowfit.storage.cells.names import fold
from rowfit.storage.options import ReadOptions

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$"

if TYPE_CHECKING:
    FamilyName = str
    CovarianceName = str
else:
    FamilyName, CovarianceName = Literal[*FAMILIES], Literal[*COVARIANCES]

# A design works out its terms once, and nearly every batch has the schema of the one before.
_design = lru_cache(maxsize=64)(Design)

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000)]
Count = Annotated[int, Field(ge=1, le=2**62)]


def _as_level(given: Any) -> Any:
    if isinstance(given, bool | np.bool_) or type(given).__name__ in ("Interval", "Period"):
        given = str(given)
    if isinstance(given, str):
        text = unicodedata.normalize("NFC", given.strip())
        return text.lower() if text.lower() in numerals.TRUTHS else numerals.as_spelled(text)
    return numerals.canonical(str(given)) if isinstance(given, Real) else given


Level = Annotated[Name, BeforeValidator(_as_level)]


class Stop(Settings):
    """The first rule met ends a fit from a stored source. With none, every row is read."""

    trace: Positive | None = Field(default=None, description="tr(M) is at most this.")
    relative_error: Positive | None = Field(default=None, description="√tr(M)/‖x‖ is at most this.")
    scaled_error: Positive | None = Field(
        default=None, description="Each slope's error × sd(its column)/sd(target) is at most this."
    )
    standard_error: Annotated[dict[Name, Positive], Field(min_length=1)] | None = Field(
        default=None, description="Each named term's standard error is at most its value."
    )
    tolerance: Positive | None = Field(
        default=None, description="The last step and the change in mean loss are both this small."
    )
    max_rows: Count | None = Field(default=None, description="This many rows have been learned.")
    max_epochs: Count | None = Field(default=None, description="This many passes have been made.")

    @property
    def reads_errors(self) -> bool:
        return any((self.trace, self.relative_error, self.scaled_error, self.standard_error))

    @property
    def wants_accuracy(self) -> bool:
        return self.reads_errors or self.tolerance is not None

    @property
    def may_end_early(self) -> bool:
        return self.wants_accuracy or self.max_rows is not None


class ModelSpec(Settings):
    """With `target`, a table model over named columns; without, a matrix model over A and b."""

    solver: Annotated[AnySolver, Field(discriminator="name")] = KalmanSGD()
    loss: FamilyName = "squared"
    stop: Stop = Stop()
    ridge: NonNegative = Field(default=0.0, description="λ in ‖Ax − b‖² + λ‖x‖².")
    seed: int = Field(default=0, ge=0, lt=2**63, description="Seeds every random choice.")
    target: Name | Annotated[tuple[Name, ...], Field(min_length=1)] | None = Field(
        default=None, description="The column to predict, or several."
    )
    features: tuple[Name, ...] | None = Field(default=None, description="Default: all the others.")
    exclude: tuple[Name, ...] = Field(
        default=(), description="Columns to leave out, such as an id, where features is not given."
    )
    categorical: tuple[Name, ...] = Field(
        default=(), description="Columns to treat as categories even where they hold numbers."
    )
    numeric: tuple[Name, ...] = Field(
        default=(), description="Columns to treat as numbers: dates, codes, or labelled values."
    )
    reference: dict[Name, Level] = Field(
        default={}, description="By column, the level that the others are compared with."
    )
    max_levels: Count = Field(default=1000, description="The most levels that a column may have.")
    weight: Name | None = Field(default=None, description="The column or Zarr array of weights.")
    intercept: bool = Field(default=False, description="Default: only for table models.")
    on_missing: Literal["drop", "reject"] = Field(
        default="reject", description="Default: drop for table models, reject for matrix models."
    )
    covariance: CovarianceName = "classical"
    cluster: Name | Annotated[tuple[Name, ...], Field(min_length=1, max_length=2)] | None = Field(
        default=None, description="The column that names each row's cluster, or two such."
    )
    planned_rows: Count = Field(
        default=100_000, description="Sequential intervals are narrowest at about this many rows."
    )
    forgetting: float = Field(
        default=1.0, ge=0.5, le=1, description="Each new row multiplies older weights by this."
    )
    feature_map: AnyFeatureMap | None = Field(
        default=None, description="Replaces the numeric features by functions of them."
    )
    read: ReadOptions = ReadOptions()
    strict_chunks: bool = Field(
        default=False, description="Fail on an absent Zarr chunk rather than read its fill value."
    )

    @model_validator(mode="before")
    @classmethod
    def _defaults(cls, given: Any) -> Any:
        if not isinstance(given, Mapping):
            return given
        defaults: dict[str, Any] = {}
        if given.get("target") is not None:
            defaults |= {"intercept": True, "on_missing": "drop"}
        solver = given.get("solver")
        named = solver.get("name") if isinstance(solver, Mapping) else solver
        for loss, family in FAMILIES.items():
            if family.only_solver and (given.get("loss") == loss or named == family.only_solver):
                defaults |= {"loss": loss, "solver": family.only_solver}
        return {**defaults, **given}

    @field_validator("feature_map", mode="before")
    @classmethod
    def _map_by_name(cls, given: Any) -> Any:
        return {"name": given} if isinstance(given, str) else given

    @field_validator("solver", mode="before")
    @classmethod
    def _solver_by_name(cls, given: Any) -> Any:
        given = {"name": given} if isinstance(given, str) else given
        if isinstance(given, Mapping):
            given = {"name": "ksgd", **given}
            if not isinstance(given["name"], str) or given["name"] not in SOLVERS:
                raise ValueError(f"unknown solver {given['name']!r}; use {', '.join(SOLVERS)}")
        return given

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.target is None and (
            self.features is not None
            or self.exclude
            or self.numeric
            or self.reference
            or set(self.side_columns) - {WEIGHT}
            or set(self.categorical) - {"b"}
        ):
            raise ValueError(
                "features, exclude, categorical, numeric, reference and cluster name columns; "
                "give a target too"
            )
        if both := {*map(fold, self.numeric)} & {*map(fold, (*self.categorical, *self.reference))}:
            raise ValueError(f'column "{min(both)}" cannot be both numeric and a category')
        if {*map(fold, self.reference)} & {*map(fold, self.targets)}:
            raise ValueError("reference is for features; a target's classes are in sorted order")
        if self.family.has_classes and {*map(fold, self.numeric)} & {*map(fold, self.targets)}:
            raise ValueError(f"the {self.loss} loss takes classes, so its target is not numeric")
        if self.exclude and self.features is not None:
            raise ValueError("give features or exclude, not both")
        if (self.covariance == "cluster") != (self.cluster is not None):
            raise ValueError('covariance "cluster" and a cluster column go together')
        if isinstance(self.cluster, tuple) and len({*map(str.casefold, self.cluster)}) < len(
            self.cluster
        ):
            raise ValueError("cluster lists one column twice")
        if not self.family.is_least_squares and len(self.targets) > 1:
            raise ValueError(f"the {self.loss} loss takes one target")
        if self.features == () and not self.intercept:
            raise ValueError("there is nothing to fit: no features and no intercept")
        seen: set[str] = set()
        exclusive = [name for role, name in self.side_columns.items() if role.exclusive]
        for name in (*self.targets, *exclusive, *(self.features or self.exclude)):
            if name.casefold() in seen:
                raise ValueError(f'column "{name}" is used twice among the spec\'s columns')
            seen.add(name.casefold())
        if not self.method(None).traits.has_trace and self.stop.reads_errors:
            raise ValueError(
                f"{self.solver.name} has no trace to stop on; use stop.tolerance or stop.max_epochs"
            )
        return self

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target or ()

    @property
    def family(self) -> Family:
        return FAMILIES[self.loss]

    @property
    def declared(self) -> dict[str, Literal["number", "category"]]:
        """By folded name, the columns whose kind is not left to their cells."""
        kinds: dict[str, Literal["number", "category"]] = {fold(n): "number" for n in self.numeric}
        return kinds | {fold(name): "category" for name in (*self.categorical, *self.reference)}

    @property
    def side_columns(self) -> dict[Role, str]:
        """The column that has each role, for the roles in use."""
        return {role: name for role in ROLES if (name := role.column(self)) is not None}

    @property
    def reserved(self) -> tuple[str, ...]:
        """The columns that have another use than as features."""
        return (*self.targets, *self.side_columns.values())

    def for_any_release(self) -> dict[str, Any]:
        """Return the spec as JSON. A field that release 0.1 would refuse is there only if set."""
        document, defaults = self.model_dump(mode="json"), _DEFAULTS
        for own, usual, names in (
            (document, defaults, ["planned_rows", "numeric", "reference"]),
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
        reference = tuple(self.reference.items())
        return _design(
            schema, self.intercept, self.family, self.feature_map, self.seed, (), reference
        )

    def union(self, schema: Schema, other: Schema) -> Schema:
        """Return `schema`, widened to hold rows of `other` too. Raise DataError if it cannot."""
        return schema if other == schema else self.design(schema).union(other, self.max_levels)

    def method(self, schema: Schema | None) -> Method[Any]:
        """Return the method for these columns; before there are any, one that has its traits."""
        design = None if schema is None else self.design(schema)
        problem = Problem(
            1 if design is None else design.columns,
            1 if design is None else design.outputs,
            self.intercept,
            self.ridge,
            self.family,
            self.seed,
            self.stop.tolerance,
            (schema.classes if schema else None) or (),
            self.forgetting,
            sum(role.field == "cluster" for role in self.side_columns),
            self.stop.scaled_error is not None,
        )
        return method_for(self.solver, problem, self.covariance)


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
