"""The regression table: tests, intervals and measures of fit, by statsmodels' conventions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Annotated, Any

import numpy as np
import scipy
from pydantic import Field, with_config

from rowfit.core.batch import Floats, per_target
from rowfit.core.errors import SpecError
from rowfit.engine.learning.model import Model
from rowfit.engine.results.display import TextTable, number
from rowfit.engine.results.estimate import Estimate, estimate_of
from rowfit.engine.results.hypotheses import as_f, wald
from rowfit.engine.results.shapes import RESULT, Measure, Number, PerTarget, in_json, plain
from rowfit.solvers.covariance.sequential import sequential_p, sequential_radius
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.linalg.least_squares import design_root, plain_fit, solve
from rowfit.solvers.problem import Problem
from rowfit.solvers.solution import Solution


@with_config(RESULT)
@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Summary(Estimate):
    """The estimate with its regression table.

    Tests and intervals are given only where they are exact: not under a penalty, a prior or
    forgetting, and not for a one-pass classification.
    """

    level: float
    covariance: str
    distribution: Annotated[str | None, Field(description='"t" or "normal"; null if not exact.')]
    degrees_of_freedom: Annotated[float, in_json(Number)]
    clusters: int | None
    t: PerTarget
    p: PerTarget
    lower: PerTarget
    upper: PerTarget
    r_squared: Annotated[Measure, Field(description="McFadden's for classification.")] = None
    adjusted_r_squared: Measure = None
    f: Measure = None
    f_p: Measure = None
    log_likelihood: Measure = None
    aic: Measure = None
    bic: Measure = None
    condition_number: Number = None
    within_r_squared: Annotated[
        Measure, Field(description="Of what the absorbed effects leave unexplained.")
    ] = None
    sequential: Annotated[
        bool, Field(description="Whether p, lower and upper hold however often one looks.")
    ] = False

    def _frame_columns(self) -> dict[str, Floats]:
        tests = {"t": self.t, "p": self.p, "lower": self.lower, "upper": self.upper}
        return super()._frame_columns() | tests

    def _table(self) -> TextTable:
        table = super()._table()
        if self.distribution is None:
            return table
        tail, statistic = 50 * (1 - self.level), "t" if self.distribution == "t" else "z"
        table.header.extend([statistic, "p", f"{tail:g}%", f"{100 - tail:g}%"])
        tests = (values.T.ravel() for values in (self.t, self.p, self.lower, self.upper))
        for row, t, p, *ends in zip(table.rows, *tests, strict=True):
            row += [number(t, 4), "<1e-300" if p < 1e-300 else number(p, 2)]
            row += [number(end, 5) for end in ends]
        return table

    def _facts(self) -> Iterator[str]:
        yield from super()._facts()
        measures = {"R²": self.r_squared, "adjusted R²": self.adjusted_r_squared, "F": self.f}
        measures |= {"within R²": self.within_r_squared}
        measures |= {"AIC": self.aic, "BIC": self.bic, "condition number": self.condition_number}
        if shown := [
            f"{name}: {number(v)}" for name, v in measures.items() if isinstance(v, float)
        ]:
            yield "   ".join(shown)
        if self.sequential:
            yield "p and the intervals are sequential: they hold however often one looks"


def quantile(solution: Solution, level: float) -> float:
    """Half an interval's width, in standard errors."""
    if not 0 < level < 1:
        raise SpecError("the level must be between 0 and 1, such as 0.95")
    if solution.inference == "normal":
        return float(-scipy.special.ndtri((1 - level) / 2))
    return float(
        -scipy.special.stdtrit(
            solution.test_freedom or solution.degrees_of_freedom, (1 - level) / 2
        )
    )


