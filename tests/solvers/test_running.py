"""Small batches to a wide model get their trace without a solve."""

import numpy as np
import pytest

import rowfit
from rowfit.solvers.linalg import blas
from support.problems import problem

N = 240


@pytest.fixture
def inversions(monkeypatch):
    found, invert = [], blas.invert_upper
    monkeypatch.setattr(blas, "invert_upper", lambda R: found.append(len(R)) or invert(R))
    return found


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spec", "offset"), [({}, 0), ({"intercept": True}, 1e9), ({"intercept": True, "ridge": 50}, 3)]
)
def test_the_trace_after_each_batch_is_that_of_a_fresh_solve(spec, offset, inversions):
    A, b = problem(1300, N)
    A, b, w = A + offset, np.column_stack([b, b**2]), np.linspace(0.5, 2, 1300)
    model = rowfit.Model(**spec).update(A[:1000], b[:1000], w[:1000])
    inversions.clear()
    for start in range(1000, 1300, 5):
        model.update(*(part[start : start + 5] for part in (A, b, w)))
    assert len(inversions) <= 12
    for point in model.history()[1::7]:
        rows = slice(point["rows"])
        X = np.column_stack([np.ones(1300), A - A[rows].mean(0)])[rows, 0 if spec else 1 :]
        X, y = (X if spec else A[rows]) * np.sqrt(w[rows, None]), b[rows] * np.sqrt(w[rows, None])
        M = np.linalg.inv(X.T @ X + spec.get("ridge", 0) * np.diag(np.arange(X.shape[1]) > 0))
        noise = ((y - X @ M @ X.T @ y) ** 2).sum() / (len(y) - np.trace(M @ X.T @ X))
        back = np.append(1, -A[rows].mean(0))
        trace = np.trace(M[1:, 1:]) + back @ M @ back if spec else np.trace(M)
        assert point["covariance_trace"] == pytest.approx(
            noise * trace, rel=1e-6 if offset > 9 else 1e-10
        )


def test_a_row_that_would_cancel_the_old_inverse_is_solved_afresh():
    A, b = problem(1001, N)
    A[:1000, 0] *= 1e-9
    model = rowfit.Model().update(A[:1000], b[:1000]).update(A[1000:], b[1000:])
    expected = rowfit.fit((A, b)).estimate().covariance_trace
    assert model.history()[-1]["covariance_trace"] == pytest.approx(expected, rel=1e-10)
