"""Chung, Chung, Slagel and Tenorio: Experiment 1, and the 3 × 2 example of §3."""

from __future__ import annotations

import time
from pathlib import Path

import numpy as np
from scipy import linalg
from threadpoolctl import threadpool_limits

from ._shared import Row, distance, fitted, listed, plot

M, N, BLOCK = 50_000, 1_000, 625


def run(figures: Path) -> list[Row]:
    with threadpool_limits(1):
        return [*_experiment(figures), _example()]


def _experiment(figures: Path) -> list[Row]:
    random = np.random.default_rng(0)
    A = random.standard_normal((M, N))
    b, x0 = A.sum(axis=1) + random.standard_normal(M), tuple(random.standard_normal(N).tolist())
    started = time.process_time()
    R = linalg.qr(np.column_stack([A, b]), mode="raw", check_finite=False)[1]
    exact = linalg.solve_triangular(R[:N, :N], R[:N, N])
    seconds = {"QR": time.process_time() - started}

    def error(name: str, rows: int, seed: int = 0, **options: object) -> float:
        solver = {"name": name, "batch_size": BLOCK, "sketch": "block_kaczmarz", "x0": x0}
        solver |= {"lambda1": 1e-5} if name == "sqn" else {}
        stop = {"max_rows": rows, "max_epochs": 100}
        started = time.process_time()
        x = fitted((A, b), solver | options, stop=stop, seed=seed)
        seconds[f"{name} {rows // BLOCK}"] = time.process_time() - started
        return distance(x, exact)

    iterations = [2, 5, 10, 22, 60, 175]
    errors = {name: [error(name, k * BLOCK) for k in iterations] for name in ("sqn", "newton")}
    timed = dict(seconds)
    started = time.process_time()
    fitted((A, b), "sqn")
    default = time.process_time() - started
    early = [errors["sqn"][3], *(error("sqn", 22 * BLOCK, seed) for seed in range(1, 10))]

    read = [10_000, 25_000, 50_000, 100_000]
    sketches = {
        "block_kaczmarz": {},
        "kaczmarz": {},
        "sparse_rademacher": {"nonzeros": 4},
        "sparse_random": {"nonzeros": 0.5},
    }
    compared = {
        name: [error("sqn", rows, sketch=name, **options) for rows in read]
        for name, options in sketches.items()
    }
    panels = {
        "Block Kaczmarz": {
            name: ([k * BLOCK for k in iterations], found) for name, found in errors.items()
        },
        "sqn, by sketch": {name: (read, found) for name, found in compared.items()},
    }
    plot(figures / "chung.png", panels, "rows drawn", "distance from least squares", log_x=True)
    return [
        (
            "Chung, Exp. 1: `sqn`'s relative distance from least squares at iteration 22",
            "1e-2",
            f"median {np.median(early):.1e} over 10 seeds ({min(early):.1e} to {max(early):.1e})",
        ),
        ("Chung, Exp. 1: the same at iteration 175", "3.3e-3", f"{errors['sqn'][-1]:.1e}"),
        (
            "Chung, Exp. 1: time against a QR solve",
            "12 s for 200 iterations, QR 6 s",
            f"CPU: {timed['sqn 22']:.1f} s for 22 iterations, {timed['sqn 175']:.1f} s for 175, "
            f"QR {timed['QR']:.1f} s; the exact one-pass `sqn` {default:.1f} s",
        ),
        (
            "Chung, Exp. 1: `newton`",
            "20,000 iterations to come within 3.3e-3 of its own limit",
            f"{errors['newton'][-1]:.1e} from least squares at iteration 175",
        ),
        (
            "Chung, Fig. 3: the four sketches after 100,000 rows drawn (p = 4, where the paper "
            "has 625; mψ = 0.5)",
            "alike, the two Kaczmarz sketches slightly ahead",
            listed({name: found[-1] for name, found in compared.items()}),
        ),
    ]


def _example() -> Row:
    system = np.array([[0.1, 0], [0, 1], [1, -1]]), np.array([1.0, 1, 10])
    found = []
    # With α = 1/k, newton's error falls only as k^(−1/3) here; 1.9/k has the same limit.
    for solver in ({"name": "sqn"}, {"name": "newton", "step_size": 1.9}):
        sketch = {"sketch": "kaczmarz", "batch_size": 1}
        x = fitted(system, solver | sketch, stop={"max_epochs": 100_000})
        found.append(f"`{solver['name']}` ({x[0]:.3f}, {x[1]:.3f})")
    return (
        "Chung, 3 × 2 example with μ = 0.1, ν = 10, after 300,000 draws",
        "(10.980, 0.990) and (10.25, 0.75)",
        ", ".join(found),
    )
