"""Every solver. The spec, HTTP, the command line and the conformance suite all read this list."""

from typing import TypeAlias, get_args

from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.protocol import Solver
from rowfit.solvers.sqn import QuasiNewton

AnySolver: TypeAlias = KalmanSGD | QuasiNewton

SOLVERS: dict[str, type[Solver]] = {
    solver.model_fields["name"].default: solver for solver in get_args(AnySolver)
}
