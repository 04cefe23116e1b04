import numpy as np
import pytest
from scipy.special import expit
from sklearn.linear_model import Ridge

import rowfit
from support.problems import lstsq, problem, relative_error

A, b = problem(3000, 6)
y = (b > 0) * 1.0


def byrd(A, y, size, hessian, L, M, beta):
    """Algorithm 1 for the logistic loss, with H formed as a matrix by BFGS updates."""
    n = A.shape[1]
    w, w_i, w_j, pairs = np.zeros(n), np.zeros(n), np.zeros(n), []
    for k in range(1, len(A) // size + 1):
        rows = slice((k - 1) * size, k * size)
        gradient = A[rows].T @ (expit(A[rows] @ w) - y[rows]) / size
        w_i, H = w_i + w, np.eye(n)
        if k >= 2 * L:
            H *= pairs[-1][0] @ pairs[-1][1] / (pairs[-1][1] @ pairs[-1][1])
            for s, v in pairs[-M:]:
                V = np.eye(n) - np.outer(v, s) / (s @ v)
                H = V.T @ H @ V + np.outer(s, s) / (s @ v)
        w = w - beta / k * H @ gradient
        if k % L == 0:
            S, w_i = A[max(0, k * size - hessian) : k * size], w_i / L
            c = expit(S @ w_i)
            pairs.append((w_i - w_j, S.T @ (c * (1 - c) * (S @ (w_i - w_j))) / len(S)))
            w_j, w_i = w_i, np.zeros(n)
    return w


@pytest.mark.parametrize("hessian", [15, 70, 400])
def test_slbfgs_is_byrds_algorithm(hessian):
    solver = {"name": "slbfgs", "batch_size": 20, "hessian_batch_size": hessian}
    solver |= {"update_every": 5, "memory": 3, "step_size": 1}
    found = rowfit.fit((A, y), loss="logistic", solver=solver).estimate()
    assert relative_error(found.coefficients, byrd(A, y, 20, hessian, 5, 3, 1)) < 1e-9


def test_with_every_pair_skipped_slbfgs_is_sgd():
    shared = {"batch_size": 20, "step_size": 1}
    solvers = [{"name": "sgd"}, {"name": "slbfgs", "min_cosine": 1 - 1e-12}, {"name": "slbfgs"}]
    x = [rowfit.fit((A, b), solver=one | shared).estimate().coefficients for one in solvers]
    assert relative_error(x[1], x[0]) < 1e-12 < 1e-5 < relative_error(x[2], x[0])


def test_sgd_follows_patels_schedule():
    x = np.zeros(6)
    for k, (a, target) in enumerate(zip(A, b, strict=True), 1):
        x -= (0.01 if k <= 100 else 0.1 / (k - 100) ** 0.75) * a * (a @ x - target)
    solver = {"name": "sgd", "batch_size": 1, "step_size": 0.1, "step_decay": 0.75}
    found = rowfit.fit((A, b), solver=solver | {"initial_step": 0.01, "initial_steps": 100})
    assert relative_error(found.estimate().coefficients, x) < 1e-12


@pytest.mark.parametrize("scale", [1e-30, 1, 1e30])
@pytest.mark.parametrize("name", ["sgd", "slbfgs"])
def test_the_default_step_suits_any_scale(name, scale):
    found = rowfit.fit((A * scale, b), solver=name, stop={"max_epochs": 5}).estimate()
    assert relative_error(found.coefficients * scale, lstsq(A, b)) < 2e-3


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sgd", "slbfgs"])
def test_a_ridge_means_the_same_as_for_the_exact_solvers(name):
    found = rowfit.fit((A, b + 3), solver=name, ridge=2000, intercept=True, stop={"max_epochs": 20})
    peer = Ridge(2000).fit(A, b + 3)
    assert (
        relative_error(found.estimate().coefficients, np.append(peer.intercept_, peer.coef_)) < 5e-3
    )


@pytest.mark.parametrize("name", ["sgd", "slbfgs"])
def test_divergence_never_overwrites_a_good_state(name):
    model = rowfit.Model(solver={"name": name, "step_size": 1}).update(A, b)
    before = model.estimate().to_dict()
    with pytest.raises(rowfit.DivergedError, match="step_size"):
        model.update(A * 300, b)
    assert model.estimate().to_dict() == before


def test_a_solver_with_no_trace_stops_on_tolerance_only():
    with pytest.raises(rowfit.SpecError, match="no trace to stop on"):
        rowfit.Model(solver="sgd", stop={"trace": 1})
    found = rowfit.fit((A, b), solver="sgd", stop={"tolerance": 0.01, "max_epochs": 9}).estimate()
    assert found.stop_reason == "tolerance"
