"""Molitor's thesis, chapters 2, 3, 5 and 6: completion, the hard margin, and sign patterns."""

from __future__ import annotations

import gzip
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.special import expit
from sklearn.svm import SVC

import rowfit

from ._shared import Row, fitted, listed, plot, public


def run(figures: Path) -> list[Row]:
    return [*_completion(), *_hard_margin(figures), _tree(), *_repetition()]


def _completion() -> Iterator[Row]:
    for figure, noise in (("2.1", 0.0), ("2.3", 0.1)):
        ratios = {
            f"{zeros:.0%}/{others:.0%}:": np.mean(
                [_error_ratio(zeros, others, noise, seed) for seed in range(5)]
            )
            for zeros, others in ((0.1, 0.9), (0.2, 0.8), (0.7, 0.7), (0.9, 0.3))
        }
        yield (
            f"Molitor, Fig. {figure}: completion error with the best α over that without, 30 × 30, "
            f"rank 6, noise {noise}, by the share of zeros/non-zeros seen",
            "below 1 where few zeros and many non-zeros are seen",
            listed(ratios, ".2f"),
        )


def _error_ratio(zeros: float, others: float, noise: float, seed: int) -> float:
    random = np.random.default_rng(seed)
    left, right = (
        random.uniform(size=shape) * (random.uniform(size=shape) < density)
        for shape, density in (((30, 6), 0.3), ((6, 30), 0.5))
    )
    M = left @ right
    seen = random.uniform(size=M.shape) < np.where(M == 0, zeros, others)
    given = np.where(seen, M + noise * random.normal(size=M.shape), np.nan)
    # The thesis's ρ = 2σ√(|Ω|/30) suits a squared misfit. (2.5) has the plain norm, so ρ is
    # divided by the size of that, σ√|Ω|.
    rho = 2 / np.sqrt(30) if noise else None
    plain, *structured = (
        np.linalg.norm(rowfit.complete(given, alpha=alpha, rho=rho, tolerance=1e-5).matrix - M)
        for alpha in (0, 1e-1, 1e-2, 1e-3, 1e-4)
    )
    return float(min(structured) / plain)


def _hard_margin(figures: Path) -> Iterator[Row]:
    panels, stages = {}, (1, 3, 8, 20, 40)
    steps = [sum((10 + s) ** 2 for s in range(count)) for count in stages]
    for figure, stretch in (("3.3", 1), ("3.4", 20)):
        support = np.array([[0.5, 1.5], [1.5, 0.5]])
        # The thesis draws its other points without listing them. These are lopsided, so that
        # symmetry alone does not give the answer.
        half = np.vstack([support, support[0] * [[2], [3], [4]], [[3, 1.5]]]) * [1, stretch]
        A, y = np.vstack([half, -half]), np.repeat([1, -1], len(half))
        ours = _gaps(A, y, [fitted((A, y), {"name": "homotopy", "stages": s}) for s in stages])
        descent = _gaps(A, y, _logistic_descent(A, y, steps))
        panels[f"Figure {figure}"] = {
            "homotopy": (steps, ours[:, 1]),
            "logistic descent": (steps, descent[:, 1]),
        }
        yield (
            f"Molitor, Fig. {figure} (points like the thesis's): angle gap and margin gap from "
            f"scikit-learn's SVC after {steps[-1]:,} steps",
            "`homotopy` well ahead of gradient descent on the logistic loss",
            "`homotopy` {:.1e}, {:.1e}; descent {:.1e}, {:.1e}".format(*ours[-1], *descent[-1]),
        )
    plot(figures / "thesis_margin.png", panels, "steps", "margin gap", log_x=True)


def _logistic_descent(A: Any, y: Any, steps: Sequence[int]) -> list[Any]:
    w, found, size = np.zeros(A.shape[1]), [], 1 / np.linalg.norm(A, 2)
    for step in range(1, steps[-1] + 1):
        w = w + size * (y * expit(-y * (A @ w))) @ A
        found += [w] * (step in steps)
    return found


def _gaps(A: Any, y: Any, planes: Sequence[Any]) -> Any:
    """For each plane, 1 − cos(its angle to the SVM's), and how much narrower its margin is."""
    best = SVC(kernel="linear", C=1e9, tol=1e-12).fit(A, y).coef_[0]
    margin, units = 1 / np.linalg.norm(best), [w / np.linalg.norm(w) for w in planes]
    return np.array([(1 - u @ best * margin, margin - (y * (A @ u)).min()) for u in units])


def _digits(kind: str, wanted: range, each: int) -> tuple[Any, Any]:
    """The first images of each digit, or noisy prototypes of the same shape."""
    if (folder := public("mnist")) is None:
        labels = np.repeat(wanted, each)
        noise = np.random.default_rng(len(kind)).normal(size=(len(labels), 784))
        return np.random.default_rng(0).normal(size=(10, 784))[labels] + 3 * noise, labels
    images, labels = (
        np.frombuffer(gzip.decompress((folder / name).read_bytes()), np.uint8, offset=offset)
        for name, offset in (
            (f"{kind}-images-idx3-ubyte.gz", 16),
            (f"{kind}-labels-idx1-ubyte.gz", 8),
        )
    )
    chosen = np.concatenate([np.flatnonzero(labels == digit)[:each] for digit in wanted])
    return images.reshape(-1, 784)[chosen] / 255, labels[chosen]


def _images() -> str:
    return "MNIST" if public("mnist") else "generated images"


def _tree() -> Row:
    train, (test, truth) = _digits("train", range(1, 6), 1000), _digits("t10k", range(1, 6), 200)
    solver = {"name": "scb", "measurements": 500, "levels": 10}
    tree = {"levels": 5, "balanced": True, "groups": [1, {"levels": 10, "groups": [2, 3, 4, 5]}]}
    flat, nested = (
        rowfit.fit(train, solver=solver | more).predict(test) for more in ({}, {"tree": tree})
    )
    cost = np.cumsum([2**level * level for level in range(1, 11)])
    work = (cost[4] + cost[9] * np.mean(nested != 1)) / cost[9]
    return (
        f"Molitor, Fig. 5.7: `scb` on digits 1 to 5 of {_images()}, 500 measurements, 10 levels; "
        "test work by Table 5.1, with every pattern seen",
        "the tree needs less work at like accuracy",
        f"flat {np.mean(flat == truth):.1%}; tree {np.mean(nested == truth):.1%} "
        f"with {work:.0%} of the work",
    )


def _repetition() -> Iterator[Row]:
    train, (test, truth) = _digits("train", range(10), 1000), _digits("t10k", range(10), 100)
    for by_level, where in ((False, "Fig. 6.4"), (True, "§6.4, scores by level")):
        solver = {"name": "scb", "measurements": 500, "levels": 5, "by_level": by_level}
        models = {
            f"{k}:": rowfit.fit(train, solver=solver | {"applications": k}) for k in (1, 2, 4)
        }
        yield (
            f"Molitor, {where}: accuracy of `scb` on {_images()} by applications, 5 levels",
            "rises, most from the first to the second",
            listed(
                {k: np.mean(model.predict(test) == truth) for k, model in models.items()}, ".1%"
            ),
        )
