"""The row-by-row Kalman recursion, compiled."""

from __future__ import annotations

import math

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.linalg.compiled import compiled

_BLOCK_ROWS = 24


@compiled
def _dot(u: Floats, v: Floats) -> float:
    total = 0.0
    for j in range(len(u)):
        total += u[j] * v[j]
    return total


@compiled
def _subtract(u: Floats, multiple: float, v: Floats) -> None:
    for j in range(len(u)):
        u[j] -= multiple * v[j]


@compiled
def adaptive_rows(
    A: Floats,
    b: Floats,
    x: Floats,
    S: Floats,
    k: int,
    xi2: float,
    lower: float,
    upper: float,
    threshold: float,
    start_trace: float,
) -> tuple[int, float]:
    """Patel's Algorithms 1 and 2 on M = SSᵀ, changing `x` and `S` in place. Gives k and ξ².

    Potter's form keeps M positive definite, where the printed update loses it on unscaled data:
    with f = Sᵀa, v = Sf and s = γ² + fᵀf, S ← S − vfᵀ/(s + √(sγ²)).

    The steps of a block of rows are taken on their f alone, and reach S together, through BLAS.
    """
    start = 0
    while start < len(A):
        watching = threshold < math.inf or (k == 0 and start_trace < math.inf)
        trace = (S * S).sum() if watching else 0.0
        stop = min(len(A), start + (1 if watching else _BLOCK_ROWS))
        F, r = A[start:stop] @ S, b[start:stop] - A[start:stop] @ x
        shrink = np.empty(len(F))
        for t in range(len(F)):
            gamma2 = 1.0
            if k > 0 or trace <= start_trace:
                k += 1
                # 1/(1 + exp(tr M − T)), written so that it cannot overflow.
                small = math.exp(-abs(trace - threshold))
                damping = 1.0 if k == 1 else (1.0 if trace < threshold else small) / (1.0 + small)
                gamma2 = xi2 = damping * _dot(r[t], r[t]) / r.shape[1] / k + (1.0 - 1.0 / k) * xi2
            gamma2 = min(upper, max(lower, gamma2))
            s = gamma2 + _dot(F[t], F[t])
            if not math.isfinite(s):
                return k, math.inf
            shrink[t] = 1.0 / (s + math.sqrt(s) * math.sqrt(gamma2))
            for j in range(r.shape[1]):
                r[t, j] /= s
            for later in range(t + 1, len(F)):
                overlap = _dot(F[later], F[t])
                _subtract(F[later], overlap * shrink[t], F[t])
                _subtract(r[later], overlap, r[t])
        V, overlaps = F @ S.T, F @ F.T
        for t in range(len(F)):
            for earlier in range(t):
                _subtract(V[t], shrink[earlier] * overlaps[earlier, t], V[earlier])
        x += V.T @ r
        _subtract(S.reshape(-1), 1.0, (V.T @ (F * shrink.reshape(-1, 1))).reshape(-1))
        start = stop
    return k, xi2
