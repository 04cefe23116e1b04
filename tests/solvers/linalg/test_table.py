"""The kernel for coded rows, against Householder reflections of the spelled-out rows."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import rowfit
from rowfit.core.batch import Batch
from rowfit.core.coded import Category, CodedMatrix
from rowfit.solvers.estimators.least_squares import batch_solution
from rowfit.solvers.linalg import table
from rowfit.solvers.linalg.factor import Factor
from rowfit.solvers.problem import Problem


def coded_rows(rng, rows, levels, numbers, intercept, nested):
    """The first level of each category is rare, and a further one has no row."""
    codes = np.array([rng.integers(1, count, rows) for count in levels])
    codes[np.arange(len(levels)), rng.choice(rows, len(levels), replace=False)] = 0
    if nested and len(levels) > 1:
        codes[-1] = codes[0] % levels[-1]
    categories, first = [], numbers
    for count in levels:
        categories.append(Category(first, count + 1, intercept or bool(categories)))
        first = categories[-1].columns.stop
    X = np.asfortranarray(rng.integers(-999, 999, (rows, numbers)) / 8)
    return CodedMatrix(X, tuple(range(numbers)), codes, tuple(categories), first)


@pytest.mark.slow
@pytest.mark.usefixtures("either_kernel")
@settings(max_examples=150)
@given(
    seed=st.integers(0, 2**31),
    rows=st.sampled_from([150, 1500]),
    levels=st.lists(st.integers(2, 14), min_size=1, max_size=5),
    numbers=st.integers(0, 3),
    targets=st.integers(1, 2),
    weights=st.sampled_from([None, 1, 8]),
    flaws=st.sets(st.sampled_from(["offset", "by level", "nested", "constant", "close fit"])),
    intercept=st.booleans(),
)
def test_it_equals_the_dense_path(seed, rows, levels, numbers, targets, weights, flaws, intercept):
    rng = np.random.default_rng(seed)
    A = coded_rows(rng, rows, levels, numbers, intercept, "nested" in flaws)
    if numbers and "by level" in flaws:
        A.numbers[:, -1] = rng.integers(99, size=levels[0])[A.codes[0]] / 3
    if numbers > 1 and "constant" in flaws:
        A.numbers[:, 1] = 0.1
    noise = 1e-6 if "close fit" in flaws else 1
    b = A @ rng.normal(size=(A.width, targets)) + noise * rng.normal(size=(rows, targets))
    if numbers and intercept and "offset" in flaws:
        A.numbers[:, 0] = np.round(A.numbers[:, 0]) + 1e12
    w = weights and 10 ** rng.uniform(-weights, 0, rows)
    batch, problem = Batch(A, b, w), Problem(A.width, targets, intercept)
    factor = table.reduce_coded(batch)
    dense = Factor.empty(problem.width).append(replace(batch, A=A.toarray()))
    np.testing.assert_allclose(factor.mean, dense.mean, rtol=1e-11, atol=1e-11)
    found, expected = batch_solution(factor, problem), batch_solution(dense, problem)
    assert found.aliased == expected.aliased
    kept = np.setdiff1d(range(problem.terms), found.aliased)
    errors = np.sqrt(expected.inference.squared_errors[kept])
    np.testing.assert_allclose(np.sqrt(found.inference.squared_errors[kept]), errors, rtol=1e-6)
    gap = np.abs(found.x - expected.x)[kept]
    assert (gap <= 1e-4 * noise * errors + 1e-9 * np.abs(expected.x[kept]) + 1e-9).all()


@pytest.mark.parametrize(("levels", "crossed"), [([9, 4], False), ([30, 30, 30, 30], True)])
def test_many_cells_go_by_cross_tabulation_and_no_row_is_spelled_out(levels, crossed, monkeypatch):
    rng, spelled, toarray = np.random.default_rng(0), [], CodedMatrix.toarray
    monkeypatch.setattr(CodedMatrix, "toarray", lambda A: spelled.append(A.shape[0]) or toarray(A))
    table.reduce_coded(Batch(coded_rows(rng, 5000, levels, 2, True, False), np.ones((5000, 1))))
    assert sum(spelled) == 0 if crossed else 0 < sum(spelled) <= 36


def test_a_table_with_zero_weights_and_late_levels_matches_statsmodels():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({name: rng.choice(list("bcdefghijklm"), 6000) for name in "uvw"})
    frame = frame.assign(x=rng.normal(size=6000), y=rng.normal(size=6000), k=rng.poisson(2, 6000))
    frame.loc[5000::9, "u"] = "a"
    frame.loc[frame.v == "m", "k"] = 0
    model = rowfit.Model(target="y", weight="k").update(frame[:3000]).update(frame[3000:])
    expected = smf.wls("y ~ u + v + w + x", used := frame[frame.k > 0], weights=used.k).fit()
    np.testing.assert_allclose(model.estimate().coefficients, expected.params, atol=1e-12)
    np.testing.assert_allclose(model.estimate().standard_errors, expected.bse, rtol=1e-11)