def summary_of(model: Model, level: float = 0.95, sequential: bool = False) -> Summary:
    estimate, solution = estimate_of(model), model.solution
    x, errors = estimate.coefficients, estimate.standard_errors
    if solution.inference is None:
        errors = np.full(x.shape, np.nan)
    with np.errstate(all="ignore"):
        t, half = x / errors, quantile(solution, level) * errors
        exact_t, freedom = (
            solution.inference == "t",
            solution.test_freedom or solution.degrees_of_freedom,
        )
        p = 2 * (
            scipy.special.stdtr(freedom, -np.abs(t)) if exact_t else scipy.special.ndtr(-np.abs(t))
        )
        if sequential and solution.inference is not None:
            # Errors that rest on a few clusters or segments are as unsure as their number says.
            own = freedom if solution.clusters is None else solution.clusters - 1.0
            rows = (own, model.rows, model.spec.planned_rows)
            p, half = sequential_p(t, *rows), sequential_radius(level, *rows) * errors
        if solution.factor is not None:
            measures = _least_squares(model, solution.factor, model.method.problem)
        else:
            measures = {**_likelihood(model), **solution.measures}
        lower, upper = x - half, x + half
    shown: dict[str, Any] = {}
    for name, values in measures.items():
        one = per_target(np.atleast_1d(values))
        shown[name] = one if one.ndim else plain(float(one))
    return Summary(
        **vars(estimate),
        level=level,
        covariance=model.spec.covariance,
        distribution=solution.inference,
        degrees_of_freedom=float(freedom),
        clusters=solution.clusters,
        t=t,
        p=np.asarray(p, np.float64),
        lower=lower,
        upper=upper,
        sequential=sequential,
        **shown,
    )


def _criteria(log_likelihood: Any, parameters: float, rows: int) -> dict[str, Any]:
    return {
        "log_likelihood": log_likelihood,
        "aic": 2 * parameters - 2 * log_likelihood,
        "bic": np.log(rows) * parameters - 2 * log_likelihood,
    }


def _likelihood(model: Model) -> dict[str, Any]:
    solution = model.solution
    if solution.loss is None or solution.null_loss is None:
        return {}
    parameters = model.rows - solution.degrees_of_freedom
    criteria = _criteria(-solution.loss, parameters, model.rows)
    fit = {"log_likelihood": -solution.loss}
    if not model.method.problem.has_offset:  # with one, the null model would take passes of its own
        fit["r_squared"] = 1 - solution.loss / solution.null_loss
    return fit if model.spec.ridge else criteria | fit


def _least_squares(model: Model, factor: Factor, problem: Problem) -> dict[str, Any]:
    solution, rows, n = model.solution, model.rows, problem.terms
    fit, T = plain_fit(factor, problem), design_root(factor, problem)
    measures: dict[str, Any] = {}
    if not fit.aliased and np.isfinite(fit.root).all():
        # The smallest singular value is taken from the inverse, where it has all its digits.
        measures["condition_number"] = np.linalg.norm(T[:n, :n], 2) * np.linalg.norm(fit.root, 2)
    constant = problem.intercept or _spans_a_constant(factor, problem, fit.rank)
    total = ((factor.R[:, problem.features :] if constant else T[:, n:]) ** 2).sum(axis=0)
    rss = fit.rss if solution.inference else factor.squared_error(solution.x, problem.intercept)
    measures["r_squared"] = 1 - rss / total
    if solution.inference is None:
        return measures
    freedom, tested = solution.degrees_of_freedom, fit.rank - constant
    measures["adjusted_r_squared"] = 1 - rss / total * (rows - constant) / freedom
    likelihood = (factor.log_weight - rows * (np.log(2 * np.pi * rss / rows) + 1)) / 2
    measures |= _criteria(likelihood, fit.rank, rows)
    if tested:
        f = (total - rss) / tested / (rss / freedom)
        below = (
            solution.test_freedom or freedom if solution.clusters is None else solution.clusters - 1
        )
        if model.spec.covariance != "classical":
            walds = [_wald(solution, factor, problem, tested, t) for t in range(problem.targets)]
            f, below = as_f(model, np.array(walds), tested, below)
        measures |= {"f": f, "f_p": scipy.special.fdtrc(tested, below, f)}
    return measures


def _spans_a_constant(factor: Factor, problem: Problem, rank: int) -> bool:
    """Whether an intercept would be aliased, as with a column of ones or a full set of levels."""
    return solve(factor, Problem(problem.features, problem.targets, True)).rank == rank


def _wald(solution: Solution, factor: Factor, problem: Problem, tested: int, target: int) -> float:
    """The Wald statistic of the hypothesis that the fitted values are constant, or else zero."""
    assert solution.covariance is not None
    R = design_root(factor, problem)[:, : problem.terms]
    if tested < (solution.rank or 0):
        R = np.pad(factor.R[:, : problem.features], ((0, 0), (int(problem.intercept), 0)))
    if solution.no_error:
        return np.nan
    return wald(solution.covariance, R, R @ solution.x[:, target], tested, target)
