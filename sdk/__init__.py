"""Streaming and out-of-core regression: the batch answer in one pass, with an error bar."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rowfit import _pickles  # noqa: F401 (old pickles import modules that it provides)
from rowfit.core.errors import (
    BusyError,
    ConflictError,
    DataError,
    DivergedError,
    ForbiddenError,
    LimitError,
    NotFoundError,
    OutcomeUnknownError,
    RowfitError,
    ServerError,
    SourceError,
    SpecError,
    StorageError,
)

if TYPE_CHECKING:
    from rowfit._client import Client
    from rowfit._complete import complete
    from rowfit._model import Model, fit, load
    from rowfit.engine.results.estimate import Estimate
    from rowfit.engine.results.summary import Summary

# Loaded on first use, so that importing rowfit does not import scipy or dask.
_LAZY = {
    "Client": "rowfit._client",
    "Estimate": "rowfit.engine.results.estimate",
    "Model": "rowfit._model",
    "Summary": "rowfit.engine.results.summary",
    "complete": "rowfit._complete",
    "fit": "rowfit._model",
    "load": "rowfit._model",
}

__all__ = [
    "BusyError",
    "Client",
    "ConflictError",
    "DataError",
    "DivergedError",
    "Estimate",
    "ForbiddenError",
    "LimitError",
    "Model",
    "NotFoundError",
    "OutcomeUnknownError",
    "RowfitError",
    "ServerError",
    "SourceError",
    "SpecError",
    "StorageError",
    "Summary",
    "complete",
    "fit",
    "load",
]


def __getattr__(name: str) -> Any:
    if name == "__version__":
        return import_module("importlib.metadata").version("rowfit")
    if name == "solvers":
        return import_module("rowfit.solvers")
    if name not in _LAZY:
        raise AttributeError(f"module 'rowfit' has no attribute {name!r}")
    return getattr(import_module(_LAZY[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
