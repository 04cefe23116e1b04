"""The solvers: numerical code on arrays, with no I/O and no dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rowfit.solvers.multipass.inversion import invert

__all__ = ["invert"]


def __getattr__(name: str) -> Any:
    if name != "invert":
        raise AttributeError(f"module 'rowfit.solvers' has no attribute {name!r}")
    # Imported on first use, because it imports numba.
    return import_module("rowfit.solvers.multipass.inversion").invert
