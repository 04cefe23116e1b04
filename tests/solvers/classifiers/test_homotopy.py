import numpy as np
import pytest
from sklearn.svm import SVC

import rowfit
from support.problems import relative_error, write_store
from support.resuming import resumed_at_every_checkpoint

SUPPORT = np.array([[0.5, 1.5], [1.5, 0.5]])
A = np.vstack([sign * SUPPORT * size for sign in (1, -1) for size in (1, 2, 3)])
y = np.sign(A[:, 0])


def algorithm_one(A, y, stages, s0=10, p=0.5, r=2, best=False):
    epsilon = (np.log(s0) - np.log(s0 - 1)) / np.log(s0)
    alpha = min((r - 2 * p) / (2 * (1 + epsilon)), 1 - p)
    C, w = max(4, s0**p * (s0 - 1) ** alpha / 2), np.zeros(A.shape[1])
    for s in range(stages):
        penalty, t = (s0 + s) ** -p, (s0 + s) ** r
        eta, path = C * (s0 + s - 1) ** -alpha / np.sqrt(t), [w]
        for _ in range(t):
            w = (1 - penalty * eta) * w + eta * (y * (y * (A @ w) <= 1)) @ A / len(y)
            path.append(w)
        values = [penalty * v @ v / 2 + np.maximum(0, 1 - y * (A @ v)).mean() for v in path[:-1]]
        w = path[np.argmin(values)] if best else np.mean(path[1:], axis=0)
    return w


@pytest.mark.parametrize("iterate", ["average", "best"])
@pytest.mark.parametrize("kept_bytes", [1 << 20, 0])
def test_it_is_the_thesis_algorithm_in_memory_or_summed_over_passes(
    monkeypatch, kept_bytes, iterate
):
    monkeypatch.setattr("rowfit.solvers.classifiers.homotopy._KEPT_BYTES", kept_bytes)
    skewed = A @ [[1, 0.3], [0, 2.1]]
    found = rowfit.fit(
        (skewed, y), solver={"name": "homotopy", "s0": 4, "stages": 3, "iterate": iterate}
    ).estimate()
    w = algorithm_one(skewed, y, 3, s0=4, best=iterate == "best")
    assert relative_error(found.coefficients, w) < 1e-10
    assert found.margin == pytest.approx((y * (skewed @ w)).min() / np.linalg.norm(w))


@pytest.mark.parametrize("options", [{}, {"batch_size": 6, "stages": 12}])
@pytest.mark.slow
def test_the_plane_and_margin_approach_scikit_learns(options):
    moved = A * [2, 4] + [50, -20]
    peer = SVC(kernel="linear", C=1e9, tol=1e-9).fit(moved, y)
    model = rowfit.fit(
        (moved, np.where(y > 0, "up", "down")),
        solver={"name": "homotopy", **options},
        intercept=True,
    )
    w, v = model.estimate().coefficients[1:], peer.coef_[0]
    assert 1 - w @ v / np.linalg.norm(w) / np.linalg.norm(v) < 1e-3
    assert 0.97 < model.estimate().margin * np.linalg.norm(v) <= 1 + 1e-6
    assert (model.predict(moved) == np.where(y > 0, "up", "down")).all()


def test_a_tolerance_is_met_only_by_a_margin_proved_near_the_widest():
    found = rowfit.fit((A, y), loss="hinge", stop={"tolerance": 0.01}).estimate()
    assert (found.converged, found.warnings) == (True, [])
    assert 0.99 * np.sqrt(2) <= found.margin <= np.sqrt(2) + 1e-12


def test_classes_that_overlap_are_reported():
    spec = {
        "solver": {"name": "homotopy", "stages": 4},
        "stop": {"tolerance": 0.5},
        "intercept": True,
    }
    found = rowfit.fit((np.vstack([A, A[:1]]), np.append(y, -1)), **spec).estimate()
    assert (found.margin <= 0, found.converged) == (True, False)
    assert "not separable" in found.warnings[0]


def test_it_resumes_serves_and_refuses_a_stream(server, create):
    spec = {"solver": {"name": "homotopy", "stages": 2, "s0": 3, "batch_size": 5}}
    unbroken, model = rowfit.fit((A, y), **spec).estimate().to_dict(), create(**spec)
    assert resumed_at_every_checkpoint((A, y), spec).to_dict() == unbroken
    assert server.post(model, A, y).status_code == 409
    server.finish(server.start_job(model, write_store(server.sources / "margin", A, y, 1)))
    assert server.estimate(model) == unbroken
