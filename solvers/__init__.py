"""Numerics on arrays: no I/O, no dask."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from rowfit.solvers.multipass.inversion import invert

__all__ = ["invert"]


def __getattr__(name: str) -> Any:
    if name != "invert":
        raise AttributeError(f"module 'rowfit.solvers' has no attribute {name!r}")
    return import_module(
        "rowfit.solvers.multipass.inversion"
    ).invert  # on first use: it imports numba
