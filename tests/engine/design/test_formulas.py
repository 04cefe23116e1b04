"""Formulas, against patsy's design matrices and statsmodels' fits of them."""

import re
from contextlib import suppress

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from hypothesis import given, settings
from hypothesis import strategies as st

import rowfit
from support.panels import assert_same, assert_terms, panel, streamed

DATA = panel(600).assign(kind=lambda d: np.where(d.region % 2, "flat", "house"))


@pytest.mark.parametrize(
    "formula",
    [
        "y ~ x*town",
        "y ~ 0 + town + x",
        "y ~ x + town - 1",
        "y ~ x:town",
        "y ~ town/x",
        "y ~ town*kind*x - town:kind:x",
        "y ~ (x + age + town)**2",
        "y ~ 0 + town:kind",
        "np.log(size) ~ np.log(age) + np.sqrt(w):town + np.exp(z) + np.log1p(count)",
        "y ~ I(age ** 2) + I((x - 1) / 2 * z) + abs(z2) + C(year)",
        "y ~ 1",
    ],
)
def test_a_formula_gives_the_terms_and_the_fit_that_patsy_does(formula):
    reference, model = smf.ols(formula, DATA).fit(), rowfit.fit(DATA, formula=formula)
    assert len(model.estimate().names) == len(reference.params)
    assert_terms(model.estimate(), reference.params, reference.bse)
    new = panel(40, seed=1).assign(kind="flat").drop(columns=["y", "size"])
    np.testing.assert_allclose(model.predict(new), reference.predict(new), 1e-8)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("y ~ x^2 + x", "y ~ I(x**2) + x"),
        ("y ~ I(age > 40) + (x <= 0):z", "y ~ I(1.0*(age > 40)) + I((x <= 0)*z)"),
        ('y ~ I(town == "York" & age < 50)', 'y ~ I(1.0*((town == "York") & (age < 50)))'),
        ("y ~ I(-x**2) + I(2**-z) + I(x - z - z2)", "y ~ I(-x**2) + I(2**-z) + I(x - z - z2)"),
        ("y ~ `floor area` * Q('a+b')", "y ~ age*x"),
        ("y ~ town:kind", "y ~ town*kind"),
        ("y ~ x + offset(2*z)", "y ~ x"),
        ("y ~ bs(age, knots=[35, 50])", "y ~ bs(age, knots=[35, 50])"),
        ("y ~ bs(age, knots=c(45), degree=1)*town", "y ~ bs(age, knots=[45], degree=1)*town"),
    ],
)
def test_other_spellings_fit_the_same_values(ours, theirs):
    frame = DATA.assign(**{"floor area": DATA.age, "a+b": DATA.x})
    offset = 2 * DATA.z * ("offset" in ours)
    expected = smf.ols(theirs, DATA.assign(y=DATA.y - offset)).fit().fittedvalues + offset
    np.testing.assert_allclose(rowfit.fit(frame, formula=ours).predict(frame), expected, 1e-8)


def test_a_spline_with_bounds_has_patsys_coefficients():
    formula = "y ~ bs(age, knots=[35, 50], lower_bound=20, upper_bound=70)"
    reference = smf.ols(formula, DATA).fit()
    assert_terms(rowfit.fit(DATA, formula=formula).estimate(), reference.params, reference.bse)


@pytest.mark.slow
@pytest.mark.parametrize(
    "formula",
    ["y ~ x*town*kind", "y ~ 0 + town*x", "y ~ town:x + C(year)", "y ~ 0 + town:kind + town:x"],
)
@pytest.mark.parametrize("rising", [True, False])
def test_levels_that_come_late_give_the_batch_answer(formula, rising):
    frame = DATA.sort_values(["town", "kind", "year"], ascending=rising)
    reference = smf.ols(formula, DATA).fit()
    assert_terms(streamed(frame, 23, formula=formula).estimate(), reference.params, reference.bse)
    merged = streamed(frame[:100], 100, formula=formula)
    merged.merge(streamed(frame[100:], 500, formula=formula))
    assert_terms(merged.estimate(), reference.params, reference.bse)


