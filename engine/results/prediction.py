"""Predict from new rows: values with their intervals, or classes with their probabilities."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING, Annotated, Any, NotRequired, TypeAlias
from weakref import WeakKeyDictionary

import numpy as np
from numpy.typing import NDArray
from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.core.batch import Batch, Floats, per_target
from rowfit.core.errors import ConflictError, DataError
from rowfit.engine.design.schema import Schema
from rowfit.engine.learning.model import Model
from rowfit.engine.results.estimate import class_labels
from rowfit.engine.results.output import beside, joined, kept_columns
from rowfit.engine.results.shapes import (
    RESULT,
    JsonPerTarget,
    Label,
    Labels,
    PerClass,
    in_json,
    plain,
)
from rowfit.engine.results.summary import quantile
from rowfit.engine.rows.known import Unseen, encode_known
from rowfit.solvers.linalg.least_squares import alias_relations
from rowfit.solvers.parts import Absorbed, Scorer
from rowfit.solvers.solution import Iterate, Solution
from rowfit.storage.cells.messages import quoted
from rowfit.storage.source import Arrays, RawBatch

if TYPE_CHECKING:
    from rowfit.engine.rows.tables.events import EventEncoder

_Frozen: TypeAlias = "tuple[EventEncoder, list[list[float]]]"
_FROZEN: WeakKeyDictionary[Model, _Frozen | None] = WeakKeyDictionary()
_SLICE_ROWS = 4096
_OFF_SPAN = 1e-8
_End = Annotated[Floats, in_json(JsonPerTarget | None)]


@with_config(RESULT)
class Predictions(TypedDict):
    """`lower` and `upper` are for a new row of weight 1; `mean_…` for the mean of such rows.

    Under the logistic loss, that mean is the probability of the second class.
    """

    predictions: Annotated[
        NDArray[Any], in_json(JsonPerTarget | list[Label | None]), Field(examples=[[4.1, 5.3]])
    ]
    classes: NotRequired[Labels]
    probabilities: NotRequired[Annotated[PerClass, Field(description="rows × classes.")]]
    scores: NotRequired[Annotated[PerClass, Field(description="In place of those.")]]
    lower: NotRequired[_End]
    upper: NotRequired[_End]
    mean_lower: NotRequired[_End]
    mean_upper: NotRequired[_End]
    kept: NotRequired[Annotated[dict[str, list[Any]], Field(description="The columns of `keep`.")]]


def schema_to_predict(model: Model) -> Schema:
    if model.schema is None:
        raise ConflictError("the model has no rows yet, so it cannot predict")
    if model.spec.effects and model.solution.part(Absorbed) is None:
        raise ConflictError("the effects are not solved yet, so the model cannot predict")
    return model.schema


def tables(
    model: Model,
    batches: Iterable[RawBatch],
    level: float | None,
    unseen: Unseen,
    keep: Sequence[str],
    warn: Callable[[str], None] = lambda _: None,
) -> Iterator[dict[str, Any]]:
    """Yield each batch's kept columns and predictions. With no rows, yield one empty table."""
    empty = True
    for raw in filter(len, batches):
        results, empty = as_columns(model, predict(model, [raw], level, warn, unseen)), False
        yield beside(kept_columns(raw, keep), results)
    if empty:
        nothing = dict.fromkeys(keep, np.empty(0, object))
        yield beside(nothing, as_columns(model, predict(model, [], level)))


def document(
    model: Model,
    batches: Iterable[RawBatch],
    level: float | None,
    unseen: Unseen,
    keep: Sequence[str],
) -> dict[str, Any]:
    """Return `Predictions` as JSON."""
    kept: list[dict[str, Any]] = []

    def noted(raw: RawBatch) -> RawBatch:
        kept.append(kept_columns(raw, keep))
        return raw

    results = predict(model, map(noted, batches), level, unseen=unseen)
    fields = as_document(results)
    columns = {name: list(map(_in_json, column.tolist())) for name, column in joined(kept).items()}
    return fields | {"kept": columns} if keep else fields


def as_document(results: dict[str, NDArray[Any]]) -> dict[str, Any]:
    return {name: plain(values) for name, values in results.items()}


def _in_json(value: Any) -> Any:
    return plain(value) if value is None or isinstance(value, str | int | float) else str(value)


