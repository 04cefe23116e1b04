"""A family is one class: the solvers take whatever it says of the target."""

from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm

from rowfit.core.batch import Batch
from rowfit.solvers.families import FAMILIES, Smooth
from rowfit.solvers.ksgd import KalmanSGD
from rowfit.solvers.problem import Problem


class Counts(Smooth):
    name, target, curvature = "counts", "numbers", 1.0

    def losses(self, scores, b):
        return (np.exp(scores) - b * scores - b + b * np.log(np.maximum(b, 1e-300)))[:, 0]

    def gradient(self, scores, b):
        return np.exp(scores) - b

    def hessian_times(self, scores, direction):
        return np.exp(scores) * direction


class Overdispersed(Counts):
    dispersion = None


@pytest.mark.parametrize(("family", "scale"), [(Counts(), None), (Overdispersed(), "X2")])
def test_a_new_family_of_numbers_is_fitted_as_statsmodels_fits_it(family, scale):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(5000, 3))
    rows = Batch(A, 1.0 * rng.negative_binomial(3, 1 / (1 + np.exp(A @ [0.3, 0, -0.2])))[:, None])
    method = KalmanSGD().method(Problem(3, intercept=True, family=family))
    state = method.update(method.start(), rows)
    while (summing := method.next_pass(state)) is not None:
        state = method.after_pass(state, summing.over(rows))
    found = method.solution(state)
    expected = sm.GLM(rows.b, sm.add_constant(A), sm.families.Poisson()).fit(scale=scale, tol=1e-13)
    np.testing.assert_allclose(found.x[:, 0], expected.params, rtol=1e-7)
    np.testing.assert_allclose(
        np.sqrt(found.inference.squared_errors[:, 0]), expected.bse, rtol=1e-6
    )
    assert family.deviance(rows.times(found.x, True), rows) == pytest.approx(expected.deviance)


@pytest.mark.parametrize("name", [name for name, f in FAMILIES.items() if isinstance(f, Smooth)])
def test_slopes_and_bends_are_the_derivatives_of_the_loss(name):
    family, rng, step = FAMILIES[name], np.random.default_rng(1), 1e-6
    b = np.eye(3)[rng.integers(3, size=20)][:, : 3 if family.target == "classes" else 1]
    b += 0.5 * (name == "gamma")
    scores, direction = rng.normal(size=(2, *b.shape))
    above, below = scores + step * direction, scores - step * direction
    change = (family.losses(above, b) - family.losses(below, b)) / (2 * step)
    np.testing.assert_allclose(
        (family.gradient(scores, b) * direction).sum(axis=1), change, atol=1e-8
    )
    change = (family.gradient(above, b) - family.gradient(below, b)) / (2 * step)
    bent = family.hessian_times(scores, direction)
    true = bent if family.is_canonical else family.observed(scores, b) * direction
    np.testing.assert_allclose(true, change, atol=1e-8)
    rows = replace(Batch(scores, b), weights=rng.uniform(size=20))
    assert family.total_at_start(rows) == pytest.approx(family.total(0 * scores, rows))
