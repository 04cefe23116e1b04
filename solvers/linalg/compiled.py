"""The numba decorator for loops that cannot be vectorised."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

Loop = TypeVar("Loop", bound=Callable[..., Any])

_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(loop: Loop, *signature: Any) -> Loop:
    """Compile `loop` on first call. Sums may be reordered, but infinity and NaN work as usual."""
    try:
        return cast(Loop, numba.njit(*signature, cache=True, **_OPTIONS)(loop))
    except RuntimeError:  # nowhere to write the cache, as in a read-only container
        return cast(Loop, numba.njit(*signature, **_OPTIONS)(loop))


def compiled_now(*argument_types: Any) -> Callable[[Loop], Loop]:
    """As `compiled`, but at once, and for these numba types only."""
    return lambda loop: compiled(loop, [argument_types])


def given(element: Any, dimensions: int) -> Any:
    """Return the numba type of an array that a loop only reads, in any layout."""
    return numba.types.Array(element, dimensions, "A", readonly=True)
