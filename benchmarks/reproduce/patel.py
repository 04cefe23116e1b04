"""Patel: the rate nσ²/k whatever the conditioning, and the three experiments of §7.

The CMS and gas sensor data are replaced by generated rows with the same columns.
"""

from __future__ import annotations

from collections.abc import Iterable
from itertools import pairwise, product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import rowfit

from ._shared import Row, fitted, listed, logistic_loss, plot, public


def run(figures: Path) -> list[Row]:
    return [_conditioning(figures), _claims(figures), _haar(), _adult()]


def _schedules(steps: Iterable[float], size: int) -> list[dict[str, Any]]:
    return [
        {"name": "sgd", "batch_size": size, "step_size": step, "step_decay": decay}
        for step, decay in product(steps, (0.5, 0.75))
    ]


def _least(solvers: list[dict[str, Any]], score: Any) -> tuple[float, dict[str, Any]]:
    found = []
    for solver in solvers:
        try:
            found.append((score(solver), solver))
        except rowfit.DivergedError:
            continue
    return min(found, key=lambda pair: pair[0])


def _conditioning(figures: Path) -> Row:
    n, counts = 20, [200, 2000, 20_000]

    def excess(solver: Any, condition: float, trials: int) -> Any:
        """Each direction carries the same signal, and σ is 1."""
        total = np.zeros(len(counts))
        for trial in range(trials):
            random = np.random.default_rng(trial)
            Q = np.linalg.qr(random.standard_normal((n, n)))[0]
            root = np.geomspace(1, condition**-0.5, n)[:, None] * Q
            Z = random.standard_normal((counts[-1], n))
            A, b = Z @ root, Z.sum(axis=1) + random.standard_normal(len(Z))
            model = rowfit.Model(solver=solver)
            for i, (start, stop) in enumerate(pairwise([0, *counts])):
                x = model.update(A[start:stop], b[start:stop]).estimate().coefficients
                total[i] += ((root @ x - 1) ** 2).sum()
        return total / trials

    panels: dict[str, Any] = {"ksgd": {}, "sgd, best schedule": {}}
    for condition in (1, 1e2, 1e4, 1e6, 1e8):
        grid = _schedules((0.1, 0.5, 2), 20)
        _, sgd = _least(grid, lambda solver, c=condition: excess(solver, c, 1)[-1])
        panels["ksgd"][f"κ = {condition:.0e}"] = counts, excess("ksgd", condition, 30)
        panels["sgd, best schedule"][f"κ = {condition:.0e}"] = counts, excess(sgd, condition, 3)
    ratios = [
        ", ".join(f"{found[-1] * counts[-1] / n:,.2f}" for _, found in curves.values())
        for curves in panels.values()
    ]
    for curves in panels.values():
        curves["nσ²/k"] = counts, [n / k for k in counts]
    plot(figures / "patel_conditioning.png", panels, "rows", "excess loss", log_x=True)
    return (
        "Patel: excess loss over nσ²/k at k = 20,000, for condition numbers 1, 1e2, 1e4, 1e6, 1e8",
        "kSGD is insensitive to conditioning; SGD stalls",
        f"`ksgd` {ratios[0]}; `sgd` {ratios[1]}",
    )


