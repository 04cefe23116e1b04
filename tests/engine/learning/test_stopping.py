import numpy as np
import pytest
import zarr

import rowfit
from support.papers import chung
from support.problems import lstsq, problem, relative_error, write_store

TRUTH = np.arange(1.0, 6)


def squared_error(estimate):
    return np.sum((estimate.coefficients - TRUTH) ** 2)


@pytest.mark.parametrize(
    "noise", [1, *(pytest.param(n, marks=pytest.mark.slow) for n in (0.01, 100))]
)
@pytest.mark.slow
def test_a_stream_stops_at_the_error_asked_for(noise):
    epsilon = 5 * noise**2 / 600
    errors = []
    for seed in range(60):
        A, b = problem(1200, 5, noise, seed)
        model = rowfit.Model(stop={"trace": epsilon})
        for start in range(0, 1200, 30):
            if (
                found := model.update(A[start : start + 30], b[start : start + 30]).estimate()
            ).converged:
                break
        assert found.stop_reason == "trace"
        errors.append(squared_error(found))
    assert 0.5 < np.mean(errors) / epsilon < 1.5


@pytest.mark.parametrize(("noise", "solver"), [(0.01, "ksgd"), (100, "sqn")])
@pytest.mark.slow
def test_a_stored_source_stops_at_the_error_asked_for(noise, solver):
    epsilon = 5 * noise**2 / 1000
    spec = {"solver": solver, "stop": {"trace": epsilon}}
    found = [rowfit.fit(problem(8000, 5, noise, seed), **spec).estimate() for seed in range(60)]
    assert 0.5 < np.mean([squared_error(one) for one in found]) / epsilon < 1.5
    assert np.median([one.rows for one in found]) < 1300


def sorted_store(seed, rows, chunk):
    A, b = problem(rows, 5, 5.0, seed)
    order = np.argsort(b)
    return zarr.array(A[order], chunks=(chunk, 5)), zarr.array(b[order], chunks=(chunk,))


@pytest.mark.parametrize("needed", [300, pytest.param(3000, marks=pytest.mark.slow)])
@pytest.mark.slow
def test_a_sorted_store_does_not_stop_with_false_confidence(needed):
    epsilon = 5 * 25 / needed
    good = 0
    for seed in range(20):
        found = rowfit.fit(sorted_store(seed, 20_000, 400), stop={"trace": epsilon}, seed=seed)
        good += found.estimate().rows == 20_000 or squared_error(found.estimate()) < 10 * epsilon
    assert good >= 18


def test_a_rule_that_holds_only_on_disagreeing_chunks_is_not_called_converged():
    stop = {"trace": 0.05, "max_rows": 6000}
    found = rowfit.fit(sorted_store(0, 40_000, 400), stop=stop).estimate()
    assert found.covariance_trace < 0.05
    assert (found.converged, found.stop_reason) == (False, "max_rows")
    assert "not known to be like the rest" in found.warnings[0]


def test_a_stop_rule_stops_the_reading():
    class Counted:
        def __init__(self, array):
            self.array, self.read = array, 0
            self.shape, self.dtype, self.chunks = array.shape, array.dtype, (100, 5)

        def __getitem__(self, rows):
            self.read += rows.stop - rows.start
            return self.array[rows]

    A, b = problem(400_000, 5, 1.0)
    found = rowfit.fit((counted := Counted(A), b), stop={"trace": 5 / 10_000}).estimate()
    assert found.converged
    assert 9000 < found.rows <= counted.read < 20_000


def test_the_seed_picks_the_chunks(tmp_path):
    store = write_store(tmp_path / "s", *problem(5000, 5))
    x = [
        rowfit.fit(store, stop={"max_rows": 300}, seed=s).estimate().coefficients for s in (1, 1, 2)
    ]
    assert (x[0] == x[1]).all()
    assert (x[0] != x[2]).all()


def test_relative_error_stops_where_its_formula_says():
    found = rowfit.fit(problem(50_000, 5, 1.0), stop={"relative_error": 0.005}).estimate()
    assert found.stop_reason == "relative_error"
    assert 0.004 < np.sqrt(found.covariance_trace) / np.linalg.norm(found.coefficients) <= 0.005