def predict(
    model: Model,
    batches: Iterable[RawBatch],
    level: float | None = None,
    warn: Callable[[str], None] = lambda _: None,
    unseen: Unseen = "error",
) -> dict[str, NDArray[Any]]:
    """Return the fields of `Predictions`. A row with a permitted gap gets NaN or None.

    `warn` is called with each assumption made about a matrix's columns.
    """
    schema = schema_to_predict(model)
    if level is not None:
        _check_intervals(model)
    scores_and_variances = _scores(model, schema, batches, level is not None, warn, unseen)
    scores, variances = np.hsplit(scores_and_variances, 2)
    return _results(model, scores, variances, level)


def predict_events(
    model: Model, given: Any, level: float | None = None
) -> dict[str, NDArray[Any]] | None:
    """Return what `predict` gives for one plain event or a short list of them, without a table.

    For anything else return None.
    """
    if type(given) not in (dict, list) or (frozen := _frozen(model)) is None:
        return None
    encoder, coefficients = frozen
    if (terms := encoder.terms(given)) is None:
        return None
    if level is None:
        scores = variances = terms.scores(coefficients)
    else:
        _check_intervals(model)
        rows = terms.as_batch(len(model.solution.x), model.spec.intercept)
        scores, variances = np.hsplit(_scorer(model, True)(rows), 2)
    return _results(model, scores, variances, level)


def is_ready_for_events(model: Model) -> bool:
    """Whether `predict_events` has nothing left to solve or to plan."""
    return model in _FROZEN


def _frozen(model: Model) -> _Frozen | None:
    """Return the plan for a model's events and each target's coefficients, if it can have one."""
    try:
        return _FROZEN[model]
    except KeyError:
        return _FROZEN.setdefault(model, _freeze(model))


def _freeze(model: Model) -> _Frozen | None:
    if not model.spec.is_table or model.design is None:
        return None
    from rowfit.engine.rows.tables.events import encoder_for  # keeps pyarrow out of matrix fits

    encoder, solution = encoder_for(model.spec, model.design), model.solution
    if encoder is None or solution.part(Scorer) is not None or not np.isfinite(solution.x).all():
        return None
    return encoder, solution.x.T.tolist()


def _check_intervals(model: Model) -> None:
    solution = model.solution
    has_mean = not class_labels(model) or model.spec.family.target == "two classes"
    has_errors = _batch_answer(solution).inference.covariance is not None
    if not (has_mean and has_errors) or solution.undetermined:
        raise ConflictError(
            "intervals need a number or a logistic probability, and a model with standard errors"
        )
    if model.spec.effects:
        raise ConflictError("absorbed effects have no standard errors, so there are no intervals")


def _results(
    model: Model, scores: Floats, variances: Floats, level: float | None
) -> dict[str, NDArray[Any]]:
    """Return the fields of `Predictions`. The `variances` count only with a `level`."""
    labels = class_labels(model)
    results = {} if labels else {"predictions": model.spec.family.mean(scores)}
    if level is not None:
        exact = _batch_answer(model.solution)
        # A new row of another family has no symmetric interval, so only its mean gets one.
        noises = {} if exact.noise_variance is None else {"": exact.noise_variance}
        with np.errstate(over="ignore", invalid="ignore"):
            for prefix, noise in (noises | {"mean_": 0.0}).items():
                half = quantile(exact, level) * np.sqrt(variances + noise)
                ends = map(model.spec.family.mean, (scores - half, scores + half))
                results |= dict(zip((f"{prefix}lower", f"{prefix}upper"), ends, strict=True))
    numbers = {name: per_target(values) for name, values in results.items()}
    return numbers if labels is None else _classes(model, scores, labels) | numbers


def _batch_answer(solution: Solution) -> Solution:
    """Return the exact solution that an iterate carries, or else the solution itself."""
    return solution if (iterate := solution.part(Iterate)) is None else iterate.exact


