"""What the experiments share: public data, fits, and plots."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.figure import Figure

import rowfit

Row = tuple[str, str, str]
Curves = Mapping[str, tuple[Sequence[float], Sequence[float]]]


def public(name: str) -> Path | None:
    """A file in the folder of public data, if there is one."""
    folder = os.environ.get("ROWFIT_TEST_DATA")
    return path if folder and (path := Path(folder, name)).exists() else None


def fitted(source: Any, solver: Any, **spec: Any) -> Any:
    return rowfit.fit(source, solver=solver, **spec).estimate().coefficients


def distance(x: Any, reference: Any) -> float:
    return float(np.linalg.norm(x - reference) / np.linalg.norm(reference))


def logistic_loss(A: Any, y: Any, x: Any) -> float:
    return float(np.logaddexp(0, (1 - 2 * y) * (A @ x)).mean())


def listed(values: Mapping[Any, float], form: str = ".1e") -> str:
    return ", ".join(f"{name} {value:{form}}" for name, value in values.items())


def plot(path: Path, panels: Mapping[str, Curves], x: str, y: str, log_x: bool = False) -> None:
    """Panels side by side, with a logarithmic y axis."""
    figure = Figure(figsize=(max(5, 3.6 * len(panels)), 3.2), layout="constrained")
    for axes, (title, curves) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels.items(), strict=True
    ):
        for label, points in curves.items():
            axes.plot(*points, label=label)
        axes.set(title=title, xlabel=x, ylabel=y, yscale="log", xscale="log" if log_x else "linear")
        axes.legend(fontsize=8)
    figure.savefig(path, dpi=80, metadata={"Software": None})
