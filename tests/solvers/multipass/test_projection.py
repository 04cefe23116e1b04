import numpy as np
import pytest
from scipy import sparse

import rowfit
from rowfit.solvers.multipass.kaczmarz import Kaczmarz
from rowfit.solvers.multipass.projection import System
from rowfit.solvers.seeding import frozen_stream
from support.problems import lstsq, problem, relative_error, write_store

NAMES = ["kaczmarz", "coordinate"]
RULES = ["uniform", "norm", "proportional", "capped", "max_distance"]
A, noisy = problem(41, 23)
A = A * np.linspace(1, 3, 41)[:, None] * np.linspace(1, 2, 23)
b = A @ np.ones(23)


def sketches(name, size):
    """B, each H_i = S_i(S_iᵀAB⁻¹AᵀS_i)⁺S_iᵀ, and each block's squared norm."""
    B, S = (np.eye(23), np.eye(41)) if name == "kaczmarz" else (A.T @ A, A)
    blocks = [S[:, i : i + size] for i in range(0, S.shape[1], size)]
    H = [S @ np.linalg.pinv(S.T @ A @ np.linalg.solve(B, A.T) @ S) @ S.T for S in blocks]
    return B, H, np.array([((S.T @ A if name == "kaczmarz" else S) ** 2).sum() for S in blocks])


def molitor(name, rule, size, steps, mu=1.0, nu=1.0):
    """Algorithms 3 to 5 with no table, inside Gower's Algorithm 1, which μ = ν = 1 turns off."""
    B, H, norms = sketches(name, size)
    gamma = (mu * nu) ** -0.5
    alpha, beta = 1 / (1 + gamma * nu), 1 - (mu / nu) ** 0.5
    x = v = np.zeros(23)
    for chance in frozen_stream(0, 0, 0, 4).random_sample(steps):
        y = alpha * v + (1 - alpha) * x
        r = A @ y - b
        f = np.array([r @ one @ r for one in H])
        p = {
            "uniform": np.ones(len(f)),
            "norm": norms,
            "proportional": f,
            "capped": f * (f >= (f.max() + norms @ f / norms.sum()) / 2),
            "max_distance": f == f.max(),
        }[rule]
        i = np.searchsorted(np.cumsum(p) / p.sum(), chance, "right")
        g = np.linalg.solve(B, A.T @ H[i] @ r)
        x, v = y - g, beta * v + (1 - beta) * y - gamma * g
    return x


def fit(rows, name, stop=None, **options):
    return rowfit.fit(rows, solver={"name": name, **options}, stop=stop or {}).estimate()


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("rule", RULES)
@pytest.mark.parametrize("name", NAMES)
def test_each_rule_is_molitors_algorithm(name, rule, size):
    found = fit((A, b), name, sampling=rule, block_size=size, max_steps=30)
    assert relative_error(found.coefficients, molitor(name, rule, size, 30)) < 1e-9
    assert "max_steps" in found.warnings[0]


@pytest.mark.parametrize("size", [1, 3])
@pytest.mark.parametrize("name", NAMES)
def test_acceleration_is_gowers_algorithm(name, size):
    found = fit((A, b), name, block_size=size, max_steps=50, accelerated=True, mu=1e-3, nu=60)
    assert relative_error(found.coefficients, molitor(name, "norm", size, 50, 1e-3, 60)) < 1e-9


@pytest.mark.parametrize("size", [1, 3])
def test_mu_is_exact_and_nu_is_a_close_upper_bound(size):
    _, H, norms = sketches("kaczmarz", size)
    p, Z = norms / norms.sum(), np.array([A.T @ one @ A for one in H])
    E = np.tensordot(p, Z, 1)
    nu = np.linalg.eigvals(np.linalg.solve(E, np.tensordot(p, Z @ np.linalg.inv(E) @ Z, 1))).max()
    found = System.of_rows(Kaczmarz(block_size=size), sparse.csr_array(A)).spectrum
    assert found[0] == pytest.approx(np.linalg.eigvalsh(E)[0])
    assert nu.real <= found[1] < 4 * nu.real


