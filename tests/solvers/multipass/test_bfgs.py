import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expit

import rowfit
from rowfit.solvers import invert
from support.problems import problem, relative_error

A, b = problem(400, 5, noise=6)
y = (b > 0) * 1.0


def weights(mu, nu):
    gamma = (mu * nu) ** -0.5
    return 1 / (1 + gamma * nu), 1 - (mu / nu) ** 0.5, gamma


def gower(eta, steps, mu=1.0, nu=1.0):
    """Algorithm 3 for the logistic loss with λ = 1/m. μ = ν = 1 gives classic BFGS."""

    def gradient(w):
        return (A.T @ (expit(A @ w) - y) + w) / len(A)

    alpha, beta, gamma = weights(mu, nu)
    w, X, V = np.zeros(5), np.eye(5), np.eye(5)
    for _ in range(steps):
        delta = -eta * X @ gradient(w)
        w, zeta = w + delta, gradient(w + delta) - gradient(w)
        Y, P = alpha * V + (1 - alpha) * X, np.eye(5) - np.outer(delta, zeta) / (delta @ zeta)
        X = np.outer(delta, delta) / (delta @ zeta) + P @ Y @ P.T
        V = beta * V + (1 - beta) * Y - gamma * (Y - X)
    return w


@pytest.mark.parametrize("given", [{}, {"mu": 0.01, "nu": 10}])
def test_bfgs_is_gowers_algorithm(given):
    solver = {"name": "bfgs", "step_size": 0.5, "accelerated": bool(given), **given}
    found = rowfit.fit((A, y), solver=solver, loss="logistic", ridge=1, stop={"max_epochs": 10})
    assert relative_error(found.estimate().coefficients, gower(0.5, 8, **given)) < 1e-10
    assert "stopped short" in found.estimate().warnings[0]


@pytest.mark.parametrize("accelerated", [False, True])
@pytest.mark.parametrize(
    ("loss", "target"),
    [("squared", b), ("logistic", y), ("multinomial", 1.0 * np.digitize(b, [-4, 4]))],
)
def test_the_line_search_reaches_the_optimum_on_unscaled_columns(loss, target, accelerated):
    rows = A * np.geomspace(1e-2, 1e4, 5), target, np.linspace(1, 3, 400)
    spec = {"loss": loss, "intercept": True, "ridge": 0.1}
    solver = {"name": "bfgs", "accelerated": accelerated}
    found = rowfit.fit(rows, solver=solver, stop={"tolerance": 1e-11}, **spec)
    exact = rowfit.fit(rows, **spec)
    method = "predict" if loss == "squared" else "predict_proba"
    assert relative_error(getattr(found, method)(rows[0]), getattr(exact, method)(rows[0])) < 1e-6
    assert found.estimate().converged


@pytest.mark.parametrize("tolerance", [1e-10, 1e-4])
def test_separation_is_never_called_converged(tolerance):
    rows = np.column_stack([A, y * (np.arange(400) < 20)]), y
    found = rowfit.fit(rows, solver="bfgs", loss="logistic", stop={"tolerance": tolerance})
    assert "Separation" in found.estimate().warnings[0]
    assert not found.estimate().converged


def test_too_long_a_step_is_reported():
    with pytest.raises(rowfit.DivergedError, match="step_size"):
        rowfit.fit((A, b), solver={"name": "bfgs", "step_size": 5})


@pytest.mark.parametrize("given", [{}, {"mu": 0.01, "nu": 10}])
def test_invert_is_gowers_algorithm(given):
    M, identity = A.T @ A, np.eye(5)
    alpha, beta, gamma = weights(**given or {"mu": 1, "nu": 1})
    X = V = np.zeros((5, 5))
    for s in np.random.RandomState([0, 0]).standard_normal((12, 5)):
        Y, H = alpha * V + (1 - alpha) * X, np.outer(s, s) / (s @ M @ s)
        X = H + (identity - H @ M) @ Y @ (identity - M @ H)
        V = beta * V + (1 - beta) * Y - gamma * (Y - X)
    found = invert(M, sketch="gaussian", max_steps=12, accelerated=bool(given), **given)
    assert relative_error(found.matrix, X) < 1e-10
    assert not found.converged


@pytest.mark.parametrize("sketch", ["coordinate", "gaussian"])
def test_accelerated_inversion_needs_far_fewer_steps(sketch):
    Q = np.linalg.qr(problem(20, 20)[0])[0]
    M = Q * np.append(1, np.full(19, 200)) @ Q.T
    plain, fast = (invert(M, sketch=sketch, accelerated=on) for on in (False, True))
    assert fast.converged
    assert fast.steps < plain.steps / 4
    assert relative_error(fast.matrix, np.linalg.inv(M)) < 1e-6


@pytest.mark.parametrize("matrix", [A, -np.eye(2), [[1, 2], [0, 1]], [[np.nan]], [[1j]], "a", []])
def test_invert_refuses_what_is_not_positive_definite(matrix):
    with pytest.raises(rowfit.DataError):
        invert(matrix)


def test_importing_the_solvers_package_is_light():
    code = "import sys, rowfit.solvers; sys.exit(bool({'numba', 'scipy'} & set(sys.modules)))"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["bfgs", "coordinate"])
@pytest.mark.parametrize(("column", "target"), [(0, 1e9), (1.7e6, 0), (3, 100)])
def test_a_large_offset_does_not_pass_for_accuracy(solver, column, target):
    rng = np.random.default_rng(0)
    Z = rng.normal(size=(3000, 3))
    y = Z.sum(axis=1) + rng.normal(size=3000)
    spec = {"solver": solver, "intercept": True, "stop": {"tolerance": 1e-6, "max_epochs": 150}}
    found = rowfit.fit((Z + np.array([column, 0, 0]), y + target), **spec).estimate()
    slopes = np.linalg.lstsq(np.c_[np.ones(3000), Z], y)[0][1:]
    assert found.converged or column > 1e6
    assert not found.converged or np.abs(found.coefficients[1:] - slopes).max() < 1e-3
