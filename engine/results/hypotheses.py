"""Wald tests under the model's own covariance, by statsmodels' conventions."""

from __future__ import annotations

from collections.abc import Callable
from typing import Annotated, Literal, NotRequired

import numpy as np
import scipy
from pydantic import Field, with_config
from typing_extensions import TypedDict

from rowfit.core.batch import Floats, per_target
from rowfit.core.errors import ConflictError, SpecError
from rowfit.engine.design.dropping import variables_of
from rowfit.engine.learning.model import Model
from rowfit.engine.results.restrictions import restrictions
from rowfit.engine.results.shapes import RESULT, JsonMeasure, Number, plain
from rowfit.solvers.covariance.jackknifed import confined_terms
from rowfit.solvers.solution import Covariance, Solution, per_target_roots
from rowfit.storage.cells.messages import listed

_CLUSTERS_AN_EQUATION = 10


@with_config(RESULT)
class Test(TypedDict):
    """With several targets, `statistic` and `p` have a value for each."""

    statistic: JsonMeasure
    df: Annotated[int, Field(description="How many independent equations were tested.")]
    p: JsonMeasure
    distribution: Annotated[Literal["F", "chi2"], Field(description="F where the summary uses t.")]
    df_denominator: Number
    warning: NotRequired[str]


@with_config(RESULT)
class ColumnTest(Test):
    column: str


def test(model: Model, hypothesis: str) -> Test:
    solution, names = _with_errors(model), model.names()
    if not isinstance(hypothesis, str):
        raise SpecError("a hypothesis is one text, with commas between its equations")
    R, r = restrictions(hypothesis, names)
    if unknown := [names[j] for j in (*solution.aliased, *solution.no_error) if R[:, j].any()]:
        raise ConflictError(f"there is no standard error for {listed(unknown)}")
    # Equations that follow from the others are left out.
    sizes = np.abs(R).max(axis=1, keepdims=True, initial=0.0)
    R, r = R / np.where(sizes > 0, sizes, 1), r / np.where(sizes[:, 0] > 0, sizes[:, 0], 1)
    _, T, order = scipy.linalg.qr(R.T, mode="economic", pivoting=True)
    kept = order[: np.count_nonzero(np.abs(np.diag(T)) > 1e-12)]
    if not len(kept) or not np.allclose(R @ np.linalg.lstsq(R[kept], r[kept])[0], r, 1e-9, 1e-12):
        raise SpecError("the hypothesis names no term, or contradicts itself")
    return _tested(model, lambda _: R[kept], r[kept])


def anova(model: Model) -> list[ColumnTest]:
    """Type II: each column is tested beside all others but its own interactions."""
    solution, columns = _with_errors(model), _columns(model)
    untested = {*solution.aliased, *solution.no_error}
    assert solution.covariance is not None
    matrices, eye = solution.covariance.matrices(), np.eye(len(solution.x))
    rows: list[ColumnTest] = []
    for factors, terms in columns.items():
        above = [j for other, own in columns.items() if {*factors} < {*other} for j in own]
        mine, above = ([j for j in some if j not in untested] for some in (terms, above))

        def equations(target: int, mine: list[int] = mine, above: list[int] = above) -> Floats:
            """Of the estimate that the terms would have without those above them."""
            M = matrices[target]
            scale = np.sqrt(np.diag(M)[above])
            inverse = np.linalg.pinv(M[above][:, above] / np.outer(scale, scale), hermitian=True)
            R: Floats = eye[mine] - (M[mine][:, above] / scale) @ inverse / scale @ eye[above]
            return R

        tested = _tested(model, equations, np.zeros(len(mine)))
        if untested and "warning" not in tested:
            tested["warning"] = (
                f"The tests leave out {listed([model.names()[j] for j in sorted(untested)])}, "
                "for want of an error. A column that explains an aliased term may add nothing."
            )
        rows.append({"column": ":".join(factors), **tested})
    return rows