def _claims(figures: Path) -> Row:
    """Sex, age and a very unevenly used place of service: 34 terms over 336 cells."""
    random, rows = np.random.default_rng(0), 2_801_660
    cells = np.array(list(product(range(2), range(6), range(28))))
    indicators = [np.eye(size)[cells[:, j], 1:] for j, size in enumerate((2, 6, 28))]
    design = np.column_stack([np.ones(len(cells)), *indicators])
    shares = 0.68 ** cells[:, 2]
    cell = random.choice(len(cells), rows, p=shares / shares.sum())
    b = (design @ random.normal(50, 100, 34))[cell] + random.normal(0, 38_000**0.5, rows)
    counts = np.bincount(cell, minlength=len(cells))
    means, root = np.bincount(cell, b, len(cells)) / np.maximum(counts, 1), np.sqrt(counts)
    exact = np.linalg.lstsq(root[:, None] * design, root * means)[0]
    edges = [0, 1000, 10_000, *range(100_000, rows, 100_000), rows]

    def curve(solver: dict[str, Any]) -> list[float]:
        model, found = rowfit.Model(solver=solver), []
        for start, stop in pairwise(edges):
            x = model.update(design[cell[start:stop]], b[start:stop]).estimate().coefficients
            found.append(max(1e-12, counts @ (design @ (x - exact)) ** 2 / rows))
        return found

    curves = {f"γ² = {g}:": curve({"name": "ksgd", "gamma2": g}) for g in ("1/k", 38_000, 1e-4)}
    curves["sgd:"] = curve({"name": "sgd", "batch_size": 500})
    panel = {name[:-1]: (edges[1:], found) for name, found in curves.items()}
    plot(figures / "patel_gamma.png", {"Table 3": panel}, "rows", "excess MRS", log_x=True)
    return (
        "Patel, Table 3 (generated, 2,801,660 × 34, σ² = 38,000): excess mean squared residual "
        "after one pass",
        "1/k and 1e-4 near the optimum; 38,000 and SGD poor",
        listed({name: found[-1] for name, found in curves.items()}, ".2g"),
    )


def _haar() -> Row:
    random, rows = np.random.default_rng(0), 40_000
    time = random.random(rows)
    level = (1 + np.sin(40 * time)) / 2
    sensors = 0.8 * level[:, None] ** random.uniform(0.5, 2, 16) + 0.2 * random.random((rows, 16))
    X, b = np.column_stack([time, sensors]), 10 * level + random.normal(0, 0.5, rows)
    haar = {"name": "haar", "resolution": [9] + [3] * 16}

    def mrs(solver: Any) -> float:
        model = rowfit.fit((X, b), solver=solver, feature_map=haar, intercept=True)
        return float(np.mean((model.predict(X) - b) ** 2))

    found = {
        "optimum": mrs("ksgd"),
        "`ksgd` with γ² = 1e-4": mrs({"name": "ksgd", "gamma2": 1e-4}),
        "best `sgd`": _least(_schedules((0.01, 0.1, 1), 50), mrs)[0],
    }
    return (
        "Patel §7.2 (generated, 1,263 Haar columns, 40,000 rows where the paper has 4,177,004): "
        "mean squared residual after one pass",
        "kSGD well ahead of SGD per row",
        listed(found, ".4f"),
    )


def _adult() -> Row:
    if path := public("adult/adult.data"):
        table = pd.read_csv(path, header=None, skipinitialspace=True, na_values="?").dropna()
        # The paper names no columns. These four of each kind give its 29 terms.
        levels = pd.get_dummies(table[[1, 6, 8, 9]], drop_first=True)
        A = np.column_stack([np.ones(len(table)), table[[0, 4, 10, 12]], levels]).astype(float)
        y, label = 1.0 * (table[14] == ">50K").to_numpy(), "Adult"
    else:
        random = np.random.default_rng(0)
        Z, label = random.standard_normal((30_162, 29)), "generated in Adult's shape"
        A, y = Z * np.geomspace(1, 1e4, 29), 1.0 * (Z.mean(axis=1) > random.logistic(size=len(Z)))

    def loss(solver: Any) -> float:
        return logistic_loss(A, y, fitted((A, y), solver, loss="logistic", stop={"max_epochs": 1}))

    lbfgs = {"name": "slbfgs", "batch_size": 1000, "hessian_batch_size": 300, "memory": 29}
    found = {
        "optimum": logistic_loss(A, y, fitted((A, y), "ksgd", loss="logistic")),
        "`ksgd`": loss("ksgd"),
        "best `slbfgs`": _least([{"name": "slbfgs"}, lbfgs], loss)[0],
        "best `sgd`": _least([{"name": "sgd"}, *_schedules((1e-6, 1e-4, 1e-2), 50)], loss)[0],
    }
    return (
        f"Patel §7.3 ({label}, {len(A):,} × {A.shape[1]}, unscaled): mean loss after one pass",
        "kSGD ahead of SQN and SGD",
        listed(found, ".4f"),
    )
