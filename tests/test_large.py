"""Problems of full size. Each runs in a process of its own where its memory is the point."""

import gzip
import subprocess
import sys

import numpy as np
import pytest
import zarr
from scipy import sparse
from scipy.special import expit

import rowfit
from support.problems import public_data

pytestmark = pytest.mark.slow


def peak_megabytes(script):
    report = "\nprint(open('/proc/self/status').read().partition('VmHWM:')[2].split()[0])"
    result = subprocess.run(
        [sys.executable, "-c", f"import rowfit\n{script}{report}"], capture_output=True, text=True
    )
    assert result.returncode == 0, result.stderr
    return int(result.stdout) * 1024 / 1e6


def mnist(kind):
    images, labels = (
        np.frombuffer(
            gzip.decompress(public_data(f"mnist/{kind}-{name}-ubyte.gz").read_bytes()),
            np.uint8,
            offset=offset,
        )
        for name, offset in (("images-idx3", 16), ("labels-idx1", 8))
    )
    return images.reshape(-1, 784), labels


def test_multinomial_slbfgs_reaches_91_percent_on_mnist():
    (A, y), (test, truth) = mnist("train"), mnist("t10k")
    model = rowfit.fit(
        (A / 255, y), loss="multinomial", solver="slbfgs", intercept=True, stop={"max_epochs": 2}
    )
    print(accuracy := np.mean(model.predict(test / 255) == truth))
    assert accuracy >= 0.91


def test_an_elm_of_300_nodes_reaches_88_percent_on_mnist():
    (A, y), (test, truth) = mnist("train"), mnist("t10k")
    model = rowfit.fit(
        (A, y), categorical=["b"], feature_map={"name": "elm", "scale": 1 / 255}, intercept=True
    )
    print(accuracy := np.mean(model.predict(test) == truth))
    assert accuracy >= 0.88


def documents(rows, columns, each, seed):
    """Words of Zipf-like frequency, and labels from a logistic model of them."""
    rng = np.random.default_rng(seed)
    words = (columns ** rng.uniform(size=(rows, each)) - 1).astype(np.int32)
    A = sparse.csr_array(
        (np.ones(words.size), words.ravel(), np.arange(rows + 1) * each), (rows, columns)
    )
    x = np.random.default_rng(0).normal(size=columns) * 0.3
    scores = A @ x
    return A, 1.0 * (rng.uniform(size=rows) < expit(scores - scores.mean()))


def test_slbfgs_beats_sgd_on_a_set_of_rcv1s_shape_in_under_500_mb(tmp_path):
    A, y = documents(688_329, 112_919, 91, seed=1)
    group = zarr.create_group(store := tmp_path / "rows.zarr")
    X = group.create_group("A", attributes={"encoding-type": "csr_matrix", "shape": A.shape})
    for part in ("data", "indices", "indptr"):
        X.create_array(part, data=getattr(A, part), chunks=(500_000,))
    group.create_array("b", data=y, chunks=(100_000,))
    options = {"slbfgs": {"memory": 5, "update_every": 20}, "sgd": {}}

    def spec(name, beta):
        solver = {"name": name, "batch_size": 1000, "step_size": beta, **options[name]}
        return {"loss": "logistic", "intercept": True, "solver": solver}

    def loss(name, beta):
        try:
            x = rowfit.fit((A, y), **spec(name, beta)).estimate().coefficients
        except rowfit.DivergedError:
            return np.inf
        return np.logaddexp(0, (1 - 2 * y) * (A @ x[1:] + x[0])).mean()

    betas = {"slbfgs": (1, 3, 10, 30), "sgd": (3, 10, 30, 100)}
    losses = {name: [loss(name, beta) for beta in tried] for name, tried in betas.items()}
    print(losses, peak := peak_megabytes(f"rowfit.fit({str(store)!r}, **{spec('slbfgs', 3)})"))
    assert all(np.argmin(found) in (1, 2) for found in losses.values())
    assert min(losses["slbfgs"]) < min(losses["sgd"])
    assert peak < 500


def test_a_million_rows_complete_in_less_memory_than_two_copies_of_them(tmp_path):
    rng = np.random.default_rng(0)
    M = (rng.uniform(size=(10**6, 3)) * (rng.uniform(size=(10**6, 3)) < 0.5)) @ rng.uniform(
        size=(3, 30)
    )
    gaps = rng.uniform(size=M.shape) < 0.2
    zarr.create_array(
        source := str(tmp_path / "in.zarr"), data=np.where(gaps, np.nan, M), chunks=(20_000, 30)
    )
    out = str(tmp_path / "out.zarr")
    peak = peak_megabytes(f"assert rowfit.complete({source!r}, {out!r}, tolerance=1e-3).converged")
    error = np.linalg.norm((zarr.open_group(out)["A"][:] - M)[gaps]) / np.linalg.norm(M[gaps])
    print(peak, error)
    assert (peak < 2 * M.nbytes / 1e6, error < 0.02) == (True, True)
