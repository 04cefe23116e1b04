"""The BLAS and LAPACK routines that numpy lacks, called without the GIL.

scipy's Python wrappers hold the GIL for the length of a call, which would serialise dask's
threads and stall the server's event loop. Its Cython table exports the same routines as C
pointers, and ctypes releases the GIL around those.

Triangular matrices here are upper, float64 and in Fortran order.
"""

from __future__ import annotations

import ctypes
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import cython_blas, cython_lapack
from threadpoolctl import ThreadpoolController

from rowfit.core.batch import Floats

_LARGE_TRIANGLE = 100

_capsule_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
    ("PyCapsule_GetName", ctypes.pythonapi)
)
_capsule_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)


def _bind(module: Any, name: str) -> Callable[..., None]:
    capsule = module.__pyx_capi__[name]
    signature = _capsule_name(capsule)
    integer = ctypes.c_int64 if b"int64" in signature else ctypes.c_int
    prototype = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * (signature.count(b",") + 1))
    routine = prototype(_capsule_pointer(capsule, signature))

    def pointer(value: bytes | float | Floats) -> object:
        if isinstance(value, np.ndarray):
            return value.ctypes.data
        if isinstance(value, bytes):
            return value
        return ctypes.byref(integer(value) if isinstance(value, int) else ctypes.c_double(value))

    def call(*arguments: bytes | float | Floats) -> None:
        routine(*map(pointer, arguments))

    return call


_dtrsm, _dtrmm = (_bind(cython_blas, name) for name in ("dtrsm", "dtrmm"))
_dtpqrt, _dtrtri, _dpotrf = (_bind(cython_lapack, name) for name in ("dtpqrt", "dtrtri", "dpotrf"))


def _fortran_copy(matrix: Floats) -> Floats:
    return np.array(matrix, dtype=np.float64, order="F")


def whiten(X: Floats, R: Floats) -> None:
    """X ← XR⁻¹ in place, by a solve, which is backward stable. X is C-contiguous."""
    m, p = X.shape
    _dtrsm(b"L", b"U", b"T", b"N", p, m, 1.0, R, p, X, p)


def times_upper(X: Floats, R: Floats) -> None:
    """X ← XR in place. X is C-contiguous."""
    m, p = X.shape
    _dtrmm(b"L", b"U", b"T", b"N", p, m, 1.0, R, p, X, p)


def times_row_major(X: Floats, U: Floats, transposed: bool = False) -> Floats:
    """XU or XUᵀ, for an upper triangle U that is C-contiguous."""
    (m, p), product = X.shape, np.array(X, dtype=np.float64, order="C")
    _dtrmm(b"L", b"L", b"T" if transposed else b"N", b"N", p, m, 1.0, U, p, product, p)
    return product


def solve_upper(R: Floats, B: Floats) -> Floats:
    """R⁻¹B."""
    n, k = B.shape
    X = _fortran_copy(B)
    if n:
        _dtrsm(b"L", b"U", b"N", b"N", n, k, 1.0, _fortran_copy(R), n, X, n)
    return X


def qr_append(R: Floats, rows: Floats, triangular: int = 0) -> Floats:
    """The R of [R; rows], by Householder. The last `triangular` rows are upper trapezoidal."""
    m, p = rows.shape
    result = _fortran_copy(R)
    if m:
        block = min(p, 8 if p < 256 or m < 16 else 32)
        T, work, info = np.empty(block * p), np.empty(block * p), np.zeros(1)
        _dtpqrt(m, p, triangular, block, result, p, _fortran_copy(rows), m, T, block, work, info)
    return result


def triangle(rows: Floats) -> Floats:
    """The square R of `rows`."""
    if (width := rows.shape[1]) <= len(rows) and _is_large_triangle(rows[-width:]):
        return qr_append(rows[-width:], rows[:-width])
    return qr_append(np.zeros((rows.shape[1],) * 2), rows)


def product(left: Floats, right: Floats) -> Floats:
    """left @ right, in half the operations if `left` is a large upper triangle."""
    if not _is_large_triangle(left) or not right.size:
        return left @ right
    (n, k), result = right.shape, np.array(right, dtype=np.float64, order="C")
    if left.flags.f_contiguous:  # to BLAS, the result is its own transpose
        _dtrmm(b"R", b"U", b"T", b"N", k, n, 1.0, left, n, result, k)
    else:
        _dtrmm(b"R", b"L", b"N", b"N", k, n, 1.0, np.ascontiguousarray(left), n, result, k)
    return result


def _is_large_triangle(matrix: Floats) -> bool:
    """Whether it is an upper triangle with enough columns to repay the test."""
    n = len(matrix)
    if n < _LARGE_TRIANGLE or matrix.shape != (n, n) or matrix[-1, 0] or matrix[1, 0]:
        return False
    return not (matrix != 0)[np.tri(n, k=-1, dtype=np.bool_)].any()


def _factorise(routine: Callable[..., None], flags: list[bytes], matrix: Floats) -> Floats | None:
    result, info = _fortran_copy(matrix), np.zeros(1, np.int64)
    if n := len(matrix):
        routine(*flags, n, result, n, info)
    return None if info[0] else result


def invert_upper(R: Floats) -> Floats | None:
    """R⁻¹, or None if a pivot is zero."""
    return _factorise(_dtrtri, [b"U", b"N"], R)


def cholesky(G: Floats) -> Floats | None:
    """The R with RᵀR = G, given G's upper triangle and zeros below; None if there is none."""
    return _factorise(_dpotrf, [b"U"], G)


def column_norms(matrix: Floats) -> Floats:
    """Euclidean norms, also where the squares would overflow or underflow."""
    norms: Floats = np.sqrt(np.einsum("ij,ij->j", matrix, matrix))
    extreme = ~((norms > 1e-140) & (norms < 1e140))
    if extreme.any():
        norms[extreme] = np.hypot.reduce(matrix[:, extreme], axis=0, initial=0.0)
    return norms


@cache
def _controller() -> Any:
    return ThreadpoolController()


_pin_lock = threading.Lock()
_pins: list[Any] = []


@contextmanager
def single_thread() -> Iterator[None]:
    """Keep BLAS to one thread per call while any caller is inside.

    rowfit's parallelism is across tasks. BLAS threads beneath it only fight for the cores.
    """
    with _pin_lock:
        _pins.append(None if _pins else _controller().limit(limits=1, user_api="blas"))
    try:
        yield
    finally:
        with _pin_lock:
            if (limiter := _pins.pop()) is not None:
                limiter.restore_original_limits()
