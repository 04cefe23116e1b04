import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rowfit
from support.tables import FORMULA, assert_matches, houses

RNG = np.random.default_rng(3)
DATA = houses(900).assign(age=RNG.uniform(0, 80, 900), street=RNG.integers(40, size=900))
DATA["price"] += DATA.area * RNG.normal(0, 0.2, 900) + 0.01 * DATA.age + DATA.street % 3
DATA["w"] = RNG.uniform(0.5, 2, 900)
FEATURES = ["area", "town", "kind", "age"]
COVARIANCES = {
    "classical": ({}, {}),
    "hc1": ({"covariance": "hc1"}, {"cov_type": "HC1"}),
    "cluster": (
        {"covariance": "cluster", "cluster": "street"},
        {"cov_type": "cluster", "cov_kwds": {"groups": DATA.street}},
    ),
}
each_covariance = pytest.mark.parametrize(("ours", "theirs"), COVARIANCES.values(), ids=COVARIANCES)


@each_covariance
@pytest.mark.parametrize("dropped", [["age"], ["town", "area"]])
def test_a_fit_without_columns_is_that_of_statsmodels(ours, theirs, dropped, tmp_path):
    smaller = rowfit.fit(DATA, target="price", features=FEATURES, **ours).without(dropped)
    kept = [name for name in FEATURES if name not in dropped]
    expected = smf.ols(f"price ~ {' + '.join(kept)}", DATA).fit(**theirs)
    assert_matches(smaller.estimate(), expected, 1e-7)
    assert smaller.summary().r_squared == pytest.approx(expected.rsquared)
    smaller.save(tmp_path / "m.zip")
    predicted = rowfit.load(tmp_path / "m.zip").predict(DATA[kept])
    assert predicted == pytest.approx(expected.fittedvalues)


def test_a_fit_without_a_column_goes_on_learning():
    smaller = rowfit.fit(DATA[:500], target="price", features=FEATURES).without("age")
    smaller.update(DATA[500:].drop(columns="age"))
    assert_matches(smaller.estimate(), smf.ols(FORMULA, DATA).fit())


def test_a_column_takes_its_interactions_and_transforms_with_it():
    model = rowfit.fit(DATA, formula="price ~ area*kind + log(area) + age*town", weight="w")
    expected = smf.wls("price ~ kind + age*town", DATA, weights=DATA.w).fit()
    found = model.without("area")
    assert found.predict(DATA) == pytest.approx(expected.fittedvalues)
    assert sorted(found.estimate().standard_errors) == pytest.approx(sorted(expected.bse))


def test_a_matrix_loses_its_column():
    A, b = DATA[["area", "age", "w"]].to_numpy(), DATA.price.to_numpy()
    found = rowfit.fit((A, b), intercept=True).without("x1").estimate()
    expected = sm.OLS(b, sm.add_constant(A[:, [0, 2]])).fit()
    assert found.coefficients == pytest.approx(expected.params)
    assert found.standard_errors == pytest.approx(expected.bse)


def test_absorbed_effects_stay_when_a_column_goes():
    found = rowfit.fit(DATA, formula="price ~ area + age | street + town").without("age").estimate()
    expected = smf.ols("price ~ area + C(street) + town", DATA).fit()
    assert found.coefficients == pytest.approx([expected.params.area])
    assert found.standard_errors == pytest.approx([expected.bse.area])


@each_covariance
@pytest.mark.parametrize(
    "hypothesis", ["age = 0", "area = 2, town[Hull] = town[York] + 30", "2*age - area = -2"]
)
def test_a_hypothesis_is_tested_as_by_statsmodels(ours, theirs, hypothesis):
    found = rowfit.fit(DATA, target="price", features=FEATURES, **ours).test(hypothesis)
    fitted = smf.ols(f"{FORMULA} + age", DATA).fit(**theirs)
    expected = fitted.wald_test(hypothesis.replace("[", "[T."), scalar=True)
    assert found["distribution"] == expected.distribution
    assert [found["statistic"], found["p"]] == pytest.approx([expected.statistic, expected.pvalue])


