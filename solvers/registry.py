"""Every solver. The spec, HTTP, the command line and the conformance suite all read this list."""

from typing import Any, TypeAlias, get_args

from rowfit.core.errors import SpecError
from rowfit.solvers.classifiers.homotopy import Homotopy
from rowfit.solvers.classifiers.scb import SignClassifier
from rowfit.solvers.covariance.registry import COVARIANCES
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
    method = solver.method(problem)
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