def _columns(model: Model) -> dict[tuple[str, ...], list[int]]:
    """Return the terms of each product of variables."""
    design, names = model.design, model.names()
    assert design is not None
    first = int(model.spec.intercept)
    last = first + (design.mapped if design.schema.features else design.columns)
    found: dict[tuple[str, ...], list[int]] = {(names[j],): [j] for j in range(first, last)}
    for product in design.products:
        factors = product.columns
        if design.formula is not None:
            factors = tuple(own.name for own in variables_of(design.formula, product.columns))
        first, last = last, last + product.size(design.levels)
        if last <= len(names):  # else it is an instrument
            found.setdefault(factors, []).extend(range(first, last))
    return found


def _with_errors(model: Model) -> Solution:
    if model.spec.is_penalised_afterwards:
        raise ConflictError("this penalty leaves no standard errors; test the model without it")
    if (solution := model.solution).inference is None or solution.covariance is None:
        raise ConflictError(
            "tests need exact standard errors, which this model lacks: it has too few rows, or a "
            "penalty, a prior or forgetting, or it is approximate"
        )
    return solution


def _tested(model: Model, equations: Callable[[int], Floats], r: Floats) -> Test:
    solution = model.solution
    assert solution.covariance is not None
    df, found = len(r), np.full(solution.x.shape[1], np.nan)
    confined = list(confined_terms(solution)) if model.spec.covariance == "segments" else []
    doubted = False
    for target, x in enumerate(solution.x.T if df else ()):
        R = equations(target)
        doubted |= bool(R[:, confined].any())
        errors = np.sqrt(np.abs(solution.covariance.of_products(R)[:, target]))
        if errors.all():
            scaled, values = R / errors[:, None], (R @ x - r) / errors
            found[target] = wald(solution.covariance, scaled, values, df, target)
    below = solution.test_freedom or solution.degrees_of_freedom
    if exact := solution.inference == "t":
        found, below = as_f(model, found, df, below)
        p = scipy.special.fdtrc(df, below, found)
    else:
        p = scipy.special.chdtrc(df, found)
    tested: Test = {
        "statistic": plain(per_target(found)),
        "df": df,
        "p": plain(per_target(p)),
        "distribution": "F" if exact else "chi2",
        "df_denominator": float(below) if exact and below > 0 else None,
    }
    if df and np.isnan(found).any():
        tested["warning"] = f"The errors rest on too few clusters or segments to test {df} terms."
    elif doubted:
        tested["warning"] = (
            "Some of these terms rest on too few segments, so the test may find effects far too "
            "often. Cluster by a shorter run of rows."
        )
    elif solution.clusters and df > 1 and df * _CLUSTERS_AN_EQUATION > solution.clusters:
        tested["warning"] = (
            f"A test of {df} equations on {solution.clusters} clusters finds effects far too "
            "often. Test fewer at once."
        )
    return tested


def as_f(model: Model, statistic: Floats, df: int, below: float) -> tuple[Floats, float]:
    """Return F and its denominator's degrees of freedom, for a Wald statistic.

    A covariance from a few segments is itself so unsure that the statistic is Hotelling's T².
    """
    if model.spec.covariance != "segments":
        return statistic / max(df, 1), below
    left = below + 1 - df
    return statistic * (left / below / max(df, 1) if left > 0 else np.nan), left


def wald(covariance: Covariance, R: Floats, values: Floats, rank: int, target: int) -> float:
    """Return valuesᵀ(RMRᵀ)⁺values, or NaN if RMRᵀ has less than that rank, as with few clusters."""

    def spread(root: Floats) -> Floats:
        own = per_target_roots(root)
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray(R @ own[target % len(own)] * np.sqrt(covariance.scale[target]))

    if not np.isfinite(half := spread(covariance.root)).all():
        return np.nan
    U, singular, _ = np.linalg.svd(half, full_matrices=False)
    if len(singular) < rank or singular[rank - 1] <= 1e-10 * singular[0]:
        return np.nan
    whitening, rest = U[:, :rank].T / singular[:rank, None], np.eye(rank)
    if covariance.minus is not None:
        rest -= (less := whitening @ spread(covariance.minus)) @ less.T
    if np.linalg.eigvalsh(rest)[0] <= 0:
        return np.nan
    whitened = whitening @ values
    return float(whitened @ np.linalg.solve(rest, whitened))
