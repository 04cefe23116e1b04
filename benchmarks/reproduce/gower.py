"""Gower, Hanzely, Richtárik and Stich: accelerated inversion (Fig. 1) and BFGS (Fig. 2)."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

import rowfit
from rowfit.solvers import invert

from ._shared import Row, fitted, plot, public

GOAL, MOST_PASSES = 1e-6, 150


def run(figures: Path) -> list[Row]:
    rows, panels = [_inversion(figures)], {}
    for name, shape in {"australian": (690, 14), "mushrooms": (8124, 112)}.items():
        row, panels[name] = _bfgs(name, shape)
        rows.append(row)
    plot(figures / "gower_bfgs.png", panels, "gradients", "f − f*")
    return rows


def _inversion(figures: Path) -> Row:
    Q = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0]
    A = Q * np.append(1.0, np.full(99, 1000.0)) @ Q.T
    steps, panels = [100, 1000, 3000, 10_000, 20_000, 30_000], {}
    for sketch in ("coordinate", "gaussian"):
        panels[sketch] = {}
        for label, on in (("plain", False), ("accelerated", True)):
            runs = (
                invert(A, sketch=sketch, accelerated=on, tolerance=0, max_steps=k) for k in steps
            )
            panels[sketch][label] = steps, [10 * found.error for found in runs]
    plot(figures / "gower_invert.png", panels, "steps", "‖X − A⁻¹‖ in F(A)")
    return (
        "Gower, Fig. 1: eigenvalues 1, 1000, …, 1000; error after 30,000 steps",
        "acceleration gives a large gain",
        "; ".join(
            f"{sketch}: accelerated {(fast := curves['accelerated'][1][-1]):.1e}, plain "
            f"{(slow := curves['plain'][1][-1]):.2f} ({slow / fast:,.0f} times)"
            for sketch, curves in panels.items()
        ),
    )


def _data(name: str, shape: tuple[int, int]) -> tuple[Any, Any, str]:
    if path := public(f"libsvm/{name}"):
        A, y = load_svmlight_file(str(path))
        A, y, label = A.toarray(), 1.0 * (y == y.max()), f"`{name}`"
    else:
        random = np.random.default_rng(0)
        A, label = random.standard_normal(shape), f"generated data of `{name}`'s shape"
        y = 1.0 * (A.sum(axis=1) > random.logistic(size=len(A)))
    A = A - A.mean(axis=0)
    A /= np.where(A.any(axis=0), A.std(axis=0), 1)
    return np.column_stack([A, np.ones(len(A))]), y, label


def _bfgs(name: str, shape: tuple[int, int]) -> tuple[Row, Any]:
    A, y, label = _data(name, shape)
    spec = {"loss": "logistic", "ridge": 1}

    def objective(x: Any) -> float:
        return (np.logaddexp(0, (1 - 2 * y) * (A @ x)).sum() + x @ x / 2) / len(A)

    def passes(options: dict[str, Any], most: int) -> float:
        stop = {"tolerance": GOAL, "max_epochs": most + 1}
        try:
            model = rowfit.fit((A, y), solver={"name": "bfgs"} | options, stop=stop, **spec)
        except rowfit.DivergedError:
            return np.inf
        read = model.history()[-1]["rows_read"]
        return read // len(A) - 1 if model.estimate().converged else np.inf

    def best(grid: list[dict[str, Any]]) -> tuple[float, dict[str, Any]]:
        least, chosen = np.inf, grid[0]
        for options in grid:
            if (count := passes(options, int(min(least, MOST_PASSES)))) < least:
                least, chosen = count, options
        return least, chosen

    steps = [{"step_size": eta} for eta in (1, 0.5, 0.25, 2)]
    tuned = [
        step | {"accelerated": True, "mu": share / nu, "nu": nu}
        for step, nu, share in product(steps[:2], (1.5, 10, 100, 1e4), (0.5, 0.1, 0.01))
    ]
    found = {
        "classic": best(steps),
        "accelerated": best(tuned),
        "classic, line search": best([{}]),
        "accelerated, line search": best([{"accelerated": True}]),
    }
    optimum, counts = objective(fitted((A, y), "ksgd", **spec)), list(range(2, 60, 8))
    curves = {}
    for kind, (_, options) in found.items():
        solver = {"name": "bfgs"} | options
        xs = (fitted((A, y), solver, stop={"max_epochs": k + 1}, **spec) for k in counts)
        curves[kind] = counts, [max(objective(x) - optimum, 1e-16) for x in xs]
    eta, fast = found["classic"][1]["step_size"], found["accelerated"][1]
    counted = {
        k: f"{n:.0f}" if n < np.inf else f"over {MOST_PASSES}" for k, (n, _) in found.items()
    }
    return (
        f"Gower, Fig. 2: `bfgs` on {label}; gradients to a tolerance of 1e-6, best of a grid",
        "accelerated slightly ahead",
        f"classic {counted['classic']} (η = {eta}), accelerated {counted['accelerated']} "
        f"(η = {fast['step_size']}, μ = {fast['mu']:.2g}, ν = {fast['nu']:g}); untuned, with the "
        f"line search: {counted['classic, line search']} and {counted['accelerated, line search']}",
    ), curves