@pytest.mark.parametrize("name", NAMES)
def test_acceleration_wins_on_an_ill_conditioned_system(name):
    Q = np.linalg.qr(problem(30, 30)[0])[0]
    M = Q * np.append(0.02, np.ones(29)) @ Q.T
    x = [fit((M, M @ Q[:, 0]), name, max_steps=15_000, accelerated=on) for on in (False, True)]
    plain, fast = (relative_error(found.coefficients, Q[:, 0]) for found in x)
    assert fast < plain / 100


@pytest.mark.slow
@pytest.mark.parametrize("memory", [64, 0.01])
@pytest.mark.parametrize("rule", ["norm", "max_distance"])
def test_kaczmarz_gives_the_least_norm_solution_of_a_wide_system(rule, memory):
    M = sparse.random_array((30, 200), density=0.1, format="csr", rng=0)
    found = fit((M, b[:30]), "kaczmarz", {"tolerance": 1e-11}, sampling=rule, memory_mb=memory)
    assert relative_error(found.coefficients, lstsq(M.toarray(), b[:30])) < 1e-9
    assert (found.converged, found.stop_reason) == (True, "tolerance")


def test_windows_do_not_depend_on_chunks(tmp_path):
    stores = [write_store(tmp_path / f"{rows}.zarr", A, b, rows) for rows in (7, 41)]
    x = [fit(s, "kaczmarz", memory_mb=0.01, max_steps=100).coefficients for s in stores]
    assert relative_error(*x) < 1e-12


@pytest.mark.parametrize("memory", [64, 0.005])
def test_coordinate_fits_weights_a_ridge_and_two_targets(memory):
    rows = A, np.column_stack([noisy, b + 3]), np.linspace(1, 2, 41)
    solver = {"name": "coordinate", "memory_mb": memory}
    found, exact = (rowfit.fit(rows, solver=s, ridge=50, intercept=True) for s in (solver, "ksgd"))
    assert relative_error(found.estimate().coefficients, exact.estimate().coefficients) < 1e-7


@pytest.mark.slow
@pytest.mark.parametrize("memory", [64, 0.04, 0.01])
def test_kaczmarz_reports_an_inconsistent_system(memory):
    found = fit((A, noisy), "kaczmarz", {"tolerance": 1e-8}, memory_mb=memory)
    assert "inconsistent" in found.warnings[0]
    assert not found.converged


def test_coordinate_says_when_its_answer_is_inexact_or_one_of_many():
    found = fit((A, noisy), "coordinate")
    assert relative_error(found.coefficients, lstsq(A, noisy)) < 1e-8
    assert "inconsistent" in found.warnings[0]
    assert "one solution of many" in fit((A[:5], b[:5]), "coordinate").warnings[0]


@pytest.mark.parametrize("name", NAMES)
def test_a_wrong_nu_is_reported_as_divergence(name):
    with pytest.raises(rowfit.DivergedError, match="nu"):
        fit((A, b), name, accelerated=True, mu=1e-6, nu=1)


def test_the_budget_is_admitted_before_any_row_is_held():
    with pytest.raises(rowfit.LimitError):
        fit((A, b), "kaczmarz", memory_mb=1e6)


def test_a_fit_with_no_pass_says_that_it_is_no_fit():
    assert "no pass" in fit((A, b), "kaczmarz", {"max_epochs": 1}).warnings[0]


@pytest.mark.parametrize("scales", [(1e-170, 1), (1, 1e-170), (1e90, 1e-90), (1e-90, 1e90)])
@pytest.mark.parametrize("name", [*NAMES, "bfgs"])
def test_an_extreme_scale_is_solved_or_reported(name, scales):
    try:
        found = fit((A[:, :3] * scales[0], A[:, 0] * scales[1]), name, {"tolerance": 1e-10})
    except rowfit.RowfitError:
        return
    x = found.coefficients * scales[0] / scales[1]
    assert not found.converged or x == pytest.approx([1, 0, 0], abs=1e-7)


def test_a_job_that_diverges_fails_with_the_reason(server, create):
    model = create(solver={"name": "kaczmarz", "accelerated": True, "mu": 1e-6, "nu": 1})
    write_store(store := server.sources / "diverging", A, b)
    job = server.finish(server.start_job(model, store))
    assert job["state"] == "failed"
    assert "solver.nu" in job["error"]
