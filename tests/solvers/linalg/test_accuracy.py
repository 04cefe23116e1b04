"""The kernel against certified values, exact arithmetic and LAPACK."""

import re
from fractions import Fraction

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st

import rowfit
from rowfit.core.batch import Batch
from rowfit.solvers.linalg.dense import reduce_rows
from support.problems import lstsq, problem, public_data, relative_error, with_ones

DIGITS = {"Filip": 6.5, "Longley": 10.5, "Norris": 11, "Pontius": 11, "NoInt1": 14, "NoInt2": 14}
DIGITS |= {"Wampler1": 8.5, "Wampler2": 12, "Wampler3": 8.5, "Wampler4": 7.5, "Wampler5": 5.5}


def streamed(A, b, size, **spec):
    model = rowfit.Model(**spec)
    for start in range(0, len(A), size):
        model.update(A[start : start + size], b[start : start + size])
    return model.estimate()


def nist(name):
    lines = public_data(f"nist/{name}.dat").read_text().splitlines()
    certified = {int(m[1]): float(m[2]) for s in lines if (m := re.match(r"\s*B(\d+)\s+(\S+)", s))}
    data = np.array([line.split() for line in lines[60:] if line.strip()], float)
    A = with_ones(data[:, 1:]) if name == "Longley" else data[:, 1:] ** np.array(list(certified))
    return A, data[:, 0], np.array(list(certified.values()))


@pytest.mark.parametrize("solver", ["ksgd", "sqn"])
@pytest.mark.parametrize("size", [1000, 5, 1])
@pytest.mark.parametrize("name", DIGITS)
def test_nist_digits(name, size, solver):
    A, b, certified = nist(name)
    found = streamed(A, b, size, solver=solver)
    assert found.aliased == []
    assert np.abs(found.coefficients / certified - 1).max() <= 10 ** -DIGITS[name]


@pytest.mark.parametrize("name", ["Filip", "Longley", "Wampler4"])
def test_nist_digits_survive_the_gram_routes(name):
    A, b, certified = nist(name)
    found = rowfit.fit((np.tile(A, (301, 1)), np.tile(b, 301))).estimate()
    assert np.abs(found.coefficients / certified - 1).max() <= 10 ** -DIGITS[name]


@pytest.mark.slow
@pytest.mark.parametrize("size", [5000, 7, 1])
@pytest.mark.parametrize("ones", ["intercept", "first", "last"])
def test_timestamps_beside_an_intercept_give_the_exact_slope(size, ones):
    rng = np.random.default_rng(1)
    count = 5000 if size > 1 else 300
    t = 1.7e12 + np.arange(count)
    y = 3 + 0.002 * (t - t[0]) + rng.normal(size=count) * 0.01
    ts, ys = [Fraction(v) for v in t], [Fraction(v) for v in y]
    mean = sum(ts) / count
    slope = sum((u - mean) * v for u, v in zip(ts, ys, strict=True)) / sum(
        (u - mean) ** 2 for u in ts
    )
    A = {"intercept": t[:, None], "first": with_ones(t), "last": with_ones(t)[:, ::-1]}[ones]
    found = streamed(A, y, size, intercept=ones == "intercept")
    assert found.coefficients[0 if ones == "last" else 1] == pytest.approx(float(slope), rel=1e-12)


def conditioned(condition, rows=6000, columns=12):
    rng = np.random.default_rng(2)
    rotation = np.linalg.qr(rng.normal(size=(columns, columns)))[0]
    A = rng.normal(size=(rows, columns)) * np.geomspace(1, 1 / condition, columns) @ rotation
    return A, A @ np.ones(columns)


@pytest.mark.parametrize("condition", [1, 1e2, 1e4, 1e7, 1e10])
def test_the_error_grows_with_the_condition_number_not_its_square(condition):
    A, b = conditioned(condition)
    found = rowfit.fit((A, b)).estimate()
    assert found.rank == 12
    assert relative_error(found.coefficients, np.ones(12)) < 1e-14 * condition