@pytest.mark.slow
def test_tolerance_holds_at_the_steps_where_chungs_tests_do():
    A, b = problem(3000, 5)
    tolerance, xs, fs, expected = 2e-2, [np.zeros(5)], [], []
    for x, _, f in chung(A, b, 25, 0.01):
        xs.append(x)
        fs.append(f)
        before, now = np.mean(fs[-11:-1] or 0), np.mean(fs[-10:])
        small_step = np.abs(x - xs[-2]).max() < np.sqrt(tolerance) * (1 + np.abs(x).max())
        expected.append(
            len(fs) > 10 and small_step and abs(before - now) < tolerance * (1 + before)
        )
    solver = {"name": "sqn", "batch_size": 25, "lambda1": 0.01}
    model, found = rowfit.Model(solver=solver, stop={"tolerance": tolerance}), []
    for start in range(0, 3000, 25):
        model.update(A[start : start + 9], b[start : start + 9])
        found.append(model.update(A[start + 9 : start + 25], b[start + 9 : start + 25]).estimate())
    assert [one.converged for one in found] == expected
    assert 10 < sum(expected) < 100
    stopped = rowfit.fit((A, b), solver=solver, stop={"tolerance": tolerance}).estimate()
    assert (stopped.stop_reason, stopped.rows % 25) == ("tolerance", 0)
    assert stopped.rows < 3000


@pytest.mark.parametrize("solver", ["ksgd", {"gamma2": "adaptive"}])
def test_max_rows_is_exact_and_counts_only_rows_learned(solver):
    A, b = problem(5000)
    A[::7, 0] = np.nan
    found = rowfit.fit((A, b), solver=solver, on_missing="drop", stop={"max_rows": 1234}).estimate()
    assert (found.rows, found.stop_reason, found.converged) == (1234, "max_rows", False)


def test_later_epochs_move_the_iterate_but_add_no_evidence():
    A, b = problem(600)
    solver = {"name": "sqn", "step_size": 0.5, "batch_size": 20}
    one, many = (
        rowfit.fit((A, b), solver=solver, stop={"max_epochs": k}).estimate() for k in (1, 9)
    )
    assert (many.rows, many.stop_reason) == (600, "max_epochs")
    exact = rowfit.fit((A, b), stop={"max_epochs": 9}).estimate()
    assert (exact.rows, exact.stop_reason) == (600, "exhausted")
    assert exact.covariance_trace < many.expected_squared_error < one.expected_squared_error / 4
    assert relative_error(many.coefficients, lstsq(A, b)) < relative_error(
        one.coefficients, lstsq(A, b)
    )


def test_an_iterate_that_lags_its_trace_is_not_called_converged():
    solver = {"name": "sqn", "step_size": 0.01}
    found = rowfit.fit(problem(3000), solver=solver, stop={"trace": 0.01}).estimate()
    assert found.covariance_trace < 0.01 < found.expected_squared_error
    assert not found.converged


@pytest.mark.parametrize("solver", ["ksgd", {"gamma2": 1e-4}])
def test_no_rule_fires_before_thirty_residual_degrees_of_freedom(solver):
    A, b = problem(34, 4)
    model = rowfit.Model(solver=solver, stop={"trace": 1e3})
    assert not model.update(A[:33], b[:33]).estimate().converged
    assert model.update(A[33:], b[33:]).estimate().converged


def test_rows_with_no_noise_stop_at_once():
    found = rowfit.fit(problem(50_000, 5, 0.0), stop={"trace": 1e-12}).estimate()
    assert found.converged
    assert found.rows < 1000


def test_a_text_file_is_read_to_its_end_since_it_may_be_sorted(tmp_path):
    A, b = problem(3000, 2)
    np.savetxt(tmp_path / "t.csv", np.c_[A, b], delimiter=",", header="u,v,y", comments="")
    found = rowfit.fit(tmp_path / "t.csv", target="y", stop={"trace": 1}).estimate()
    assert (found.rows, found.converged) == (3000, True)
    assert "rowfit convert" in found.warnings[0]


@pytest.mark.slow
def test_history_is_bounded_and_spans_the_whole_life():
    A, b = problem(3000)
    model = rowfit.Model()
    for start in range(0, 3000, 3):
        model.update(A[start : start + 3], b[start : start + 3])
    rows = np.array([point["rows"] for point in model.history()])
    assert (len(rows), rows[0], rows[-1]) == (256, 3, 3000)
    assert np.diff(rows).max() < 100
    last, before = model.history()[-1], lstsq(A[:-3], b[:-3])
    assert last["loss"] == pytest.approx(np.mean((A[-3:] @ before - b[-3:]) ** 2))
    assert last["step_norm"] == pytest.approx(np.linalg.norm(lstsq(A, b) - before))
