"""Gower, Hanzely, Richtárik and Stich: accelerated inversion (Fig. 1) and BFGS (Fig. 2)."""

from __future__ import annotations

from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.datasets import load_svmlight_file

import rowfit
from rowfit.solvers import invert

from ._shared import Row, fitted, listed, plot, public

GRADIENTS = [5, 15, 25, 40]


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

    optimum = objective(fitted((A, y), "ksgd", **spec))

    def excess(options: dict[str, Any], gradients: int = GRADIENTS[-1]) -> float:
        stop = {"max_epochs": gradients + 1}
        try:
            x = fitted((A, y), {"name": "bfgs"} | options, stop=stop, **spec)
        except rowfit.DivergedError:
            return np.inf
        return max(objective(x) - optimum, 1e-16)

    classic = min(({"step_size": eta} for eta in (0.5, 1, 2)), key=excess)
    grid = product((1.5, 10, 100), (0.1, 0.01, 1e-3, 1e-4))
    fast = min(
        (classic | {"accelerated": True, "mu": share / nu, "nu": nu} for nu, share in grid),
        key=excess,
    )
    kinds = {"classic": classic, "accelerated": fast, "default line search": {}}
    curves = {kind: (GRADIENTS, [excess(o, k) for k in GRADIENTS]) for kind, o in kinds.items()}
    return (
        f"Gower, Fig. 2: `bfgs` on {label}; f − f* after {GRADIENTS[-1]} gradients, best of a grid",
        "accelerated slightly ahead",
        listed({kind: found[-1] for kind, (_, found) in curves.items()})
        + f" (η = {fast['step_size']}, μ = {fast['mu']:.2g}, ν = {fast['nu']:g})",
    ), curves