def test_each_block_takes_the_fastest_safe_route():
    def route(A):
        return reduce_rows(Batch(A, np.random.default_rng(0).normal(size=(len(A), 1))))[1]

    A, _ = conditioned(3)
    jump = conditioned(1e9)[0] * 1e12
    assert route(A) == route(with_ones(A) * np.geomspace(1e-8, 1e8, 13)) == "gram"
    assert route(conditioned(1e7)[0]) == "whitened"
    assert route(A[:50]) == "householder"
    assert route(np.vstack([A[:1], jump[:2], A])) == "householder"


@pytest.mark.parametrize("scale", [1e-200, 1e-160, 1e-30, 1e30, 1e140])
def test_a_column_of_any_magnitude_keeps_its_coefficient(scale):
    A, b = problem(2000)
    found = rowfit.fit((A * [1, scale, 1, 1], b)).estimate()
    np.testing.assert_allclose(found.coefficients * [1, scale, 1, 1], lstsq(A, b), rtol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("size", [3000, 11])
def test_constant_zero_and_collinear_columns_are_aliased(size):
    A, b = problem(3000, 3)
    wide = np.column_stack([A[:, :2], np.full(3000, 0.1), A[:, 0] - 3 * A[:, 1], 0 * b, A[:, 2]])
    found, reference = streamed(wide, b, size, intercept=True), sm.OLS(b, with_ones(A)).fit()
    assert (found.rank, found.aliased) == (4, ["x2", "x3", "x4"])
    np.testing.assert_allclose(found.coefficients[[0, 1, 2, 6]], reference.params, rtol=1e-9)
    np.testing.assert_allclose(found.standard_errors[[0, 1, 2, 6]], reference.bse, rtol=1e-9)
    assert found.to_dict()["coefficients"][3:6] == [0, 0, 0]
    assert found.to_dict()["standard_errors"][3:6] == [None] * 3
    assert found.covariance_trace == pytest.approx(np.sum(reference.bse**2))


def test_a_small_column_that_is_the_rounded_difference_of_large_ones_is_aliased():
    rng = np.random.default_rng(3)
    start, length = 1.7e9 + rng.uniform(0, 1e3, 500), rng.uniform(0, 1, 500)
    A = np.column_stack([start, start + length, length])
    assert rowfit.fit((A, length), intercept=True).estimate().aliased == ["x2"]


def test_fewer_rows_than_columns_interpolate_with_no_error_bar():
    A, b = problem(3, 8)
    found = rowfit.fit((A, b)).estimate()
    assert (found.rank, len(found.aliased)) == (3, 5)
    np.testing.assert_allclose(A @ found.coefficients, b, atol=1e-12)
    assert found.covariance_trace is found.noise_variance is None


@given(st.data())
@pytest.mark.slow
def test_any_cut_and_any_merge_order_give_the_batch_answer(data):
    columns, rows = data.draw(st.integers(1, 6)), data.draw(st.integers(20, 900))
    A, b = problem(rows, columns, seed=data.draw(st.integers(0, 99)))
    A = A * 10.0 ** np.array(data.draw(st.tuples(*[st.integers(-3, 3)] * columns)))
    weights = np.random.default_rng(0).uniform(0.1, 10, rows)
    cuts = sorted(data.draw(st.lists(st.integers(0, rows), max_size=4)))
    parts = data.draw(st.permutations(np.split(np.arange(rows), cuts)))
    model = rowfit.Model(intercept=True)
    for part in parts:
        model.merge(rowfit.Model(intercept=True).update(A[part], b[part], weights[part]))
    found, reference = model.estimate(), sm.WLS(b, with_ones(A), weights).fit(method="qr")
    assert np.abs((found.coefficients - reference.params) / reference.bse).max() < 1e-8
    np.testing.assert_allclose(found.standard_errors, reference.bse, rtol=1e-9)
