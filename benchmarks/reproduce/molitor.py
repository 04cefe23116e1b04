"""Molitor's thesis, chapter 4: Table 4.4, and the curves of Figures 4.4 and 4.5."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np
from scipy import io, sparse

from rowfit.solvers.multipass.kaczmarz import Kaczmarz
from rowfit.solvers.multipass.projection import System

from ._shared import Row, fitted, listed, plot, public

RULES = ("uniform", "proportional", "capped", "max_distance")
TABLE = {
    ("kaczmarz", 1000, 100): (0.00705, 0.02019, 0.03885, 0.04593),
    ("kaczmarz", 100, 1000): (0.00667, 0.01569, 0.01901, 0.01994),
    ("coordinate", 1000, 100): (0.00656, 0.01722, 0.01952, 0.02171),
    ("coordinate", 100, 1000): (0.00715, 0.02014, 0.03878, 0.04711),
}
TRIALS, STEPS = 10, 2000


def run(figures: Path) -> list[Row]:
    rows = []
    for (name, m, n), paper in TABLE.items():
        ours = [min(_least_factor(name, m, n, r, t) for t in range(TRIALS)) for r in RULES]
        worst = max(abs(found / given - 1) for found, given in zip(ours, paper, strict=True))
        rows.append(
            (
                f"Molitor, Table 4.4, `{name}`, {m} × {n}: {', '.join(RULES)}",
                ", ".join(f"{value:.5f}" for value in paper),
                ", ".join(f"{value:.5f}" for value in ours) + f" (at most {worst:.0%} off)",
            )
        )
    return [
        *rows,
        *_curves(figures, "ash958", (958, 292, 1916), [1, 250, 500, 1000, 2000]),
        *_curves(figures, "gemat1", (4929, 10_595, 47_369), [1, 5000, 20_000]),
    ]


def _solution(A: Any, name: str, random: np.random.Generator) -> Any:
    x = A.T @ random.standard_normal(A.shape[0])
    return x / _norm(A, name, x)


def _norm(A: Any, name: str, x: Any) -> float:
    return float(np.linalg.norm(x if name == "kaczmarz" else A @ x))


def _least_factor(name: str, m: int, n: int, rule: str, trial: int) -> float:
    """The least E[f_i(x)]/‖x − x*‖²_B along a run. It needs every iterate, which a fit does not
    give, so this steps the solvers' shared core directly."""
    random = np.random.default_rng(trial)
    A, settings = random.standard_normal((m, n)), Kaczmarz(sampling=rule)
    error, by_rows = -_solution(A, name, random), name == "kaczmarz"
    if by_rows:
        system = System.of_rows(settings, sparse.csr_array(A))
    else:
        system = System.of_columns(settings, A.T @ A)
    least = np.inf
    for step in range(STEPS):
        residual = A @ error if by_rows else A.T @ (A @ error)
        if _norm(A, name, error) < 1e-12:  # beyond this, rounding would set the factor
            break
        f = residual**2 / system.squares
        p = {
            "uniform": np.ones(len(f)),
            "proportional": f,
            "capped": f * (f >= (f.max() + system.probabilities @ f) / 2),
            "max_distance": f == f.max(),
        }[rule]
        least = min(least, p @ f / p.sum() / _norm(A, name, error) ** 2)
        error = error + system.moves(residual[:, None], 1, trial, step)[:, 0]
    return least


def _curves(figures: Path, matrix: str, shape: tuple[int, int, int], steps: list[int]) -> list[Row]:
    random, (m, n, entries) = np.random.default_rng(0), shape
    if path := public(f"sparse/{matrix}.mtx"):
        A, label = sparse.csr_array(io.mmread(path, spmatrix=False), dtype=float), f"`{matrix}`"
    else:
        A = sparse.random_array((m, n), density=entries / m / n, format="csr", rng=random)
        label = f"a generated matrix of `{matrix}`'s shape"
    rows, panels = [], {}
    for name in ("kaczmarz", "coordinate"):
        x = _solution(A, name, random)
        # Enough for all of gemat1's rows in one table, and half of its columns.
        solver = {"name": name, "memory_mb": 900}
        curves = {}
        for rule in RULES:
            runs = (solver | {"sampling": rule, "max_steps": k} for k in steps)
            curves[rule] = steps, [_norm(A, name, fitted((A, A @ x), s) - x) ** 2 for s in runs]
        panels[f"{name} on {matrix}"] = curves
        rows.append(
            (
                f"Molitor, `{name}` on {label}: squared error after {steps[-1]:,} steps",
                "max-distance best, then capped, proportional, uniform",
                listed({rule: errors[-1] for rule, (_, errors) in curves.items()}),
            )
        )
    plot(figures / f"molitor_{matrix}.png", panels, "steps", "squared error in the B-norm")
    return rows