@settings(max_examples=25)
@given(
    st.lists(
        st.lists(st.sampled_from(["x", "z", "town", "kind"]), min_size=1, max_size=3, unique=True),
        min_size=1,
        max_size=4,
    ),
    st.booleans(),
    st.permutations(["town", "kind"]),
)
@pytest.mark.slow
def test_any_interactions_streamed_with_late_levels_fit_patsys_values(products, constant, order):
    formula = f"y ~ {int(constant)} + " + " + ".join(map(":".join, products))
    model = streamed(DATA.sort_values(order, ascending=False), 110, formula=formula)
    np.testing.assert_allclose(
        model.predict(DATA), smf.ols(formula, DATA).fit().fittedvalues, 1e-7, 1e-9
    )


def test_the_reference_level_holds_inside_interactions():
    chosen = {"town": "York", "year": 2003}
    estimate = rowfit.fit(DATA, formula="y ~ x*town + C(year)", reference=chosen).estimate()
    theirs = "y ~ x*C(town, Treatment('York')) + C(year, Treatment(2003))"
    params = smf.ols(theirs, DATA).fit().params
    params = params.rename(lambda name: re.sub(r", Treatment\(.*?\)", "", name))
    assert_terms(estimate, params.rename(lambda name: name.replace("C(town)", "town")))


def test_a_formula_takes_several_targets_classes_weights_and_robust_errors():
    both = rowfit.fit(DATA, formula="c(y, log(size)) ~ x*town", weight="w", covariance="hc1")
    reference = smf.wls("np.log(size) ~ x*town", DATA, weights=DATA.w).fit(cov_type="HC1")
    assert both.estimate().targets == ["y", "log(size)"]
    np.testing.assert_allclose(
        sorted(both.estimate().standard_errors[:, 1]), sorted(reference.bse), 1e-8
    )
    reference = smf.logit("I(1*(y > 1)) ~ x*town", DATA).fit(disp=False, tol=1e-12)
    estimate = rowfit.fit(DATA, formula="(y > 1) ~ x*town", loss="logistic").estimate()
    assert_terms(estimate, reference.params, reference.bse, 1e-6)


def test_a_gap_drops_its_row_and_is_counted_under_its_column():
    frame = DATA.assign(age=DATA.age.mask(DATA.index < 7), unused=np.nan)
    estimate = rowfit.fit(frame, formula="y ~ log(age) + I(age > 40) + age").estimate()
    assert (estimate.rows, estimate.dropped_by_column) == (593, {"age": 7})


def test_a_value_with_no_logarithm_names_its_line_and_nothing_is_learned(tmp_path):
    (path := tmp_path / "rows.csv").write_text("y,x\n1,2\n2,3\n4,-5\n3,1\n")
    model = streamed(DATA[["y", "age"]].rename(columns={"age": "x"}), 600, formula="y ~ log(x)")
    with pytest.raises(rowfit.DataError, match=r'"log\(x\)", line 4: .* for -5'):
        model.update(path)
    assert model.estimate().rows == 600


def test_a_model_file_keeps_the_formula_and_goes_on_learning(tmp_path):
    spec = {"formula": "log(size) ~ bs(age, knots=[40]) + x*town"}
    streamed(DATA[:300], 300, **spec).save(tmp_path / "m.rowfit")
    (model := rowfit.load(tmp_path / "m.rowfit")).update(DATA[300:])
    assert_same(model.estimate(), rowfit.fit(DATA, **spec).estimate())