def _scorer(model: Model, with_variance: bool) -> Callable[[Batch], Floats]:
    """Return a function that gives rows × 2k values: the scores Ax, then their squared errors.

    The error is NaN for a row that breaks a linear relation among aliased columns, since its
    prediction is not estimable.
    """
    solution, intercept = model.solution, model.spec.intercept
    exact = _batch_answer(solution)

    relations = sizes = np.zeros((len(exact.x), 0))
    if with_variance and exact.aliased and exact.factor is not None:
        relations, sizes = alias_relations(exact.factor, model.method.problem)

    def scored(rows: Batch) -> Floats:
        scores = solution.scores(rows, intercept)
        variances = np.zeros_like(scores)
        if with_variance and exact.inference.covariance is not None:
            for start in range(0, len(rows), _SLICE_ROWS):
                A, _ = rows[start : start + _SLICE_ROWS].design(intercept)
                block = variances[start : start + len(A)]
                block[:] = exact.inference.covariance.of_products(A := A[:, : len(exact.x)])
                with np.errstate(over="ignore", invalid="ignore"):
                    block[(np.abs(A @ relations) > _OFF_SPAN * (np.abs(A) @ sizes)).any(axis=1)] = (
                        np.nan
                    )
        if with_variance and solution is not exact:
            with np.errstate(over="ignore", invalid="ignore"):
                variances += rows.times(solution.x - exact.x, intercept) ** 2
        return np.hstack([scores, variances])

    return scored


def _scores(
    model: Model,
    schema: Schema,
    batches: Iterable[RawBatch],
    with_variance: bool,
    warn: Callable[[str], None],
    unseen: Unseen,
) -> Floats:
    """Return what `_scorer` gives for each row, or NaN for a row that is left blank."""
    solution, scored = model.solution, _scorer(model, with_variance)
    parts = [np.empty((0, 2 * model.method.problem.targets))]
    for raw in batches:
        encoded, complete = encode_known(
            model.spec, schema, {*model.report.lost_levels}, raw, unseen
        )
        for note in () if schema.features else encoded.report.notes:
            warn(note)
        parts.append(values := np.full((len(raw), 2 * model.method.problem.targets), np.nan))
        if encoded.schema is not None:
            values[complete] = np.vstack(
                [scored(rows) for rows in encoded.designed(model.spec, schema)]
            )
        if solution.part(Absorbed) is not None and unseen != "blank":
            for row in np.flatnonzero(complete & np.isnan(values[:, 0]))[:1].tolist():
                raise DataError(_unknown_effect(model, raw, row))
    return np.vstack(parts)


def _unknown_effect(model: Model, raw: RawBatch, row: int) -> str:
    """Return the error message for a row whose absorbed levels have no fitted effect."""
    assert not isinstance(raw, Arrays)
    columns: Any = ((name, raw.column(name, "category")) for name in model.spec.effect_columns)
    levels = (
        f"{quoted(column.levels[column.codes[row]])} in {quoted(name)}" for name, column in columns
    )
    return (
        f"{raw.where(row)}: the model has no effect for {', '.join(levels)}. It has never seen one "
        "of these levels, or no rows connect them. An effect has no reference level, so set "
        'unseen to "blank" to go on'
    )


def _classes(model: Model, scores: Floats, labels: list[Label]) -> dict[str, NDArray[Any]]:
    """Return the predicted class of each row, with the classes' probabilities or scores."""
    # An absorbed level whose outcome never varied has an infinite score.
    is_known = ~np.isnan(scores) if model.spec.effects else np.isfinite(scores)
    known = np.asarray(is_known.all(axis=1))
    scores = np.where(known[:, None], scores, 0.0)
    ranking = np.hstack([-scores, scores]) if scores.shape[1] == 1 else scores
    classes = np.array(labels, object if isinstance(labels[0], str) else None)
    chosen = classes[ranking[:, : len(labels)].argmax(axis=1)]
    if not known.all():
        chosen = chosen.astype(object)
        chosen[~known] = None
    results = {"predictions": chosen, "classes": classes}
    if (probabilities := model.spec.family.probabilities(scores)) is not None:
        results["probabilities"] = np.where(known[:, None], probabilities[:, : len(labels)], np.nan)
    else:
        results["scores"] = np.where(known[:, None], ranking[:, : len(labels)], np.nan)
    return results


def as_columns(model: Model, results: dict[str, NDArray[Any]]) -> dict[str, NDArray[Any]]:
    """`predict`'s results as the columns of a table."""
    columns: dict[str, NDArray[Any]] = {}
    for key, values in results.items():
        name = {"predictions": "prediction", "probabilities": "probability", "scores": "score"}.get(
            key, key
        )
        if values.ndim == 2:
            classes = model.schema.classes if model.schema and "classes" in results else None
            labels = (f"{name}[{label}]" for label in classes or model.target_names())
            columns.update(zip(labels, values.T, strict=True))
        elif key != "classes":
            columns[name] = values
    return columns
