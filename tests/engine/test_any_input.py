"""Seeded random specs, rows and questions: each gets an answer or a RowfitError, and no crash."""

import random
from contextlib import suppress

import numpy as np
import pytest

import rowfit
from support.panels import panel
from support.sampling import mostly_slow

DATA = panel(160, workers=12, firms=4).assign(
    won=lambda d: d.y > 1, people=lambda d: 5e4 * d.w, one=1.0, zero=0
)
TARGETS = {
    "squared": ["y", "y", "c(y, size)", "town", "one", "won"],
    "logistic": ["won", "won", "zero"],
    "multinomial": ["town"],
    "poisson": ["count", "count", "zero"],
    "gamma": ["size", "one"],
    "tweedie": ["cost"],
}
TERMS = ["x", "age", "town", "C(year)", "x:town", "one", "i(year, x, ref=2001)", "I(2*x)", "0"]
OPTIONS = {
    "weight": ["w", "count"],
    "offset": ["log(w)", "people", "I(-people)"],
    "ridge": [1.0, 1e-12],
    "l1": [0.5, 1e6],
    "standardize": [True],
    "forgetting": [0.95],
    "reference": [{"town": "York"}],
    "solver": ["sqn", "sgd", "bfgs", {"gamma2": 1.0}],
    "stop": [{"scaled_error": 0.3}, {"max_rows": 50}, {"tolerance": 1e-3}, {"trace": 9.0}],
}
COVARIANCES = [
    {},
    {},
    {"covariance": "hc1"},
    {"covariance": "segments"},
    {"covariance": "cluster", "cluster": "region"},
    {"covariance": "cluster", "cluster": ["firm", "year"]},
    {"cluster": "one"},
    {"covariance": "crv3", "cluster": "firm^year"},
    {"covariance": "crv3", "cluster": "firm"},
]


def random_spec(rng):
    loss = rng.choice([*TARGETS, "squared", "squared"])
    formula = f"{rng.choice(TARGETS[loss])} ~ {' + '.join(rng.sample(TERMS, rng.randint(1, 3)))}"
    formula += rng.choice(["", "", " | firm", " | worker + firm^year"])
    if loss == "squared":
        formula += rng.choice(["", "", " | price ~ z", " | price + z2 ~ z + C(region)"])
    spec = {"formula": formula, "loss": loss, **rng.choice(COVARIANCES)}
    spec |= {name: rng.choice(values) for name, values in OPTIONS.items() if rng.random() < 0.13}
    return spec | ({"power": 1.5} if loss == "tweedie" else {})


def accepted_spec(rng):
    while True:
        with suppress(rowfit.SpecError):
            rowfit.Model(**(spec := random_spec(rng)))
            return spec


def random_rows(rng):
    start = rng.randrange(100)
    return DATA[start : start + rng.choice([1, 3, 12, 60, 160, 160, 160])]


def questions(rng, path):
    def other():
        return rowfit.fit(random_rows(rng), **spec_like)

    def reloaded(model):
        model.save(path)
        return rowfit.load(path)

    def merged(model):
        spec_like.update(model.spec, solver=rng.choice(["ksgd", "sqn", {"gamma2": 1.0}]))
        return model.merge(other())

    spec_like = {}
    return [
        lambda model: repr(model.summary(sequential=rng.random() < 0.3)),
        lambda model: model.estimate(ridge=rng.choice([1.0, "gcv", "cv"])),
        lambda model: model.without(rng.choice(["x", "town", "price", "z", "year"])),
        lambda model: model.with_penalty(ridge=1.0, l1=rng.choice([0, 0, 1.0, "cv"])),
        lambda model: model.test("x = 0"),
        lambda model: model.anova(),
        lambda model: model.effects(),
        lambda model: model.covariance(),
        lambda model: model.predict(random_rows(rng)),
        lambda model: model.predict_interval(random_rows(rng)),
        lambda model: model.score(random_rows(rng)),
        lambda model: model.update(random_rows(rng)),
        merged,
        reloaded,
    ]


def answers(seed, path):
    """Return how many of one seed's questions were answered."""
    rng, count = random.Random(seed), 0
    with suppress(rowfit.RowfitError):
        spec, rows = accepted_spec(rng), random_rows(rng)
        model = (
            rowfit.fit(rows, **spec) if rng.random() < 0.7 else rowfit.Model(**spec).update(rows)
        )
        for ask in rng.sample(questions(rng, path), 8):
            with suppress(rowfit.RowfitError):
                model = answer if isinstance(answer := ask(model), rowfit.Model) else model
                model.summary().to_dict()
                count += 1
    return count


@pytest.mark.parametrize("first", mostly_slow(range(0, 400, 20), 20))
def test_no_spec_or_question_raises_anything_but_a_rowfit_error(first, tmp_path):
    assert sum(answers(seed, tmp_path / "model.zip") for seed in range(first, first + 20)) > 20


def test_leaving_out_the_instrumented_term_gives_least_squares():
    found = rowfit.fit(DATA, formula="y ~ x | price ~ z").without("price").estimate()
    np.testing.assert_allclose(found.coefficients, np.polyfit(DATA.x, DATA.y, 1)[::-1])


@pytest.mark.parametrize("formula", ["count ~ x", "count ~ x | firm"])
def test_an_offset_that_was_not_logged_is_named_and_its_logarithm_fits(formula):
    with pytest.raises(rowfit.DataError, match=r'"people", row 0: .* offset .*log\(people\)'):
        rowfit.fit(DATA, formula=formula, loss="poisson", offset="people")
    assert (
        rowfit.fit(DATA, formula=formula, loss="poisson", offset="log(people)").summary().p[0] < 1
    )


def test_a_redundant_column_under_a_ridge_is_not_cured_by_more_rows():
    spec = {"ridge": 1.0, "stop": {"trace": 0.5}}
    found = rowfit.fit(DATA, formula="y ~ x + z + I(x + z)", **spec).estimate()
    assert found.rows_to_stop is None
    assert any("One of x, z, I(x + z) is redundant" in text for text in found.warnings)
    assert rowfit.fit(DATA, formula="y ~ x + z", **spec).estimate().converged


def test_models_with_and_without_a_prior_merge():
    plain, prior = ({"target": "y", "features": ["x"], "solver": s} for s in ({}, {"gamma2": 1.0}))
    for mine, theirs in ((plain, prior), (prior, plain)):
        merged = rowfit.fit(DATA[:90], **mine).merge(rowfit.fit(DATA[90:], **theirs))
        expected = rowfit.fit(DATA, **mine).estimate().coefficients
        np.testing.assert_allclose(merged.estimate().coefficients, expected)


def test_a_stop_rule_goes_with_a_logistic_offset():
    rows, spec = panel(3000).assign(won=lambda d: d.y > 1), {"loss": "logistic", "offset": "z"}
    stopped = rowfit.fit(rows, formula="won ~ x", stop={"trace": 1e-9}, **spec).estimate()
    expected = rowfit.fit(rows, formula="won ~ x", **spec).estimate().coefficients
    np.testing.assert_allclose(stopped.coefficients, expected)
