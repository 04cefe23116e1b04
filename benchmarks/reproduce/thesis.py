"""Molitor's thesis, chapters 2, 3, 5 and 6: completion, the hard margin, and sign patterns."""

import gzip

import numpy as np
from scipy.special import expit
from sklearn.svm import SVC

import rowfit
from benchmarks.reproduce._shared import listed, plot, public


def completion():
    for figure, noise in (("2.1", 0.0), ("2.3", 0.1)):
        ratios = {}
        for zeros, others in ((0.1, 0.9), (0.3, 0.7), (0.7, 0.7), (0.9, 0.3)):
            trials = []
            for seed in range(5):
                rng = np.random.default_rng(seed)
                left, right = (
                    rng.uniform(size=s) * (rng.uniform(size=s) < d)
                    for s, d in (((30, 6), 0.3), ((6, 30), 0.5))
                )
                M = left @ right
                seen = rng.uniform(size=M.shape) < np.where(M == 0, zeros, others)
                given = np.where(seen, M + noise * rng.normal(size=M.shape), np.nan)
                rho = 2 * np.sqrt(seen.sum() / 30) * noise or None
                fits = (
                    rowfit.complete(given, alpha=a, rho=rho, tolerance=1e-5)
                    for a in (0, 1e-1, 1e-2, 1e-3, 1e-4)
                )
                plain, *structured = (np.linalg.norm(fit.matrix - M) for fit in fits)
                trials.append(min(structured) / plain)
            ratios[f"{zeros:.0%}/{others:.0%}:"] = np.mean(trials)
        yield (
            f"Molitor, Figure {figure}: error with α over error without, rank 6, noise {noise}, "
            "by the share of zeros/non-zeros seen",
            "below 1 where few zeros and many non-zeros are seen",
            listed(ratios, ".2f"),
        )


def hard_margin(figures):
    panels = {}
    for figure, stretch in (("3.3", 1), ("3.4", 20)):
        support = np.array([[0.5, 1.5], [1.5, 0.5]])
        # The thesis draws its other points without listing them. These are lopsided, so that
        # symmetry alone does not give the answer.
        half = np.vstack([support, support[0] * [[2], [3], [4]], [[3, 1.5]]]) * [1, stretch]
        A, y = np.vstack([half, -half]), np.repeat([1, -1], len(half))
        best = SVC(kernel="linear", C=1e9, tol=1e-12).fit(A, y).coef_[0]

        def gaps(w, A=A, y=y, best=best):
            unit = w / np.linalg.norm(w)
            return 1 - unit @ best / np.linalg.norm(best), 1 / np.linalg.norm(best) - (
                y * (A @ unit)
            ).min()

        ours, descent, counts, w, done = [], [], [], np.zeros(2), 0
        for stages in (1, 3, 8, 20, 40):
            counts.append(sum((10 + s) ** 2 for s in range(stages)))
            ours.append(
                gaps(
                    rowfit.fit((A, y), solver={"name": "homotopy", "stages": stages})
                    .estimate()
                    .coefficients
                )
            )
            for _ in range(counts[-1] - done):
                w = w + (y * expit(-y * (A @ w))) @ A / np.linalg.norm(A, 2)
            descent.append(gaps(w))
            done = counts[-1]
        panels[f"Figure {figure}"] = {
            "homotopy": (counts, np.array(ours)[:, 1]),
            "logistic descent": (counts, np.array(descent)[:, 1]),
        }
        yield (
            f"Molitor, Figure {figure}: angle gap and margin gap from SVC "
            f"after {done:,} steps, on like data",
            "homotopy well ahead of gradient descent on the logistic loss",
            "homotopy {:.1e}, {:.1e}; descent {:.1e}, {:.1e}".format(*ours[-1], *descent[-1]),
        )
    plot(figures / "thesis_margin.png", panels, "steps", "margin gap", log_x=True)


def digits(kind, wanted, each):
    """The first images of each digit, or noisy prototypes of the same shape."""
    if (path := public(f"mnist/{kind}-images-idx3-ubyte.gz")) is None:
        labels = np.repeat(wanted, each)
        noise = np.random.default_rng(len(kind)).normal(size=(len(labels), 784))
        return np.random.default_rng(0).normal(size=(10, 784))[labels] + 3 * noise, labels
    images = np.frombuffer(gzip.decompress(path.read_bytes()), np.uint8, offset=16).reshape(-1, 784)
    labels = np.frombuffer(
        gzip.decompress(public(f"mnist/{kind}-labels-idx1-ubyte.gz").read_bytes()),
        np.uint8,
        offset=8,
    )
    chosen = np.concatenate([np.flatnonzero(labels == digit)[:each] for digit in wanted])
    return images[chosen] / 255, labels[chosen]


def sign_patterns():
    data = "MNIST" if public("mnist") else "generated images"
    train, (test, truth) = digits("train", range(1, 6), 1000), digits("t10k", range(1, 6), 200)
    solver = {"name": "scb", "measurements": 500, "levels": 10}
    tree = {"levels": 5, "balanced": True, "groups": [1, {"levels": 10, "groups": [2, 3, 4, 5]}]}
    flat, nested = (
        rowfit.fit(train, solver=solver | more).predict(test) for more in ({}, {"tree": tree})
    )
    cost = np.cumsum([2**level * level for level in range(1, 11)])
    work = np.where(nested == 1, cost[4], cost[9]).mean() / cost[9]
    yield (
        f"Molitor, Figure 5.7: digits 1 to 5 of {data}, 500 measurements, 10 levels; "
        "work by Table 5.1 with every pattern seen",
        "the tree needs less test work at like accuracy (about 89%)",
        f"flat {np.mean(flat == truth):.1%}; tree {np.mean(nested == truth):.1%} "
        f"with {work:.0%} of the work",
    )
    train, (test, truth) = digits("train", range(10), 1000), digits("t10k", range(10), 100)
    for by_level, figure in ((False, "6.4"), (True, "6.5")):
        solver = {"name": "scb", "measurements": 500, "levels": 5, "by_level": by_level}
        found = {
            f"{k}:": np.mean(
                rowfit.fit(train, solver=solver | {"applications": k}).predict(test) == truth
            )
            for k in (1, 2, 4)
        }
        yield (
            f"Molitor, Figure {figure}: accuracy on {data} by applications, 5 levels"
            + ", scores by level" * by_level,
            "rises, most from the first to the second",
            listed(found, ".1%"),
        )


def run(figures):
    return [*completion(), *hard_margin(figures), *sign_patterns()]
