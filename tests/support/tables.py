"""A small table with categories, and a comparison with statsmodels by term name."""

import re

import numpy as np
import pandas as pd

FORMULA = "price ~ area + town + kind"


def houses(rows=600, seed=0):
    rng = np.random.default_rng(seed)
    town, kind = rng.integers(4, size=rows), rng.integers(2, size=rows)
    area = rng.uniform(30, 200, rows).round(1)
    return pd.DataFrame(
        {
            "area": area,
            "town": np.array(["York", "Leeds", "Bath", "Hull"])[town],
            "kind": np.array(["flat", "house"])[kind],
            "price": (50 + 2 * area + 10 * town + 30 * kind + rng.normal(0, 5, rows)).round(2),
        }
    )


def our_name(term):
    return re.sub(r"Q\('(.*)'\)", r"\1", term).replace("[T.", "[").replace("Intercept", "intercept")


def assert_matches(estimate, reference, tolerance=1e-9):
    found = estimate if isinstance(estimate, dict) else estimate.to_dict()
    terms = [our_name(term) for term in reference.params.index]
    assert sorted(terms + found["aliased"]) == sorted(found["names"])
    assert found["rows"] == reference.nobs
    order = [found["names"].index(term) for term in terms]
    for field, expected in (("coefficients", reference.params), ("standard_errors", reference.bse)):
        np.testing.assert_allclose(np.array(found[field], float)[order], expected, rtol=tolerance)
