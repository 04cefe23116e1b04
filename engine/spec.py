"""The model spec: what to fit, with which solver, and when to stop."""

from __future__ import annotations

import re
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import Field, StringConstraints, ValidationError, field_validator, model_validator

from rowfit.core.errors import SpecError
from rowfit.engine.layout import Feature, Layout
from rowfit.solvers.feature_maps import AnyFeatureMap
from rowfit.solvers.forgetting import Forgetting
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method, NonNegative, Positive, Settings
from rowfit.solvers.registry import SOLVERS, AnySolver
from rowfit.solvers.robust import Robust
from rowfit.storage.options import ReadOptions

NAME_PATTERN = r"^[A-Za-z0-9][A-Za-z0-9._-]{0,127}$"

_ONLY_SOLVER = {"hinge": "homotopy", "classes": "scb"}

Name = Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=1000)]
Count = Annotated[int, Field(ge=1, le=2**62)]


class Stop(Settings):
    """The first rule met ends a fit from a stored source. With none, every row is read."""

    trace: Positive | None = Field(default=None, description="tr(M) is at most this.")
    relative_error: Positive | None = Field(default=None, description="√tr(M)/‖x‖ is at most this.")
    tolerance: Positive | None = Field(
        default=None, description="The last step and the change in mean loss are both this small."
    )
    max_rows: Count | None = Field(default=None, description="This many rows have been learned.")
    max_epochs: Count | None = Field(default=None, description="This many passes have been made.")

    @property
    def wants_accuracy(self) -> bool:
        return (self.trace, self.relative_error, self.tolerance) != (None, None, None)

    @property
    def may_end_early(self) -> bool:
        return self.wants_accuracy or self.max_rows is not None


class ModelSpec(Settings):
    """With `target`, a table model over named columns; without, a matrix model over A and b."""

    solver: Annotated[AnySolver, Field(discriminator="name")] = KalmanSGD()
    loss: Literal["squared", "logistic", "multinomial", "hinge", "classes"] = "squared"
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
    max_levels: Count = Field(default=1000, description="The most levels that a column may have.")
    weight: Name | None = Field(default=None, description="The column or Zarr array of weights.")
    intercept: bool = Field(default=False, description="Default: only for table models.")
    on_missing: Literal["drop", "reject"] = Field(
        default="reject", description="Default: drop for table models, reject for matrix models."
    )
    covariance: Literal["classical", "hc1", "cluster"] = "classical"
    cluster: Name | None = Field(
        default=None, description="The column that names each row's cluster."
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
        for loss, name in _ONLY_SOLVER.items():
            if given.get("loss") == loss or name == (
                solver.get("name") if isinstance(solver, Mapping) else solver
            ):
                defaults |= {"loss": loss, "solver": name}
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
            or self.cluster
            or set(self.categorical) - {"b"}
        ):
            raise ValueError(
                "features, exclude, categorical and cluster name columns; give a target too"
            )
        if self.exclude and self.features is not None:
            raise ValueError("give features or exclude, not both")
        if (self.covariance == "cluster") != (self.cluster is not None):
            raise ValueError('covariance "cluster" and a cluster column go together')
        if self.loss != "squared" and len(self.targets) > 1:
            raise ValueError(f"the {self.loss} loss takes one target")
        if self.features == () and not self.intercept:
            raise ValueError("there is nothing to fit: no features and no intercept")
        seen: set[str] = set()
        for name in (*self.targets, *filter(None, [self.weight]), *(self.features or self.exclude)):
            if name.casefold() in seen:
                raise ValueError(f'column "{name}" is used twice among the spec\'s columns')
            seen.add(name.casefold())
        if not self.method(None).has_covariance and (self.stop.trace or self.stop.relative_error):
            raise ValueError(
                f"{self.solver.name} has no trace to stop on; use stop.tolerance or stop.max_epochs"
            )
        return self

    @property
    def targets(self) -> tuple[str, ...]:
        return (self.target,) if isinstance(self.target, str) else self.target or ()

    @property
    def reserved(self) -> tuple[str, ...]:
        """The columns that have another use than as features."""
        return (*self.targets, *filter(None, (self.weight, self.cluster)))

    def layout(
        self,
        inputs: int,
        targets: int,
        features: tuple[Feature, ...] = (),
        classes: tuple[str, ...] | None = None,
        ragged: bool = False,
    ) -> Layout:
        seed = 0 if self.feature_map is None else self.seed
        return Layout(
            inputs,
            targets,
            self.intercept,
            features,
            classes,
            ragged,
            self.loss,
            self.feature_map,
            seed,
        )

    def method(self, layout: Layout | None) -> Method[Any]:
        """The method for these columns. Before there are any, one that shows what kind it is."""
        columns, outputs = (1, 1) if layout is None else (layout.columns, layout.outputs)
        classes = (layout.classes if layout else None) or ()
        problem = Problem(
            columns,
            outputs,
            self.intercept,
            self.ridge,
            self.loss,
            self.seed,
            self.stop.tolerance,
            classes,
        )
        robust, fading = self.covariance != "classical", self.forgetting < 1
        if not (robust or fading):
            return self.solver.method(problem)
        if not self.solver.is_exact or self.loss != "squared" or (robust and fading):
            raise SpecError(
                "forgetting and robust covariance each need the squared loss and the default "
                "settings of ksgd or sqn, and cannot be combined"
            )
        return (
            Robust(problem, self.cluster is not None)
            if robust
            else Forgetting(problem, self.forgetting)
        )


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
            message = "expected an object" + ', such as {"relative_error": 0.01}' * (
                parts == ["stop"]
            )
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
