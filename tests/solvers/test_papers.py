import numpy as np
import pytest

import rowfit
from support.papers import chung, patel
from support.problems import lstsq, problem, relative_error, with_ones

A, b = problem(rows=1003, columns=5)
X0 = [3.0, -1.0, 0.5, 0.0, 2.0]


@pytest.mark.parametrize(
    ("options", "paper"),
    [
        ({"gamma2": 0.25}, {}),
        ({"gamma2": 1e-4}, {}),
        ({"gamma2": 38_000, "prior_variance": 10, "x0": X0}, {"prior": 10, "x0": X0}),
        ({"gamma2": "1/k"}, {}),
        ({"gamma2": "1/k", "prior_variance": 1e-6, "x0": X0}, {"prior": 1e-6, "x0": X0}),
        ({"gamma2": "adaptive"}, {}),
        ({"gamma2": "adaptive", "lower": 0.4, "upper": 2}, {"L": 0.4, "U": 2}),
        ({"gamma2": "adaptive", "threshold": 1, "x0": X0}, {"T": 1, "x0": X0}),
        ({"gamma2": "adaptive", "start_trace": 0.2}, {"start": 0.2}),
        (
            {"gamma2": "adaptive", "threshold": 1, "prior_variance": 300, "lower": 0.1},
            {"T": 1, "prior": 300, "L": 0.1},
        ),
    ],
)
def test_ksgd_is_patels_recursion(options, paper):
    x, M = patel(A, b, options["gamma2"], **paper)
    model = rowfit.fit((A, b), solver=options)
    assert relative_error(model.estimate().coefficients, x) < 1e-9
    assert relative_error(model.covariance(), M) < 1e-9
    assert model.estimate().covariance_trace == pytest.approx(np.trace(M), rel=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 3, 40])
@pytest.mark.parametrize(
    ("options", "paper"),
    [
        ({"lambda1": 0.01}, {}),
        ({"lambda1": 50, "x0": X0}, {"x0": X0}),
        ({"lambda1": 0.1, "lambda2": 0.004}, {"lambda2": 0.004}),
        ({"lambda1": 0.1, "step_size": 0.5, "step_decay": 0.8}, {"step": 0.5, "decay": 0.8}),
        ({"lambda1": 0.1, "max_eigenvalue": 1.25}, {"cap": 1.25}),
        ({"lambda1": 0.1, "max_eigenvalue": 0.029, "x0": X0}, {"cap": 0.029, "x0": X0}),
    ],
)
def test_sqn_is_chungs_recursion(options, paper, size):
    steps = list(chung(A, b, size, options["lambda1"], **paper))
    x, B, _ = steps[-1]
    noise = np.sum((A @ lstsq(A, b) - b) ** 2) / (len(b) - 5)
    model = rowfit.fit((A, b), solver={"name": "sqn", "batch_size": size, **options})
    assert relative_error(model.estimate().coefficients, x) < 1e-9
    assert relative_error(model.covariance(), noise * B / len(steps)) < 1e-9


def test_the_cap_in_these_cases_really_binds():
    free, capped = (list(chung(A, b, 1, 0.1, cap=cap))[-1][0] for cap in (np.inf, 1.25))
    assert relative_error(capped, free) > 1e-4


def test_the_woodbury_recursion_keeps_its_digits_on_unscaled_columns():
    scaled = A * [1, 1e2, 1e4, 1e5, 1] + [0, 0, 0, 0, 1e3]
    solver = {"name": "sqn", "max_eigenvalue": 1e90, "batch_size": 2}
    found = rowfit.fit((scaled, b), solver=solver).estimate().coefficients
    prior = np.sqrt(1e-5) * np.eye(5)
    expected = lstsq(np.vstack([scaled, prior]), np.append(b, np.zeros(5)))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_an_intercept_is_the_recursion_on_a_column_of_ones():
    x, _ = patel(with_ones(A), b + 7, "adaptive")
    found = rowfit.fit((A, b + 7), intercept=True, solver={"gamma2": "adaptive"}).estimate()
    assert relative_error(found.coefficients, x) < 1e-9


def test_a_prior_without_gamma2_is_weighed_against_the_residual_variance():
    noise = np.sum((A @ lstsq(A, b) - b) ** 2) / (len(b) - 5)
    x, M = patel(A, b, noise, prior=1e-3, x0=X0)
    model = rowfit.fit((A, b), solver={"prior_variance": 1e-3, "x0": X0})
    assert relative_error(model.estimate().coefficients, x) < 1e-9
    assert relative_error(model.covariance(), M) < 1e-9


def test_a_wrong_gamma2_is_flagged_and_the_expected_error_stays_calibrated():
    wrong = rowfit.fit((A, b), solver={"gamma2": 1e-4}).estimate()
    assert wrong.expected_squared_error == pytest.approx(0.25 * 5 / len(b), rel=0.15)
    assert "more than ten times" in wrong.warnings[0]
    assert rowfit.fit((A, b), solver={"gamma2": 0.25}).estimate().warnings == []


def test_divergence_is_reported_and_the_last_good_state_is_kept():
    model = rowfit.Model(solver={"name": "sqn", "lambda2": 100, "batch_size": 5})
    before = model.update(A[:5], b[:5]).estimate().to_dict()
    with pytest.raises(rowfit.DivergedError, match="step_size"):
        model.update(A, b)
    assert model.estimate().to_dict() == before


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ({"solver": "adam"}, "unknown solver 'adam'; use ksgd, sqn"),
        ({"solver": {"gamma": 1}}, "solver.gamma: unknown field"),
        ({"solver": {"gamma2": -1}}, "solver.gamma2"),
        ({"solver": {"lower": 1}}, "only with gamma2"),
        ({"solver": {"x0": [1, 2]}}, "2 values but the model has 5"),
        ({"solver": {"gamma2": "1/k"}, "ridge": 1}, "prior_variance instead"),
        ({"solver": {"name": "sqn", "lambda2": 2, "max_eigenvalue": 1}}, "above lambda2"),
        ({"stop": {"trace": 0}}, "stop.trace"),
        ({"stop": {"trace": float("nan")}}, "stop.trace"),
        ({"features": ["x"]}, "give a target"),
        ({"target": "y", "features": ["Y"]}, "used twice"),
    ],
)
def test_a_bad_spec_names_its_field(spec, message):
    with pytest.raises(rowfit.SpecError, match=message):
        rowfit.fit((A, b), **spec)
