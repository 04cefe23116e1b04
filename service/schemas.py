"""The shapes of requests and answers, for the OpenAPI document."""

from __future__ import annotations

from typing import Any, Literal

from pydantic import BaseModel, ConfigDict, Field

from rowfit.engine.jobs import State
from rowfit.engine.spec import ModelSpec

Number = float | None
Label = int | float | str
PerTarget = list[Number] | list[list[Number]]


class Shape(BaseModel):
    model_config = ConfigDict(extra="forbid")


class Problem(Shape):
    """An error (RFC 9457). `type` names the kind; `detail` says what is wrong and what to do."""

    type: str = Field(examples=["urn:rowfit:DataError"])
    title: str
    status: int
    detail: str = Field(examples=['A, row 2, column 1: "NaN" is not a number'])


class CsrMatrix(Shape):
    data: list[float]
    indices: list[int]
    indptr: list[int]
    shape: tuple[int, int]


class MatrixRows(Shape):
    A: list[list[Number]] | CsrMatrix
    b: PerTarget | list[str] | None = Field(
        default=None, description="Needed to learn; ignored to predict."
    )
    weights: list[Number] | None = None


class RecordRows(Shape):
    records: list[dict[str, float | str | bool | None]]


class Receipt(Shape):
    accepted: int = Field(description="Rows of this request that were learned.", examples=[3])
    dropped: int = Field(description="Rows of this request dropped for a gap.", examples=[0])
    rows: int = Field(description="Rows in the model.", examples=[1200])
    covariance_trace: Number = Field(examples=[0.0017])
    converged: bool = Field(description="The producer may stop. Later rows are still learned.")


class Estimate(Shape):
    rows: int = Field(examples=[327346])
    rows_dropped: int
    dropped_by_column: dict[str, int]
    names: list[str] = Field(examples=[["intercept", "area"]])
    targets: list[str] = Field(description="A name for each column of the coefficients.")
    classes: list[Label] | None
    coefficients: PerTarget = Field(examples=[[1.2, 0.3]])
    standard_errors: PerTarget = Field(examples=[[0.01, 0.002]])
    covariance_trace: Number = Field(description="tr(M), which the stop rules read.")
    expected_squared_error: Number = Field(description="The expected ‖x − x_true‖².")
    noise_variance: Number | list[Number]
    ridge: float
    margin: Number = Field(description="For the hinge loss; negative if a row is misplaced.")
    rank: int | None
    aliased: list[str]
    converged: bool
    stop_reason: str | None
    rows_to_stop: int | None = Field(description="About how many more rows a stop rule needs.")
    warnings: list[str]


class Covariance(Shape):
    names: list[str]
    matrix: list[list[Number]] | list[list[list[Number]]] | None


class Point(Shape):
    rows: int
    rows_read: int = Field(description="`rows`, plus the rows of later epochs.")
    covariance_trace: Number
    expected_squared_error: Number
    loss: Number = Field(description="The batch's mean loss before it was learned.")
    step_norm: Number


class History(Shape):
    history: list[Point]


class Predictions(Shape):
    predictions: PerTarget | list[Label | None] = Field(examples=[[4.1, 5.3]])
    classes: list[Label] | None = None
    probabilities: list[list[Number]] | None = Field(default=None, description="rows × classes.")
    scores: list[list[Number]] | None = Field(default=None, description="In place of those.")
    lower: PerTarget | None = Field(default=None, description="For a new row of weight 1.")
    upper: PerTarget | None = None
    mean_lower: PerTarget | None = Field(default=None, description="For the mean of such rows.")
    mean_upper: PerTarget | None = None


class Summary(Estimate):
    level: float
    covariance: str
    distribution: str | None = Field(description='"t" or "normal"; null if tests are not exact.')
    degrees_of_freedom: Number
    clusters: int | None
    t: PerTarget
    p: PerTarget
    lower: PerTarget
    upper: PerTarget
    r_squared: Number | list[Number] = Field(description="McFadden's for classification.")
    adjusted_r_squared: Number | list[Number]
    f: Number | list[Number]
    f_p: Number | list[Number]
    log_likelihood: Number | list[Number]
    aic: Number | list[Number]
    bic: Number | list[Number]
    condition_number: Number


class PreviewColumn(Shape):
    name: str
    kind: Literal["number", "text", "unusable"]
    levels: int | None = Field(description="How many different values it has.")
    problem: str | None


class Preview(Shape):
    rows: int = Field(description="How many rows were looked at.")
    lines_above: int | None = Field(description="The lines of a text file before its first row.")
    columns: list[PreviewColumn]


class ModelInfo(Shape):
    name: str
    spec: ModelSpec | None
    rows: int | None
    covariance_trace: Number
    converged: bool
    error: str | None = Field(description="Set if the model's stored state is damaged.")


class ModelList(Shape):
    models: list[ModelInfo]
    next: str | None = Field(description="Pass this as `after` for the next page.")


class JobRequest(Shape):
    source: str = Field(max_length=4096, description="A path or URL below a --source-root.")
    a: str | None = Field(default=None, max_length=4096, description='Default: "A".')
    b: str | None = Field(
        default=None, max_length=4096, description='Default: "b". May be a store of its own.'
    )


class Job(Shape):
    id: str
    model: str
    source: str
    state: State
    rows_read: int = Field(description="In this epoch. They are in the model, or were dropped.")
    rows_total: int | None = Field(description="Null while a text file is still being read.")
    epoch: int
    error: str | None
    waiting: str | None = Field(description="Why the job cannot go on just now.")
    created: float = Field(description="Seconds since 1970.")


class JobList(Shape):
    jobs: list[Job]
    next: str | None = Field(description="Pass this as `after` for the next page.")


class Status(Shape):
    status: str


REQUESTS = (ModelSpec, JobRequest, MatrixRows, RecordRows)


def reference(shape: type[BaseModel]) -> dict[str, str]:
    return {"$ref": f"#/components/schemas/{shape.__name__}"}


def json_body(schema: dict[str, Any], **examples: Any) -> dict[str, Any]:
    named = {name: {"value": value} for name, value in examples.items()}
    return {"application/json": {"schema": schema, "examples": named}}


def binary_body(*media_types: str) -> dict[str, Any]:
    return {kind: {"schema": {"type": "string", "format": "binary"}} for kind in media_types}


def takes(content: dict[str, Any]) -> dict[str, Any]:
    """Describe a body that the route reads by itself."""
    return {"requestBody": {"required": True, "content": content}}