@pytest.mark.parametrize(
    ("formula", "reason"),
    [
        ("y ~ __import__('os')", "is not a function here"),
        ("y ~ I(x.__class__())", "is not a function here"),
        ("y ~ I([x for x in z])", 'has "for x in z'),
        ("y ~ scale(x)", r"needs other rows .* I\(\(x - 50\)/10\)"),
        ("y ~ poly(x, 3)", r"write x \+ I"),
        ("y ~ poly(x, z, degree=2, raw=TRUE)", "give one column and a degree"),
        ("y ~ C(town, Sum)", r"Write C\(k\), C\(k, Treatment"),
        ("y ~ i(year, x, ref=c(1, 2))", "at most one reference level"),
        ("y ~ log(.)", "it can only be a term"),
        ("y ~ x | price ~ .", "before the first bar"),
        ("y ~ bs(x, df=5)", "choosing knots needs all rows"),
        ("y ~ bs(x, knots=[1, 1])", "knots must differ"),
        ("y ~ I(0 < x < 1)", "expected & between two comparisons"),
        ("y ~ I(id == 100000000000000001)", "put it in quotes"),
        ("y ~ I(flag == True)", "write 1 for true"),
        ("y ~ x - offset(z)", "can only be added"),
        ("y ~ x +", "has its end at character 8"),
        ("y ~ floor area", "goes in `"),
        ("y x", 'expected "~"'),
        ("y + z ~ x", r"c\(y1, y2\)"),
        ("y ~ x + y", "stands twice"),
        ("y ~ x + 2020", "uses no column"),
        ("y ~ 0", "nothing to fit"),
        ("y ~ x | log(firm)", "cannot be absorbed"),
        ("y ~ x | x ~ z", "only once"),
        ("y ~ " + "(" * 100 + "x" + ")" * 100, "nested more than 40"),
        ("y ~ I(" + "x*" * 5000 + "x)", "nested more than 40"),
        ("y ~ " + "x + " * 6000 + "x", "longer than 20,000"),
        ("y ~ " + "*".join("abcdefghijklmn"), "expands to more than"),
        ("y ~ (" + "+".join(f"x{j}" for j in range(200)) + ")**8", "expands to more than"),
    ],
    ids=lambda text: text[:30],
)
def test_a_formula_is_refused_with_the_reason(formula, reason):
    with pytest.raises(rowfit.SpecError, match=reason):
        rowfit.Model(formula=formula)


@settings(max_examples=300)
@given(
    st.lists(
        st.sampled_from([*"xz01+-*:/^()|~,[]=`'.&", "i(", "log(", "bs(", "C(", "town"]), max_size=12
    )
)
def test_any_text_is_fitted_or_refused_by_name(parts):
    with suppress(rowfit.SpecError, rowfit.DataError):
        model = rowfit.Model(formula="y ~ " + "".join(parts)).update(DATA[:30])
        assert model.estimate().rows == 30


def test_an_interaction_too_wide_to_hold_is_refused_before_it_is_built(create, server):
    rows = pd.DataFrame(np.random.default_rng(0).integers(900, size=(5000, 4)), columns=[*"abcy"])
    model = create(formula="y ~ C(a):C(b):C(c)")
    answer = server.http.post(
        f"{model}/rows", content=rows.to_csv(index=False), headers={"Content-Type": "text/csv"}
    )
    assert (answer.is_client_error, "ROWFIT_MAX_" in answer.text) == (True, True), answer.text


def test_names_that_differ_only_in_case_are_two_columns():
    frame = DATA.assign(X=DATA.z, T=DATA.region % 2, t=DATA.year)
    for formula in ("y ~ x + X", "y ~ t*T"):
        reference = smf.ols(formula, frame).fit()
        estimate = rowfit.fit(frame, formula=formula).estimate()
        assert len(estimate.names) == len(reference.params)
        assert_terms(estimate, reference.params, tolerance=1e-6)


def test_a_32_bit_number_equals_the_constant_that_it_was_written_as():
    rate = np.resize([0.1, 0.1, 0.2, 0.0], len(DATA))
    found = rowfit.fit(DATA.assign(r=rate.astype("f4")), formula="y ~ I(r > 0.1)").estimate()
    means = DATA.y.groupby(rate > 0.1).mean()
    assert found.coefficients[1] == pytest.approx(means[True] - means[False])


def test_a_row_of_weight_zero_may_have_no_finite_value():
    frame = DATA.assign(exposure=DATA.exposure * (DATA.index > 9))
    estimate = rowfit.fit(frame, formula="I(count/exposure) ~ x", weight="exposure").estimate()
    reference = smf.wls("I(count/exposure) ~ x", frame[10:], weights=frame.exposure[10:]).fit()
    assert_terms(estimate, reference.params, reference.bse)


def test_a_lone_record_must_have_every_column():
    model = rowfit.fit(DATA, formula="y ~ log(age) + offset(z) | firm")
    record = {"age": 30, "z": 0, "firm": "firm 1"}
    for name in record:
        with pytest.raises(rowfit.DataError, match=f'no record has the feature "{name}"'):
            model.predict([{key: value for key, value in record.items() if key != name}])
