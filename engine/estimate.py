"""The estimate: the one document that HTTP, the command line and Python all give."""

from __future__ import annotations

import json
import math
from contextlib import suppress
from dataclasses import dataclass, fields, replace
from typing import Any, Self, cast

import numpy as np

from rowfit.core.batch import Floats
from rowfit.core.errors import ConflictError, SpecError
from rowfit.core.text import printable
from rowfit.engine.cautions import cautions
from rowfit.engine.model import Model
from rowfit.solvers.solution import Solution, batch_solution

Label = int | float | str


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """With k targets, `coefficients` and `standard_errors` are n × k and `noise_variance` has k.

    What is undefined is None; inside an array it is NaN, which `to_dict` turns into None.
    """

    rows: int
    rows_dropped: int
    dropped_by_column: dict[str, int]
    names: list[str]
    targets: list[str]
    classes: list[Label] | None
    coefficients: Floats
    standard_errors: Floats
    covariance_trace: float | None
    expected_squared_error: float | None
    noise_variance: float | Floats | None
    ridge: float
    margin: float | None
    rank: int | None
    aliased: list[str]
    converged: bool
    stop_reason: str | None
    rows_to_stop: int | None
    warnings: list[str]

    def __repr__(self) -> str:
        from rowfit.engine.table_text import as_text, show

        return "\n".join(
            [as_text(show(self)), *(f"warning: {printable(w)}" for w in self.warnings)]
        )

    def _repr_html_(self) -> str:
        from rowfit.engine.table_text import as_html, show

        return as_html(show(self), self.warnings)

    def to_frame(self) -> Any:
        """A pandas frame with a row per term, or per target and term."""
        from rowfit.engine.table_text import as_frame

        return as_frame(self)

    @classmethod
    def from_dict(cls, document: dict[str, Any]) -> Self:
        """The reverse of `to_dict`."""
        values = {}
        for field in fields(cls):
            value = document.get(field.name)
            numeric = isinstance(value, list) and not str(field.type).startswith("list")
            values[field.name] = np.array(value, np.float64) if numeric else value
        return cls(**cast(dict[str, Any], values))

    def to_dict(self) -> dict[str, Any]:
        """The JSON document."""
        return {field.name: plain(getattr(self, field.name)) for field in fields(self)}


def plain(value: Any) -> Any:
    """`value` with arrays as lists, and None for each number that is not finite."""
    if isinstance(value, np.ndarray):
        cells = value.astype(object)
        if value.dtype.kind == "f":
            cells[~np.isfinite(value)] = None
        return cells.tolist()
    return None if isinstance(value, float) and not math.isfinite(value) else value


def per_target(values: Floats) -> Floats:
    """A copy without the last axis if there is only one target."""
    return np.array(values[..., 0] if values.shape[-1] == 1 else values)


def class_labels(model: Model) -> list[Label] | None:
    """The sorted classes: numbers if all of them are, else text."""
    if model.layout is None or (classes := model.layout.classes) is None:
        return None
    with suppress(ValueError):
        numbers = [json.loads(label) for label in classes]
        if all(type(n) in (int, float) and abs(n) < 2**53 for n in numbers):
            return numbers
    return list(classes)


def _penalised(model: Model, ridge: float | str | None, l1: float) -> tuple[Solution, float]:
    """The solution of the model's rows under another penalty, and the ridge used."""
    for name, value in (("ridge", 0 if ridge in (None, "gcv") else ridge), ("l1", l1)):
        if isinstance(value, str) or not 0 <= (value or 0) <= 1e100:
            raise SpecError(
                f"{name} must be a number from 0 to 1e100" + ', or "gcv"' * (name != "l1")
            )
    if (factor := model.solution.factor) is None:
        raise ConflictError(
            "a new penalty needs rows learned under the squared loss by ksgd or sqn"
        )
    from rowfit.solvers.penalised import elastic_net, gcv_ridge  # scipy.optimize is slow to load

    problem = model.method.problem
    if ridge is not None:
        chosen = gcv_ridge(factor, problem) if isinstance(ridge, str) else float(ridge)
        problem = replace(problem, ridge=chosen)
    solution = batch_solution(factor, problem)
    if l1:
        solution = Solution(elastic_net(factor, problem, l1), rank=solution.rank)
    elif model.spec.covariance != "classical" or model.spec.forgetting < 1:
        solution = Solution(solution.x, rank=solution.rank, aliased=solution.aliased)
    return solution, problem.ridge


def estimate_of(model: Model, ridge: float | str | None = None, l1: float = 0.0) -> Estimate:
    """With `ridge` or `l1`, the estimate under that penalty. The model does not change."""
    solution, used = model.solution, model.spec.ridge
    if ridge is not None or l1:
        solution, used = _penalised(model, ridge, l1)
    names = model.names()
    errors = np.full(solution.x.shape, np.nan)
    if solution.squared_errors is not None:
        errors = np.sqrt(solution.squared_errors)
        errors[list(solution.aliased)] = np.nan
    noise: float | Floats | None = solution.noise_variance
    if solution.noise_variance is not None:
        noise = per_target(solution.noise_variance)
        noise = noise if noise.ndim else plain(float(noise))
    return Estimate(
        rows=model.rows,
        rows_dropped=model.tally.dropped,
        dropped_by_column=dict(model.tally.dropped_by_column),
        names=names,
        targets=model.target_names(),
        classes=class_labels(model),
        coefficients=per_target(solution.x),
        standard_errors=per_target(errors),
        covariance_trace=solution.trace,
        expected_squared_error=solution.expected_squared_error,
        noise_variance=noise,
        ridge=used,
        margin=solution.margin,
        rank=solution.rank if model.rows else 0,
        aliased=[names[j] for j in solution.aliased],
        converged=model.converged,
        stop_reason=model.stop_reason,
        rows_to_stop=model.rows_to_stop,
        warnings=cautions(model, solution, names),
    )


def covariance_of(model: Model) -> Floats | None:
    """M, with NaN in the rows and columns of aliased terms. With k targets, k of them."""
    solution = model.solution
    if solution.covariance is None:
        return None
    matrices, aliased = solution.covariance.matrices(), list(solution.aliased)
    matrices[:, aliased, :] = matrices[:, :, aliased] = np.nan
    return matrices[0] if len(matrices) == 1 else matrices
