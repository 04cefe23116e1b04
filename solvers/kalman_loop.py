"""The row-by-row Kalman recursion, compiled."""

from __future__ import annotations

import math

import numpy as np

from rowfit.core.batch import Floats
from rowfit.solvers.compiled import compiled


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
    """
    n, targets = x.shape
    f, r = np.empty(n), np.empty(targets)
    for row in range(len(A)):
        a = A[row]
        f[:] = 0.0
        r[:] = b[row]
        trace = 0.0
        for i in range(n):
            line, value = S[i], a[i]
            for j in range(n):
                f[j] += value * line[j]
                trace += line[j] * line[j]
            for t in range(targets):
                r[t] -= value * x[i, t]

        gamma2 = 1.0
        if k > 0 or trace <= start_trace:
            k += 1
            r2 = (r * r).mean()
            # 1/(1 + exp(tr M − T)), written so that it cannot overflow.
            small = math.exp(-abs(trace - threshold))
            damping = 1.0 if k == 1 else (1.0 if trace < threshold else small) / (1.0 + small)
            xi2 = damping * r2 / k + (1.0 - 1.0 / k) * xi2
            gamma2 = xi2
        gamma2 = min(upper, max(lower, gamma2))

        s = gamma2
        for j in range(n):
            s += f[j] * f[j]
        shrink = 1.0 / (s + math.sqrt(s) * math.sqrt(gamma2))
        if not math.isfinite(s):
            return k, math.inf
        for i in range(n):
            line, v = S[i], 0.0
            for j in range(n):
                v += line[j] * f[j]
            for t in range(targets):
                x[i, t] += v / s * r[t]
            v *= shrink
            for j in range(n):
                line[j] -= v * f[j]
    return k, xi2
