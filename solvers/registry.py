"""Every solver. The spec, HTTP, the command line and the conformance suite all read this list."""

from typing import TypeAlias, get_args

from rowfit.solvers.bfgs import BFGS
from rowfit.solvers.coordinate import CoordinateDescent
from rowfit.solvers.homotopy import Homotopy
from rowfit.solvers.kaczmarz import Kaczmarz
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.newton import StochasticNewton
from rowfit.solvers.protocol import Solver
from rowfit.solvers.scb import SignClassifier
from rowfit.solvers.sgd import GradientDescent
from rowfit.solvers.slbfgs import StochasticLBFGS
from rowfit.solvers.sqn import QuasiNewton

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
