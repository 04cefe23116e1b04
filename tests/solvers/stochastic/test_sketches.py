from collections import Counter

import numpy as np
import pandas as pd
import pytest

import rowfit
from rowfit.engine.fit import draws
from rowfit.engine.fit.progress import Cursor
from rowfit.storage.source import IndexedSource
from support.papers import chung
from support.problems import lstsq, problem, relative_error, with_ones, write_store
from support.resuming import resumed_at_every_checkpoint

A, b = problem(600, 5)
SKETCHES = ["block_kaczmarz", "kaczmarz", "sparse_rademacher", "sparse_random"]


class Numbered(IndexedSource):
    """Rows that are their own numbers, in chunks of 50."""

    def __init__(self, rows, pool):
        self.rows, self.row_bytes, self.chunks_read = rows, draws._POOL_BYTES // pool, 0

    def edges(self):
        return np.append(np.arange(0, self.rows, 50), self.rows)

    def read(self, spans):
        self.chunks_read += sum((last - 1) // 50 - first // 50 + 1 for first, last in spans)
        yield np.concatenate([np.arange(*span) for span in spans])

    def drawn(self, together, epochs):
        parts = []
        for partition in draws.drawn_partitions(self, together, 0, Cursor(), epochs):
            (raw,) = partition.read()
            parts.append(raw[partition.draw(len(raw))] if partition.draw else raw)
        return np.concatenate(parts)


@pytest.mark.slow
@pytest.mark.parametrize("pool", [200, 1000])
@pytest.mark.parametrize(("rows", "together"), [(600, 1), (600, 20), (613, 1), (613, 70)])
def test_every_row_is_equally_likely_and_costs_no_chunk_of_its_own(rows, together, pool):
    source = Numbered(rows, pool)
    counts = np.bincount(source.drawn(together, 400), minlength=rows)
    assert counts.sum() == 400 * rows
    assert 0 < np.abs(counts - 400).max() < 5 * 20
    assert source.chunks_read < counts.sum() / 20


@pytest.mark.parametrize("pool", [200, 1000])
def test_blocks_come_from_a_partition_with_replacement(pool):
    blocks = Numbered(600, pool).drawn(20, 1).reshape(-1, 20)
    assert (blocks == blocks[:, :1] // 20 * 20 + np.arange(20)).all()
    assert max(Counter(blocks[:, 0]).values()) > 1


@pytest.mark.parametrize("lambda2", [0.0, 1e-3])
def test_sqn_on_drawn_blocks_is_chungs_algorithm(lambda2):
    drawn = Numbered(600, 10**5).drawn(20, 3)
    *_, (x, _, _) = chung(A[drawn], b[drawn], 20, 0.1, lambda2)
    solver = {"name": "sqn", "sketch": "block_kaczmarz", "batch_size": 20, "lambda1": 0.1}
    found = rowfit.fit((A, b), solver=solver | {"lambda2": lambda2}, stop={"max_epochs": 3})
    assert relative_error(found.estimate().coefficients, x) < 1e-9
    assert found.estimate().rows == 600


@pytest.mark.parametrize(("columns", "size"), [(5, 1), (5, 30), (40, 20)])
def test_newton_is_chungs_algorithm(columns, size):
    A, b = problem(600, columns)
    x = np.zeros(columns)
    for k, start in enumerate(range(0, 600, size), 1):
        W, y = A[start : start + size], b[start : start + size]
        x -= np.linalg.pinv(W.T @ W, 1e-10) @ W.T @ (W @ x - y) / k
    found = rowfit.fit((A, b), solver={"name": "newton", "batch_size": size}).estimate()
    assert relative_error(found.coefficients, x) < 1e-9
    assert "weighted solution" in found.warnings[0]


@pytest.mark.slow
def test_sqn_and_newton_part_ways_on_the_three_by_two_example():
    system = np.array([[0.1, 0], [0, 1], [1, -1]]), np.array([1.0, 1, 10])
    for solver, limit in (
        ({"name": "sqn"}, (10.980, 0.990)),
        ({"name": "newton", "step_size": 1.9}, (10.25, 0.75)),
    ):
        solver |= {"sketch": "kaczmarz", "batch_size": 1}
        found = rowfit.fit(system, solver=solver, stop={"max_epochs": 10_000}).estimate()
        assert found.coefficients == pytest.approx(limit, abs=0.05)


@pytest.mark.parametrize("sketch", SKETCHES)
def test_each_sketch_tends_to_weighted_least_squares_and_claims_no_error_bar(sketch):
    weights = np.where(b > 0, 9.0, 1.0)
    target, root = np.abs(b) + 3, np.sqrt(weights)
    solver = {"name": "sqn", "sketch": sketch}
    found = rowfit.fit(
        (A, target, weights), solver=solver, intercept=True, stop={"max_epochs": 300}
    )
    exact = lstsq(root[:, None] * with_ones(A), root * target)
    assert relative_error(found.estimate().coefficients, exact) < 0.02
    assert np.isnan(found.estimate().standard_errors).all()


@pytest.mark.parametrize("sketch", ["kaczmarz", "sparse_rademacher"])
def test_a_level_that_comes_late_is_carried_over(sketch, tmp_path):
    town = np.array(["c", "b"] * 200 + ["a", "c"] * 100)
    table = pd.DataFrame({"x": A[:, 0], "town": town, "y": 2 * A[:, 0] + (town == "b") + 5})
    table.to_csv(tmp_path / "rows.csv", index=False)
    solver = {"name": "sqn", "sketch": sketch, "batch_size": 10}
    found = rowfit.fit(tmp_path / "rows.csv", target="y", solver=solver).estimate()
    assert found.coefficients == pytest.approx([5, 2, 1, 0], abs=1e-9)
    assert any("drew none" in warning for warning in found.warnings)


def test_a_late_class_of_a_text_target_is_carried_over(tmp_path):
    table = pd.DataFrame({"x": A[:, 0], "y": ["c", "b"] * 200 + ["a", "c"] * 100})
    table.to_csv(path := tmp_path / "rows.csv", index=False)
    found = rowfit.fit(path, target="y", solver={"name": "sqn", "sketch": "kaczmarz"}).estimate()
    exact = rowfit.fit(path, target="y").estimate()
    assert relative_error(found.coefficients, exact.coefficients) < 1e-9


def test_a_store_larger_than_the_pool_resumes_exactly(tmp_path, monkeypatch):
    monkeypatch.setattr(draws, "_POOL_BYTES", 5000)
    store = write_store(tmp_path / "rows.zarr", A, b, 50)
    spec = {"solver": {"name": "sqn", "sketch": "sparse_random"}, "stop": {"max_epochs": 2}}
    unbroken = rowfit.fit(store, **spec).estimate()
    assert resumed_at_every_checkpoint(store, spec).to_dict() == unbroken.to_dict()
    assert (
        rowfit.fit(store, **spec, seed=1).estimate().coefficients != unbroken.coefficients
    ).all()


def test_dependent_columns_are_named():
    found = rowfit.fit((A[:, [0, 1, 0]], b), solver={"name": "sqn", "sketch": "kaczmarz"})
    assert "all but explain" in found.estimate().warnings[1]


@pytest.mark.parametrize(
    ("options", "spec"),
    [
        ({"nonzeros": 2}, {}),
        ({"sketch": "sparse_rademacher", "nonzeros": 1.5}, {}),
        ({"sketch": "sparse_random"}, {"loss": "logistic"}),
        ({"sketch": "kaczmarz"}, {"ridge": 1}),
    ],
)
def test_settings_that_make_no_sense_are_refused(options, spec):
    with pytest.raises(rowfit.SpecError):
        rowfit.Model(solver={"name": "sgd"} | options, **spec)
