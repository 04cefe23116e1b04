"""What users of fixest, patsy, R and lme4 type, against statsmodels on explicit columns."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import rowfit
from support.doors import assert_warns, by_every_door
from support.panels import assert_terms, panel, streamed

DATA = panel(900, workers=40).assign(treated=lambda d: d.worker % 2, since=lambda d: d.year - 2002)
DATA["won"] = 1 * (DATA.y > 1)
OTHER_YEARS = [2000, 2001, 2003, 2004]
BY_HAND = " + ".join(f"I(treated*(year == {year}))" for year in OTHER_YEARS)


def by_year(estimate):
    """The coefficients and errors of the treated in each year but the reference, 2002."""
    terms = [j for j, name in enumerate(estimate.names) if "treated" in name and ":" in name]
    terms = [j for j in terms if estimate.names[j] not in estimate.aliased]
    assert [estimate.names[j].partition("[")[2][:4] for j in terms] == list(map(str, OTHER_YEARS))
    return estimate.coefficients[terms], estimate.standard_errors[terms]


@pytest.mark.parametrize(
    "spec",
    [
        {"formula": "y ~ treated:C(year) | worker + year", "reference": {"year": 2002}},
        {"formula": "y ~ treated:C(year, Treatment(2002)) | worker + year"},
        {"formula": "y ~ treated:C(year) + C(worker) + C(year)", "reference": {"year": 2002}},
        {"formula": "y ~ C(worker) + C(year) + treated:relevel(factor(year), ref='2002')"},
        {"formula": "y ~ i(year, treated, ref=2002) | worker + year"},
        {"formula": "y ~ i(year, treated, 2002) | worker + year"},
    ],
    ids=lambda spec: spec["formula"],
)
def test_an_event_study_is_against_the_named_year(spec):
    reference = smf.ols(f"y ~ {BY_HAND} + C(worker) + C(year)", DATA).fit()
    expected = reference.params.iloc[-4:], reference.bse.iloc[-4:]
    late_reference = DATA.iloc[np.argsort(DATA.year == 2002, kind="stable")]
    for model in (rowfit.fit(DATA, **spec), streamed(late_reference, 200, **spec)):
        np.testing.assert_allclose(by_year(model.estimate()), expected, 1e-8)


@pytest.mark.parametrize(
    ("formula", "loss", "family"),
    [
        ("count ~ treated:C(year) | worker + year", "poisson", sm.families.Poisson),
        ("won ~ treated:C(year) + C(worker) + C(year)", "logistic", sm.families.Binomial),
    ],
)
def test_the_named_year_is_aliased_under_other_losses(formula, loss, family):
    explicit = f"{formula.split()[0]} ~ {BY_HAND} + C(worker) + C(year)"
    reference = smf.glm(explicit, DATA, family=family()).fit(tol=1e-12)
    found = rowfit.fit(DATA, formula=formula, loss=loss, reference={"year": 2002}).estimate()
    expected = reference.params.iloc[-4:], reference.bse.iloc[-4:]
    np.testing.assert_allclose(by_year(found), expected, 1e-5)


@pytest.mark.parametrize("rest", ["| worker + year", "+ C(worker) + C(year)"])
def test_the_named_year_is_aliased_beside_instruments(rest):
    found, by_hand = (
        rowfit.fit(DATA, formula=f"y ~ {terms} {rest} | price ~ z", covariance="hc1").estimate()
        for terms in ("treated:C(year, Treatment(2002))", BY_HAND)
    )
    expected = by_hand.coefficients, by_hand.standard_errors
    terms = ["treated" in name for name in by_hand.names]
    np.testing.assert_allclose(by_year(found), np.array(expected)[:, terms], 1e-8)


def test_i_leaves_out_its_reference_although_nothing_spans_it():
    estimate = rowfit.fit(DATA, formula="y ~ i(since, x, ref=-1)").estimate()
    explicit = " + ".join(f"I(x*(since == {k}))" for k in (-2, 0, 1, 2))
    np.testing.assert_allclose(estimate.coefficients, smf.ols(f"y ~ {explicit}", DATA).fit().params)
    assert estimate.references == {"i(since, ref=-1)": "-1"}


def test_a_treatment_and_raw_powers_are_patsys():
    found = rowfit.fit(DATA, formula="y ~ C(town, Treatment('York')) + poly(x, 3, raw=TRUE)")
    reference = smf.ols("y ~ C(town, Treatment('York')) + x + I(x**2) + I(x**3)", DATA).fit()
    np.testing.assert_allclose(found.estimate().coefficients, reference.params)
    assert found.estimate().names[-1] == "poly(x, 3, raw=TRUE)[3]"
    assert len(found.without("x").estimate().names) == 3


FEW = DATA[["town", "x", "y", "z", "year", "w"]]


@pytest.mark.parametrize(
    ("dotted", "spelled"),
    [
        ("y ~ .", "y ~ town + x + z + year + w"),
        ("np.exp(y) ~ . - W - year", "np.exp(y) ~ town + x + z"),
        ("y ~ z:w + . + C(year)", "y ~ town + x + z*w + C(year)"),
        ("y ~ (. - w - year)**2", "y ~ (town + x + z)**2"),
        ("y ~ (. - w - year):np.log(w) + town", "y ~ (town + x + z):np.log(w) + town"),
    ],
)
def test_a_dot_stands_for_the_other_columns(dotted, spelled, tmp_path):
    reference = smf.ols(spelled, FEW).fit()
    streamed(FEW[:300], 100, formula=dotted).save(tmp_path / "model.zip")
    model = rowfit.load(tmp_path / "model.zip").update(FEW[300:600].iloc[:, ::-1])
    model.merge(rowfit.fit(FEW[600:].iloc[:, ::-1], formula=dotted))
    assert len(model.estimate().names) == len(reference.params)
    np.testing.assert_allclose(model.predict(FEW.drop(columns="y")), reference.fittedvalues)


def test_a_dot_skips_columns_with_another_use_by_every_door(server, tmp_path):
    FEW.assign(price=DATA.price).to_csv(path := tmp_path / "rows.csv", index=False)
    spec = {"formula": "y ~ . | year | price ~ z", "weight": "w"}
    assert by_every_door(server, path, **spec).names == ["town[Leeds]", "town[York]", "x", "price"]
    smaller = rowfit.fit(path, formula="y ~ . - year").without(["town", "w", "price"])
    assert_terms(smaller.estimate(), smf.ols("y ~ x + z", FEW).fit().params)


def test_a_dot_refuses_a_misspelling_and_a_column_that_comes_late():
    with pytest.raises(rowfit.DataError, match='no column "yaer"'):
        rowfit.fit(FEW, formula="y ~ . - yaer")
    with pytest.raises(rowfit.DataError, match='"age" was not in the model\'s first rows'):
        rowfit.fit(FEW, formula="y ~ .").update(FEW.assign(age=1))


@pytest.mark.parametrize(
    ("term", "advice"),
    [
        ("(1|region)", r"y ~ x \| g"),
        ("(1|treated)", "lme4"),
        ("(z|town)", "lme4"),
        ("(treated|town)", "lme4"),
        ("(1 + z|region)", "lme4"),
        ("z + x & z", "write x:z"),
    ],
)
def test_a_bar_or_an_ampersand_of_another_package_is_refused(term, advice):
    with pytest.raises(rowfit.SpecError, match=advice):
        rowfit.fit(DATA, formula=f"y ~ x + {term}")


def test_logic_outside_i_warns_unless_it_joins_comparisons():
    bare, inside, compared = (
        rowfit.fit(DATA, formula=f"x ~ {term}").estimate()
        for term in ("(treated | won)", "I(treated | won)", "(treated > 0 | won > 0)")
    )
    assert_warns(bare, 'logical "or"', "inside I()")
    assert inside.warnings == compared.warnings == []
    assert list(bare.coefficients) == list(inside.coefficients) == list(compared.coefficients)


def test_a_long_run_of_alternatives_is_not_deep():
    chosen = range(1000, 1000 + 7 * 300, 14)
    term = " | ".join(f"worker == {worker}" for worker in chosen)
    means = DATA.y.groupby(DATA.worker.isin(chosen)).mean()
    found = rowfit.fit(DATA, formula=f"y ~ I({term})").estimate().coefficients
    assert list(found) == pytest.approx([means[False], means[True] - means[False]])


@pytest.mark.slow
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_slope_for_only_the_true_rows_warns_and_the_advice_gives_rs_fit(server, tmp_path, suffix):
    frame = pd.DataFrame({"t": DATA.treated > 0, "x": DATA.x, "y": DATA.y})
    getattr(frame, f"to_{suffix}")(path := tmp_path / f"rows.{suffix}", index=False)
    assert_warns(by_every_door(server, path, formula="y ~ t:x"), "write C(t):x")
    advised = rowfit.fit(path, formula="y ~ C(t):x").estimate()
    np.testing.assert_allclose(advised.coefficients, smf.ols("y ~ t:x", frame).fit().params)
    for spec in ({"formula": "y ~ t*x"}, {"formula": "y ~ t:x", "numeric": ["t"]}):
        assert_warns(rowfit.fit(path, **spec).estimate())
