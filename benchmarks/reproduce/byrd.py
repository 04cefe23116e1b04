"""Byrd, Hansen, Nocedal and Singer: Figures 1 and 2, on a generated 7,000 × 50 logistic problem.

The paper does not print its generator. Here neighbouring features have a correlation of 0.9.
"""

from __future__ import annotations

from pathlib import Path
from typing import Any

import numpy as np

import rowfit

from ._shared import Row, fitted, listed, logistic_loss, plot

M, N = 7000, 50
BETAS = (0.25, 0.5, 1, 2, 4, 7, 14, 28)
SEEDS = range(3)
SGD = {"name": "sgd", "batch_size": 50}
SLBFGS = {"name": "slbfgs", "batch_size": 50, "update_every": 10, "memory": 10}


class _Problem:
    def __init__(self, correlation: float) -> None:
        random = np.random.default_rng(0)
        root = np.linalg.cholesky(correlation ** np.abs(np.subtract.outer(range(N), range(N))))
        A = random.standard_normal((M, N)) @ root.T
        self.rows = A, 1.0 * (A @ random.standard_normal(N) / 2 > random.logistic(size=M))
        self.best = logistic_loss(*self.rows, fitted(self.rows, "ksgd", loss="logistic"))

    def excess(self, solver: dict[str, Any], epochs: float) -> float:
        """The median over seeds of F − F*."""
        stop, found = {"max_epochs": 100, "max_rows": round(epochs * M)}, []
        for seed in SEEDS:
            try:
                x = fitted(self.rows, solver, loss="logistic", stop=stop, seed=seed)
                found.append(logistic_loss(*self.rows, x) - self.best)
            except rowfit.DivergedError:
                found.append(np.inf)
        return float(np.median(found))

    def tuned(self, solver: dict[str, Any], epochs: float) -> tuple[float, float]:
        """The least excess, and its β."""
        return min((self.excess(solver | {"step_size": beta}, epochs), beta) for beta in BETAS)


def run(figures: Path) -> list[Row]:
    problem = _Problem(0.9)
    solvers = {"sgd": SGD} | {
        f"slbfgs, b_H = {size}": SLBFGS | {"hessian_batch_size": size} for size in (300, 600)
    }
    best = {name: problem.tuned(solver, 4) for name, solver in solvers.items()}
    solvers = {name: solver | {"step_size": best[name][1]} for name, solver in solvers.items()}
    epochs = [0.25, 0.5, 1, 2, 4]
    first = {name: (epochs, [problem.excess(s, e) for e in epochs]) for name, s in solvers.items()}
    # The paper also counts the Hessian's rows, which here are rows that were read anyway.
    accessed = {f"b_H = {size}": problem.tuned(SGD, 4 * (1 + size / 500))[0] for size in (300, 600)}

    epochs, solver = [1, 2, 4, 20], solvers["slbfgs, b_H = 600"]
    second = {
        f"M = {memory}": (epochs, [problem.excess(solver | {"memory": memory}, e) for e in epochs])
        for memory in (1, 2, 5, 10, 20)
    }
    plot(figures / "byrd.png", {"Figure 1": first, "Figure 2": second}, "epochs", "F − F*", True)
    easy = _Problem(0.0)
    plain = {name: easy.tuned(solvers[name], 4) for name in ("sgd", "slbfgs, b_H = 600")}

    def with_beta(found: dict[str, tuple[float, float]]) -> str:
        return "; ".join(f"{name}: {gap:.1e} (β = {beta})" for name, (gap, beta) in found.items())

    return [
        (
            "Byrd, Fig. 1 (generated, 7,000 × 50): F − F* after 28,000 rows read, "
            "each at its best β",
            "SQN (β = 2) ahead of SGD (β = 7)",
            with_beta(best),
        ),
        (
            "Byrd, Fig. 1: `sgd` given as many rows as `slbfgs` accesses, Hessian samples included",
            "SQN still ahead",
            "to match " + listed({f"{name}:": gap for name, gap in accessed.items()}),
        ),
        ("Byrd, Fig. 1 again, with independent features", "not tried", with_beta(plain)),
        (
            "Byrd, Fig. 2: F − F* by memory, after 4 and 20 epochs",
            "a larger M is steadily better",
            "; ".join(
                f"{name}: {gaps[2]:.1e}, {gaps[3]:.1e}" for name, (_, gaps) in second.items()
            ),
        ),
    ]
