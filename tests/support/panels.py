"""A generated panel, with something for each kind of model, and comparisons by term name."""

import numpy as np
import pandas as pd

import rowfit
from support.tables import our_name

KINDS = {
    "formula": {"formula": "log(size) ~ x*town + bs(age, knots=[40]) + C(year)"},
    "effects": {"formula": "y ~ x*town | worker + firm^year", "weight": "w"},
    "instruments": {"formula": "y ~ x + town | firm | price ~ z + z2"},
    "tweedie": {"formula": "cost ~ x + town", "loss": "tweedie", "power": 1.5, "offset": "log(w)"},
    "clustered": {"formula": "y ~ x | worker + firm", "covariance": "cluster", "cluster": "firm"},
    "gravity": {
        "formula": "count ~ x + town | firm + year",
        "loss": "poisson",
        "covariance": "hc1",
    },
}
"""The first three are exact on a stream too."""


def panel(rows=1500, seed=0, workers=120, firms=15):
    """`price` is confounded, and `z` and `z2` are its instruments. The noise is uneven."""
    rng = np.random.default_rng(seed)
    worker, firm, year = (rng.integers(n, size=rows) for n in (workers, firms, 5))
    x, z, z2, hidden = rng.normal(size=(4, rows))
    x += firm / firms
    level = rng.normal(size=workers)[worker] / 2 + rng.normal(size=firms)[firm] / 3 + year / 10
    town = rng.integers(3, size=rows)
    price, exposure = z + z2 / 2 + hidden + x / 2, rng.uniform(0.2, 2, rows)
    mean = np.exp(0.3 * x + level + town / 5)
    counts = rng.poisson(mean * exposure)
    return pd.DataFrame(
        {
            "worker": worker * 7 + 1000,
            "firm": [f"firm {n}" for n in firm],
            "year": 2000 + year,
            "town": np.array(["York", "Leeds", "Bath"])[town],
            "region": rng.integers(25, size=rows),
            "x": x,
            "age": rng.uniform(20, 70, rows),
            "z": z,
            "z2": z2,
            "price": price,
            "w": rng.uniform(0.5, 3, rows),
            "exposure": exposure,
            "y": 2 * x - price + level + town + hidden + rng.normal(size=rows) * (1 + abs(x)),
            "count": counts,
            "size": rng.gamma(2, mean / 2),
            "cost": rng.gamma(counts + 1e-300, 2.0) * (counts > 0),
        }
    )


def streamed(frame, rows, **spec):
    model = rowfit.Model(**spec)
    for start in range(0, len(frame), rows):
        model.update(frame.iloc[start : start + rows])
    return model


def assert_terms(estimate, coefficients, errors=None, tolerance=1e-8):
    """Each of the estimate's terms is as in the reference, which may have further ones."""

    def by_name(values):
        return values.rename(our_name)[estimate.names]

    np.testing.assert_allclose(estimate.coefficients, by_name(coefficients), tolerance, 1e-12)
    if errors is not None:
        np.testing.assert_allclose(estimate.standard_errors, by_name(errors), tolerance)


def assert_same(found, expected, tolerance=1e-9):
    assert (found.names, found.rows) == (expected.names, expected.rows)
    for field in ("coefficients", "standard_errors"):
        np.testing.assert_allclose(getattr(found, field), getattr(expected, field), tolerance)