def test_a_poisson_model_has_chi_squared_tests():
    rows = DATA.assign(n=np.random.default_rng(0).poisson(np.exp(DATA.area / 100)))
    found = rowfit.fit(rows, formula="n ~ area + age", loss="poisson").test("age = 0, area = 0.01")
    fitted = smf.glm("n ~ area + age", rows, family=sm.families.Poisson()).fit()
    expected = fitted.wald_test("age = 0, area = 0.01", scalar=True)
    assert found["distribution"] == "chi2"
    assert [found["statistic"], found["p"]] == pytest.approx(
        [expected.statistic, expected.pvalue], rel=1e-5
    )


@pytest.mark.parametrize("formula", [f"{FORMULA} + age", "price ~ area*town + kind*town + age"])
def test_the_anova_is_of_type_two(formula):
    expected = sm.stats.anova_lm(smf.ols(formula, DATA).fit(), typ=2).drop("Residual")
    by_factors = {frozenset(name.split(":")): row for name, row in expected.iterrows()}
    found = rowfit.fit(DATA, formula=formula).anova()
    assert len(found) == len(expected)
    for row in found:
        own = by_factors[frozenset(row["column"].split(":"))]
        assert [row["df"], row["statistic"], row["p"]] == pytest.approx(
            [own.df, own.F, own["PR(>F)"]]
        )


@each_covariance
def test_the_anova_is_under_the_models_covariance(ours, theirs):
    found = rowfit.fit(DATA, target="price", features=FEATURES, **ours).anova()
    fitted = smf.ols(f"{FORMULA} + age", DATA).fit(**theirs)
    expected = fitted.wald_test_terms(scalar=True).table.loc[[row["column"] for row in found]]
    assert [row["statistic"] for row in found] == pytest.approx(list(expected.statistic))
    assert [row["p"] for row in found] == pytest.approx(list(expected.pvalue))


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda model: model.test("aera = 0"), "aera"),
        (lambda model: model.test("area = 0, area = 1"), "contradicts"),
        (lambda model: model.test("__import__('os')"), "__import__"),
        (lambda model: model.test("town[Bath] = 1"), r'"town\[Bath\]" is not.*reference'),
        (lambda model: model.test(["area = 0"]), "one text"),
        (lambda model: model.without("rooms"), 'no column "rooms"'),
        (lambda model: model.with_penalty(l1=1).anova(), "penalty"),
    ],
)
def test_a_question_without_an_answer_says_why(ask, reason):
    with pytest.raises(rowfit.RowfitError, match=reason):
        ask(rowfit.fit(DATA, target="price", features=FEATURES))


def test_a_classifier_cannot_lose_a_column_without_its_rows():
    model = rowfit.fit(DATA, target="kind", features=["area", "age"], loss="logistic")
    with pytest.raises(rowfit.ConflictError, match="fit the rows again"):
        model.without("age")


def noise(seed, levels):
    rng = np.random.default_rng(seed)
    return {
        "y": rng.normal(size=3000),
        "g": rng.integers(levels, size=3000),
        "c": np.arange(3000) % 40,
    }


@pytest.mark.slow
def test_joint_tests_from_segments_keep_their_level():
    models = [
        rowfit.fit(noise(seed, 14), formula="y ~ C(g)", covariance="segments") for seed in range(60)
    ]
    p = np.array([model.anova()[0]["p"] for model in models])
    assert (p < 0.05).sum() <= 6
    assert 0.35 < p.mean() < 0.7
    assert models[0].summary().f_p == pytest.approx(p[0])


def test_a_test_that_the_errors_cannot_carry_says_so():
    (row,) = rowfit.fit(noise(0, 40), formula="y ~ C(g)", covariance="segments").anova()
    assert row["p"] is None
    assert "too few" in row["warning"]
    (row,) = rowfit.fit(noise(0, 25), formula="y ~ C(g)", covariance="cluster", cluster="c").anova()
    assert "24 equations on 40 clusters" in row["warning"]
    rows = rowfit.fit(DATA, formula="price ~ area + age + I(area + age)").anova()
    assert "I(area + age)" in rows[0]["warning"]
