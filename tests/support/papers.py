"""The papers' recursions, transcribed plainly. The fast paths are tested against these."""

import numpy as np
from scipy.special import expit


def patel(A, b, gamma2, prior=1.0, x0=None, L=1e-6, U=1e12, T=np.inf, start=np.inf):
    """Algorithm 1, with Algorithm 2 for an adaptive γ². Gives x and M."""
    n = A.shape[1]
    x, M = np.zeros(n) if x0 is None else np.array(x0, float), prior * np.eye(n)
    j, xi2 = 0, 0.0
    for k, (a, y) in enumerate(zip(A, b, strict=True), 1):
        r = y - a @ x
        if gamma2 == "1/k":
            g = 1 / k
        elif gamma2 != "adaptive":
            g = gamma2
        elif j or np.trace(M) <= start:
            j += 1
            xi2 = r**2 if j == 1 else expit(T - np.trace(M)) * r**2 / j + (1 - 1 / j) * xi2
            g = min(U, max(L, xi2))
        else:
            g = min(U, max(L, 1.0))
        v = M @ a
        s = g + a @ v
        x = x + v * r / s
        M = (np.eye(n) - np.outer(v, a) / s) @ M
    return x, M


def chung(A, b, size, lambda1, lambda2=0.0, cap=np.inf, step=1.0, decay=1.0, x0=None):
    """Algorithm 1 with (11), (13) and (14), on consecutive blocks. Yields x_k, B_k and f_k."""
    n = A.shape[1]
    identity = np.eye(n)
    x = np.zeros(n) if x0 is None else np.array(x0, float)
    used = (lambda2 + min(1.0, cap - lambda2)) * identity
    for k, start in enumerate(range(0, len(A), size), 1):
        W, y = A[start : start + size], b[start : start + size]
        small = np.eye(len(W))
        if k == 1:
            B = (identity - W.T @ np.linalg.solve(lambda1 * small + W @ W.T, W)) / lambda1
        else:
            inner = np.linalg.solve((k - 1) * small + W @ B @ W.T, W @ B)
            B = k / (k - 1) * B @ (identity - W.T @ inner)
        if np.linalg.eigvalsh(B + lambda2 * identity)[-1] <= cap:
            used = B + lambda2 * identity
        x = x - step / k**decay * used @ (W.T @ (W @ x - y))
        yield x, used, np.sum((W @ x - y) ** 2) / 2
