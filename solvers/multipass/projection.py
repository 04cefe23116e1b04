"""Sketch-and-project with adaptive sampling (Molitor's thesis, chapter 4, Algorithm 6).

    x ← x − B⁻¹AᵀS_i·C_i·R_i,  R_i = C_iᵀS_iᵀ(Ax − b),  C_iC_iᵀ = (S_iᵀAB⁻¹AᵀS_i)⁺

Kaczmarz has B = I and S_i a block of rows; coordinate descent has B = AᵀA and S_i a block of
columns. Both reduce to a matrix D of directions and a table G that keeps all R_i up to date, from
which the sketched losses f_i = ‖R_i‖² cost nothing more.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy import sparse

from rowfit.core.batch import Floats
from rowfit.core.errors import DivergedError
from rowfit.core.lazy import lazy
from rowfit.solvers.multipass.acceleration import Accelerable, guessed_mu, momentum
from rowfit.solvers.seeding import frozen_stream
from rowfit.solvers.settings import StartingPoint

_RULES = {"uniform": 0, "norm": 0, "proportional": 1, "capped": 2, "max_distance": 3}
_STREAM = 4  # keeps this stream apart from the engine's
_NEGLIGIBLE = 1e-13
_LARGEST_SPECTRUM = 1500
# Multiplications between two passes: about a second, so that a job can be saved or cancelled.
_ROUND_WORK = 1 << 30
_ROUND_STEPS = 1 << 20


class Projecting(Accelerable):
    """The settings that `kaczmarz` and `coordinate` share."""

    sampling: Literal["uniform", "norm", "proportional", "capped", "max_distance"] = Field(
        "norm", description="How the next block is chosen. The last three follow the residual."
    )
    theta: float = Field(
        0.5,
        ge=0,
        le=1,
        strict=True,
        description="Capped sampling: θ, from the mean loss to the top.",
    )
    block_size: int = Field(1, ge=1, le=1000, strict=True, description="Rows or columns per step.")
    max_steps: int | None = Field(
        None, ge=1, lt=2**62, strict=True, description="Stop after this many steps."
    )
    memory_mb: float = Field(
        64.0, gt=0, le=1e7, strict=True, description="The MiB that rows and the table may take."
    )
    x0: StartingPoint = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.theta != 0.5 and self.sampling != "capped":
            raise ValueError('theta applies only with sampling = "capped"')
        if self.accelerated and self.adaptive:
            raise ValueError('accelerated needs sampling = "uniform" or "norm"')
        if self.block_size**2 * 32 > self.budget:
            raise ValueError("memory_mb is too small for a block of block_size")
        return self

    @property
    def adaptive(self) -> bool:
        return self.sampling not in ("uniform", "norm")

    @property
    def budget(self) -> int:
        return int(self.memory_mb * 2**20)

    @property
    def table_side(self) -> int:
        """The most rows or columns, in whole blocks, that the square table G may have.

        The table gets a quarter of the memory budget, since building it takes copies.
        """
        return math.isqrt(self.budget // 32) // self.block_size * self.block_size


@dataclass(frozen=True)
class System:
    """A linear system in the form that sketch-and-project steps need.

    T = diag(C_iᵀ) turns residuals into sketched residuals. The rows of D are the step directions.
    """

    settings: Projecting
    T: Any
    D: Any
    G: Floats
    """Row j is the change in the sketched residuals along direction j.

    It is empty where computing each residual is cheaper than keeping them all up to date.
    """
    squares: Floats
    """The squared norm of each row (Kaczmarz) or column (coordinate descent)."""

    @staticmethod
    def of_rows(settings: Projecting, A: Any) -> System:
        size = settings.block_size
        squares = np.asarray((A * A).sum(axis=1), np.float64)
        T = _whitener(squares, size, lambda: _row_blocks(A, size))
        D = sparse.csr_array(T @ A)
        return System(settings, T, D, _gram(D) if settings.adaptive else np.empty((0, 0)), squares)

    @staticmethod
    def of_columns(settings: Projecting, gram: Floats) -> System:
        size, squares = settings.block_size, np.diag(gram).copy()
        T = _whitener(squares, size, lambda: _column_blocks(gram, size))
        return System(settings, T, T, np.ascontiguousarray(T @ (T @ gram).T), squares)

    @lazy
    def probabilities(self) -> Floats:
        """Each block's probability under fixed sampling, and its weight in capped sampling."""
        norms = np.add.reduceat(self.squares, range(0, len(self.squares), self.settings.block_size))
        weights = norms if self.settings.sampling in ("norm", "capped") else 1.0 * (norms > 0)
        p: Floats = weights / (weights.sum() or 1.0)
        return p

    @lazy
    def spectrum(self) -> tuple[float, float]:
        """Acceleration's μ and ν, from the settings or else from the system.

        μ = λ_min⁺(E[Z]), and ν is its bound max_i λ_max(Z_i·E[Z]⁺·Z_i). A system too large for an
        eigendecomposition gets cheaper guesses.
        """
        settings, p, size = self.settings, self.probabilities, self.settings.block_size
        mu, nu, drawn = None, 1 / p[p > 0].min(), p > 0
        root = np.repeat(np.sqrt(p), size)[: len(self.squares)]
        if min(self.D.shape) <= min(_LARGEST_SPECTRUM, settings.table_side) and not (
            settings.mu and settings.nu
        ):
            F = sparse.csr_array(sparse.diags_array(root) @ self.D)
            tall = F.shape[0] > F.shape[1]
            E = root[:, None] * self.G * root if len(self.G) else _gram(F.T if tall else F)
            values, vectors = np.linalg.eigh(E)
            kept = values > _NEGLIGIBLE * values[-1]
            values, vectors = values[kept], vectors[:, kept]
            basis = F @ (vectors / np.sqrt(values)) if tall else vectors
            leverage = np.add.reduceat((basis**2).sum(axis=1), range(0, len(root), size))
            mu, nu = float(values[0]), (np.minimum(leverage, 1)[drawn] / p[drawn]).max()
        nu = settings.nu or max(1.0, float(nu))
        return settings.mu or mu or guessed_mu(nu), nu

    def round_steps(self, number: int) -> int:
        """Return how many steps to take after pass `number`, if the whole system is in memory.

        The count doubles with each pass, up to a limit on the work between passes.
        """
        q, size = len(self.probabilities), self.settings.block_size
        work = size * len(self.G) + 2 * self.D.nnz // q + 3 * q * self.settings.adaptive + 20
        work += 2 * self.D.shape[1] * self.settings.accelerated
        first = max(10 * q, 1000)
        if self.settings.accelerated and self.probabilities.any():
            # Momentum starts afresh in each round, and needs about √(ν/μ) steps to build up.
            mu, nu = self.spectrum
            first = max(first, int(20 * math.sqrt(nu / mu)))
        return max(q, min(first << min(number, 20), _ROUND_STEPS, _ROUND_WORK // int(work)))

    def moves(self, residual: Floats, steps: int, *key: int) -> Floats:
        """Return the change in x, per target, after `steps` steps from a point with `residual`.

        `key` seeds the sampling.
        """
        # Imported here because numba takes a second to import.
        from rowfit.solvers.multipass.projection_loop import project

        settings, q, p = self.settings, len(self.G), self.probabilities
        change = np.zeros((self.D.shape[1], residual.shape[1]))
        if not p.any():
            return change
        chances = frozen_stream(*key, _STREAM).random_sample(steps)
        weights = momentum(*self.spectrum) if settings.accelerated else (0.0, 0.0, 0.0)
        D = (self.D.data, *(np.asarray(a, np.int64) for a in (self.D.indices, self.D.indptr)))
        rule = settings.block_size, _RULES[settings.sampling], settings.theta
        for j, r in enumerate((self.T @ residual).T):
            u = np.append(r[:q], change[:, j])
            v = u.copy() if settings.accelerated else np.empty(0)
            project(D, self.G, -r, u, v, *rule, p, chances, weights)
            change[:, j] = u[q:]
        if not np.abs(change).max() < 1e150:
            raise diverged(settings)
        return change


def diverged(settings: Projecting) -> DivergedError:
    advice = "raise solver.nu or leave it out" if settings.nu else "rescale the columns"
    return DivergedError(f"{settings.name} diverged; {advice}")


def _whitener(squares: Floats, size: int, blocks: Callable[[], Any]) -> Any:
    """Return T = diag(C_iᵀ), which makes the rows or columns of each block orthonormal.

    `blocks` returns the diagonal blocks of the Gram matrix, in COO form. A linearly dependent
    direction becomes a zero row of T.
    """
    scale = np.divide(1, np.sqrt(squares), out=np.zeros_like(squares), where=squares > 0)
    if size == 1:
        return sparse.csr_array(sparse.diags_array(scale))
    m, count, entries = len(scale), -(-len(scale) // size), blocks()
    i, j = entries.row, entries.col
    grams = np.zeros((count, size, size))
    grams[i // size, i % size, j % size] = entries.data * scale[i] * scale[j]
    values, vectors = np.linalg.eigh(grams)
    values[values <= _NEGLIGIBLE * size] = np.inf
    # Largest first, so that what pads a short last block falls off the end.
    C = (vectors / np.sqrt(values)[:, None, :])[:, :, ::-1]
    T = sparse.csr_array(sparse.bsr_array((C.mT, np.arange(count), np.arange(count + 1))))
    return sparse.csr_array(T[:m, :m] @ sparse.diags_array(scale))


def _row_blocks(A: Any, size: int) -> Any:
    """Return the diagonal blocks of AAᵀ, in COO form.

    Each block of rows is first moved to separate columns, so products across blocks vanish.
    """
    block = np.repeat(np.arange(A.shape[0]) // size, np.diff(A.indptr))
    used, columns = np.unique(block * A.shape[1] + A.indices, return_inverse=True)
    apart = sparse.csr_array((A.data, columns, A.indptr), shape=(A.shape[0], len(used) + 1))
    return (apart @ apart.T).tocoo()


def _column_blocks(gram: Floats, size: int) -> Any:
    block = np.arange(len(gram)) // size
    i, j = np.nonzero(block[:, None] == block)
    return sparse.coo_array((gram[i, j], (i, j)))


def _gram(F: Any) -> Floats:
    """Return FFᵀ as a dense array, without ever holding the whole product in sparse form."""
    m, n = F.shape
    if 4 * F.nnz > m * n:
        dense = F.toarray()
        return np.ascontiguousarray(dense @ dense.T)
    F, transposed, G = sparse.csr_array(F), sparse.csr_array(F.T), np.empty((m, m))
    for start in range(0, m, 256):
        G[start : start + 256] = (F[start : start + 256] @ transposed).toarray()
    return G
