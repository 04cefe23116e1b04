"""Invert a symmetric positive definite matrix by sketches (Gower et al. 2018, (20) and Alg. 2).

X⁺ = ssᵀ/sᵀAs + (I − ssᵀA/sᵀAs)·Y·(I − Assᵀ/sᵀAs)
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rowfit.core.batch import Floats
from rowfit.core.errors import DataError, DivergedError, SpecError
from rowfit.solvers.linalg.compiled import compiled
from rowfit.solvers.multipass.acceleration import momentum
from rowfit.solvers.seeding import frozen_stream


@dataclass(frozen=True)
class Inverse:
    """The result of `invert`: an approximate inverse X, and how accurate it is."""

    matrix: Floats
    steps: int
    error: float
    """‖A^½·X·A^½ − I‖_F/√n, which is 1 at X = 0."""
    converged: bool


def invert(
    matrix: ArrayLike,
    *,
    sketch: Literal["coordinate", "gaussian"] = "coordinate",
    accelerated: bool = False,
    mu: float | None = None,
    nu: float | None = None,
    tolerance: float = 1e-8,
    max_steps: int = 100_000,
    seed: int = 0,
) -> Inverse:
    """Return a symmetric approximation of the inverse, iterating from X = 0, at O(n²) a step.

    Coordinates are drawn in proportion to the diagonal. μ and ν default to λ_min/tr(A) and
    tr(A)/min A_ii. It stops once `error` is within `tolerance`, or after `max_steps`.
    """
    if sketch not in ("coordinate", "gaussian"):
        raise SpecError(f'unknown sketch {sketch!r}; use "coordinate" or "gaussian"')
    if not accelerated and (mu, nu) != (None, None):
        raise SpecError("mu and nu apply only with accelerated")
    if not ((mu is None or 0 < mu <= 1) and (nu is None or 1 <= nu < math.inf)):
        raise SpecError("mu must be in (0, 1], and nu at least 1")
    if not (max_steps >= 1 and tolerance >= 0 and 0 <= seed < 2**63):
        raise SpecError("max_steps must be positive, and tolerance and seed not negative")
    A, scale, L = _checked(matrix)
    n, diagonal = len(A), np.diag(A)
    X, V, weights = np.zeros((n, n)), np.zeros((n * accelerated, n)), (0.0, 0.0, 0.0)
    if accelerated:
        mu = mu or max(float(np.linalg.eigvalsh(A)[0] / diagonal.sum()), 1e-17)
        weights = momentum(mu, nu or float(diagonal.sum() / diagonal.min()))
    random, steps, error = frozen_stream(seed), 0, 1.0
    while steps < max_steps and error > tolerance:
        count = min(max(n, 64), max_steps - steps)  # the test below costs about n steps
        if sketch == "gaussian":
            S = random.standard_normal((count, n))
        else:
            S = np.eye(n)[random.choice(n, count, p=diagonal / diagonal.sum())]
        _steps(X, V, S, S @ A, weights)
        steps += count
        with np.errstate(over="ignore", invalid="ignore"):
            error = float(np.linalg.norm(L.T @ X @ L - np.eye(n))) / math.sqrt(n)
        if not error < 1e12:
            raise DivergedError(f"invert diverged by step {steps:,}; raise nu or leave it out")
    return Inverse((X + X.T) / 2 / scale, steps, error, error <= tolerance)


def _checked(matrix: ArrayLike) -> tuple[Floats, float, Floats]:
    """Validate the matrix. Return A = matrix/scale, the scale, and A's Cholesky factor.

    The scale is the largest absolute entry.
    """
    try:
        A = np.asarray(matrix).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise DataError("the matrix must be a dense array of real numbers") from None
    if A.ndim != 2 or not 0 < A.shape[0] == A.shape[1] or not np.isfinite(A).all():
        raise DataError("the matrix must be square and finite")
    scale = float(np.abs(A).max()) or 1.0
    A /= scale
    if np.abs(A - A.T).max() > 1e-12:
        raise DataError("the matrix is not symmetric")
    try:
        return A, scale, np.asarray(np.linalg.cholesky(A), np.float64)
    except np.linalg.LinAlgError:
        raise DataError("the matrix is not positive definite") from None


@compiled
def _steps(X: Floats, V: Floats, S: Floats, U: Floats, weights: tuple[float, float, float]) -> None:
    """Update X and V in place, with one step for each sketch s among the rows of S.

    U is S·A. V has no rows unless the steps are accelerated.
    """
    alpha, beta, gamma = weights
    n = len(X)
    for k in range(len(S)):
        s, u = S[k], U[k]
        for i in range(len(V)):
            for j in range(n):
                X[i, j] += alpha * (V[i, j] - X[i, j])
                V[i, j] = beta * V[i, j] + (1 - beta) * X[i, j]
        image, product = X @ u, s @ u
        h = ((1 + u @ image / product) / 2 * s - image) / product
        for i in range(n):
            for j in range(n):
                X[i, j] += s[i] * h[j] + h[i] * s[j]
        for i in range(len(V)):
            for j in range(n):
                V[i, j] += gamma * (s[i] * h[j] + h[i] * s[j])
