"""Every solver. The spec, HTTP, the command line and the conformance suite all read this list."""

from typing import Any, TypeAlias, get_args

from rowfit.core.errors import SpecError
from rowfit.solvers.classifiers.homotopy import Homotopy
from rowfit.solvers.classifiers.scb import SignClassifier
from rowfit.solvers.covariance.registry import COVARIANCES
from rowfit.solvers.families import Smooth
from rowfit.solvers.instruments import TwoStage
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.multipass.bfgs import BFGS
from rowfit.solvers.multipass.coordinate import CoordinateDescent
from rowfit.solvers.multipass.kaczmarz import Kaczmarz
from rowfit.solvers.problem import Problem
from rowfit.solvers.protocol import Method, Solver
from rowfit.solvers.sqn import QuasiNewton
from rowfit.solvers.stochastic.newton import StochasticNewton
from rowfit.solvers.stochastic.sgd import GradientDescent
from rowfit.solvers.stochastic.slbfgs import StochasticLBFGS

AnySolver: TypeAlias = (
    KalmanSGD
    | QuasiNewton
    | StochasticLBFGS
    | GradientDescent
    | StochasticNewton
    | Kaczmarz
    | CoordinateDescent
    | BFGS
    | Homotopy
    | SignClassifier
)

SOLVERS: dict[str, type[Solver]] = {
    solver.model_fields["name"].default: solver for solver in get_args(AnySolver)
}


def method_for(solver: Solver, problem: Problem, covariance: str) -> Method[Any]:
    """Return the solver's method, with the named covariance around it."""
    kind, fading = COVARIANCES[covariance], problem.forgetting < 1
    if fading and not (solver.is_exact and problem.family.is_least_squares):
        raise SpecError("forgetting needs the squared loss and the default settings of ksgd or sqn")
    if problem.effects or problem.is_two_stage:
        _check_structure(solver, problem, covariance)
    if problem.effects:
        from rowfit.solvers.effects.registry import absorbing_method

        return absorbing_method(problem, robust=kind.around is not None)
    method = TwoStage(problem) if problem.is_two_stage else solver.method(problem)
    log_link = isinstance(problem.family, Smooth) and problem.family.has_log_link
    if (log_link or problem.has_offset) and not method.traits.takes_any_link:
        what = f"the {problem.family.name} loss{' with an offset' if problem.has_offset else ''}"
        raise SpecError(f"{solver.name} does not fit {what}; use ksgd")
    if kind.needs_segments and not method.traits.has_segments:
        raise SpecError(
            f'covariance "{covariance}" needs the squared loss, no forgetting, and the default '
            "settings of ksgd or sqn, since only those keep segments"
        )
    if kind.around is not None and not solver.is_exact:
        raise SpecError(
            f'covariance "{covariance}" needs the default settings of ksgd or sqn: the estimates '
            "of other solvers do not minimise the loss, so they have no sandwich"
        )
    return method if kind.around is None else kind.around(method)


def _check_structure(solver: Solver, problem: Problem, covariance: str) -> None:
    """Refuse what has no meaning with absorbed effects or with instruments."""
    what = "absorbed effects" if problem.effects else "instruments"
    if not solver.is_exact or problem.forgetting < 1 or problem.tolerance is not None:
        raise SpecError(
            f"{what} are solved exactly, so they need the default settings of ksgd or sqn, no "
            "forgetting and no stop.tolerance"
        )
    if COVARIANCES[covariance].needs_segments:
        raise SpecError(f'a model with {what} keeps no segments; use "hc1" or "cluster"')
    if problem.is_two_stage and (problem.ridge or not problem.family.is_least_squares):
        raise SpecError(
            "instruments are for two-stage least squares: the squared loss, and no ridge"
        )
