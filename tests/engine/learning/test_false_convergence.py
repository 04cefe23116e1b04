"""Streams that meet a rule on the classical trace while the estimate is still far off."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit

import rowfit
from support.problems import problem, relative_error
from support.tables import houses


def until_converged(A, b, size=50, **spec):
    model = rowfit.Model(**spec)
    for start in range(0, len(b), size):
        if (
            found := model.update(A[start : start + size], b[start : start + size]).estimate()
        ).converged:
            break
    return found


def correlated(rows):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(rows, 1)) + 0.1 * rng.normal(size=(rows, 2))
    return A, A @ [3, -3], rng


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_ridge_does_not_stop_a_fit_that_more_rows_would_move(loss):
    A, mean, rng = correlated(300_000)
    b = mean + rng.normal(size=len(A)) if loss == "squared" else rng.random(len(A)) < expit(mean)
    spec = {"ridge": 100 if loss == "squared" else 20, "loss": loss}
    found = rowfit.fit((A, 1.0 * b), stop={"trace": 0.15}, **spec).estimate()
    assert found.converged
    assert ((found.coefficients - [3, -3]) ** 2).sum() < 0.6
    early = rowfit.Model(stop={"trace": 0.15}, **spec).update(A[:500], 1.0 * b[:500]).estimate()
    assert (early.covariance_trace < 0.15, early.converged) == (True, False)
    assert "the ridge still pulls" in early.warnings[-1]


def test_a_ridge_that_only_settles_twin_columns_still_converges():
    A, b = problem(20_000, 2)
    assert until_converged(A[:, [0, 0, 1]], b, 2000, ridge=1, stop={"trace": 1}).rows == 2000


def test_a_relative_error_that_the_intercept_carries_is_warned_of():
    A, b = problem(200, 2, 10.0)
    found = until_converged(A, b + 1e4, intercept=True, stop={"relative_error": 0.01})
    assert found.converged
    assert "met through the size of intercept alone" in found.warnings[0]


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_the_scaled_error_is_each_slopes_in_any_units(loss):
    rng = np.random.default_rng(1)
    A = rng.normal(size=(40_000, 3))
    b = A[:, 0] + 3 * rng.normal(size=len(A))
    b, unit = (b, 1e3) if loss == "squared" else (1.0 * (b > 0), 1)
    spec = {"intercept": True, "loss": loss, "stop": {"scaled_error": 0.03}}
    found = until_converged(A, b, 200, **spec)
    moved = until_converged(A * [1e-3, 1, 1e4] + 1e3, unit * b + (unit - 1), 200, **spec)
    assert (found.stop_reason, moved.rows) == ("scaled_error", found.rows)
    errors = (
        found.standard_errors
        if loss == "logistic"
        else np.fmax(found.standard_errors, found.checked_errors)
    )
    scale = A[: found.rows].std(axis=0) / (b[: found.rows].std() if loss == "squared" else 1)
    assert 0.025 < (errors[1:] * scale).max() <= 0.03


@pytest.mark.slow
def test_a_rule_on_named_terms_waits_for_each_and_projects_the_rows():
    frame, spec = houses(30_000), {"target": "price"}
    goal = rowfit.fit(frame[:4000], **spec).estimate().standard_errors[1]
    stop = {"standard_error": {"area": goal}}
    early = rowfit.Model(stop=stop, **spec).update(frame[:1000]).estimate()
    worst = max(early.standard_errors[1], early.checked_errors[1])
    assert early.rows_to_stop == pytest.approx(1000 * ((worst / goal) ** 2 - 1), abs=1)
    found = rowfit.fit(frame, stop=stop, **spec).estimate()
    assert (found.stop_reason, 3000 < found.rows < 8000) == ("standard_error", True)
    waiting = rowfit.fit(frame, stop={"standard_error": {"town[Ayr]": 9}}, **spec).estimate()
    assert (waiting.converged, '"town[Ayr]"' in waiting.warnings[0]) == (False, True)
    with pytest.raises(rowfit.SpecError, match='names "aera"; the terms are'):
        rowfit.fit(frame, stop={"standard_error": {"aera": 1}}, **spec)


@pytest.mark.parametrize("intercept", [False, True])
def test_a_run_of_equal_targets_does_not_converge_but_an_exact_system_does(intercept):
    A, spec = problem(400, 2)[0], {"intercept": intercept, "stop": {"trace": 1e-6}}
    quiet = until_converged(A, np.zeros(400), **spec)
    assert (quiet.converged, quiet.rows_to_stop) == (False, None)
    assert "one value in every row" in quiet.warnings[0]
    exact = until_converged(A, A @ [1, 2], **spec)
    assert (exact.rows, exact.converged, exact.warnings) == (50, True, [])


@pytest.mark.parametrize("seed", range(5))
def test_a_sorted_stream_under_a_slightly_wrong_model_is_warned_of(seed):
    rng = np.random.default_rng(seed)
    x = np.sort(rng.uniform(0, 10, 20_000))
    b = x + 0.03 * x**2 + rng.normal(size=len(x))
    spec = {"intercept": True, "stop": {"trace": 0.01}}
    found = until_converged(x[:, None], b, 200, **spec)
    assert any("seem to come sorted by x0" in text for text in found.warnings)
    order = rng.permutation(len(x))
    mixed = until_converged(x[order, None], b[order], 200, **spec)
    assert (mixed.warnings, relative_error(mixed.coefficients[1:], [1.3]) < 0.05) == ([], True)


def test_a_fit_that_stops_early_says_that_it_may_lack_levels():
    frame = pd.concat([houses(20_000), houses(1).assign(town="Ayr")])
    model = rowfit.fit(frame, target="price", stop={"scaled_error": 0.05})
    assert 'may not have seen every level of "town", "kind"' in model.estimate().warnings[-1]
    with pytest.raises(rowfit.DataError, match="never seen"):
        model.predict(frame)
    assert rowfit.fit(frame, target="price", stop={"max_rows": 20_001}).estimate().warnings == []


def sales(rows, seed, unit=1):
    rng = np.random.default_rng(seed)
    area = rng.normal(80, 20, rows)
    return pd.DataFrame({"area": area, "price": unit * (50 + 2 * area + rng.normal(0, 30, rows))})


SALES = {"target": "price", "stop": {"scaled_error": 0.012}}


@pytest.mark.parametrize("spec", [{}, {"covariance": "segments"}])
def test_a_batch_in_cents_does_not_make_a_model_converge(spec, tmp_path):
    model = rowfit.Model(**SALES | spec).update(sales(1000, 0))
    assert not model.estimate().converged
    model.update(sales(300, 1, unit=100)).save(tmp_path / "model.zip")
    for held in (rowfit.load(tmp_path / "model.zip"), model):
        for seed in range(2, 8):
            found = held.update(sales(5000, seed)).estimate()
            assert not found.converged
        assert any("300 unusual row(s), which came after row 1,000" in w for w in found.warnings)


def test_the_server_remembers_the_bad_batch_through_a_merge_and_until_a_rollback(server, create):
    with rowfit.Client(server.url) as client:
        model, merged = (client.model(create(**SALES).rpartition("/")[2]) for _ in range(2))
        assert model.update(sales(20_000, 0))["converged"]
        receipts = [model.update(sales(300, seed, unit=100)) for seed in range(5)]
        assert "roll back to version 1" in receipts[0]["warning"]
        assert not any(receipt["converged"] for receipt in receipts)
        assert not merged.merge(model.download())["converged"]
        model.rollback(1)
        assert model.estimate().converged


def test_an_unusual_batch_stops_counting_once_other_rows_outweigh_it():
    wild = sales(10, 1).assign(price=lambda rows: rows.price + 600)
    model = rowfit.Model(target="price", stop={"scaled_error": 0.05}).update(sales(2000, 0))
    assert not model.update(wild).estimate().converged
    assert model.update(sales(4000, 2)).estimate().converged


def test_rows_that_an_early_estimate_only_extrapolated_badly_do_no_damage():
    rng = np.random.default_rng(0)
    A = np.append(rng.normal(0, 0.01, 200), rng.normal(0, 10, 2000))[:, None]
    b = A[:, 0] + rng.normal(size=len(A))
    model = rowfit.Model(stop={"scaled_error": 0.05}).update(A[:200], b[:200])
    assert model.update(A[200:], b[200:])._model.damage is not None
    assert model.estimate().converged
