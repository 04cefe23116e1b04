"""The steps of sketch-and-project, compiled. `projection.py` prepares their arguments."""

from __future__ import annotations

import numpy as np

from rowfit.core.batch import Floats, Ints
from rowfit.solvers.linalg.compiled import compiled

FIXED, PROPORTIONAL, CAPPED, MAX_DISTANCE = range(4)


@compiled
def _choose(
    r: Floats, size: int, rule: int, theta: float, p: Floats, f: Floats, chance: float
) -> int:
    """Return the block that an adaptive rule picks, or −1 if all sketched losses are zero.

    `f` is overwritten with the sketched losses. `chance` is a uniform draw from [0, 1).
    """
    best, mean = 0, 0.0
    for i in range(len(f)):
        loss = 0.0
        for j in range(i * size, min(len(r), (i + 1) * size)):
            loss += r[j] * r[j]
        f[i] = loss
        mean += p[i] * loss
        if loss > f[best]:
            best = i
    if not f[best] > 0:
        return -1
    if rule == MAX_DISTANCE:
        return best
    cap = min(f[best], theta * f[best] + (1 - theta) * mean) if rule == CAPPED else 0.0
    total = 0.0
    for i in range(len(f)):
        if f[i] >= cap:
            total += f[i]
    left = chance * total
    for i in range(len(f)):
        if f[i] >= cap:
            left -= f[i]
            if left < 0:
                return i
    return best


@compiled
def project(
    D: tuple[Floats, Ints, Ints],
    G: Floats,
    c: Floats,
    u: Floats,
    v: Floats,
    size: int,
    rule: int,
    theta: float,
    p: Floats,
    chances: Floats,
    momentum: tuple[float, float, float],
) -> None:
    """Take one sketch-and-project step for each uniform draw in `chances`.

    It updates u = [r; x] in place, where r is the sketched residual, and likewise acceleration's v
    unless that is empty. Rows of D (in CSR form) are orthonormal within a sketch. With a table G, r
    is updated by its rows; with an empty one there is no r, and row j's residual is computed as
    D_j·x − c_j.
    """
    data, indices, indptr = D
    alpha, beta, gamma = momentum
    q, rows = len(G), len(indptr) - 1
    cumulative, f = np.cumsum(p), np.empty(len(p))
    for chance in chances:
        for t in range(len(v)):
            u[t] += alpha * (v[t] - u[t])
            v[t] = beta * v[t] + (1 - beta) * u[t]
        if rule == FIXED:
            i = min(len(p) - 1, int(np.searchsorted(cumulative, chance, side="right")))
        else:
            i = _choose(u[:q], size, rule, theta, p, f, chance)
        if i < 0:
            return
        for j in range(i * size, min(rows, (i + 1) * size)):
            if q:
                delta = u[j]
            else:
                delta = -c[j]
                for t in range(indptr[j], indptr[j + 1]):
                    delta += data[t] * u[indices[t]]
            for t in range(q):
                u[t] -= delta * G[j, t]
            for t in range(indptr[j], indptr[j + 1]):
                u[q + indices[t]] -= delta * data[t]
            if len(v):
                for t in range(q):
                    v[t] -= gamma * delta * G[j, t]
                for t in range(indptr[j], indptr[j + 1]):
                    v[q + indices[t]] -= gamma * delta * data[t]
