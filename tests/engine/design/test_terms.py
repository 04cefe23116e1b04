"""Terms as products of factors, and the change of basis when levels come late."""

import numpy as np
import pandas as pd
import patsy
import pytest

import rowfit
from rowfit.core.batch import Batch
from rowfit.engine.design.basis import change_of_basis
from rowfit.engine.design.design import Design
from rowfit.engine.design.encoded_rows import EncodedRows
from rowfit.engine.design.formulas.formula import parse_formula
from rowfit.engine.design.matrix import design_rows
from rowfit.engine.design.schema import Feature, Schema
from rowfit.solvers.families import SQUARED

rng = np.random.default_rng(0)
FRAME = pd.DataFrame(
    {
        "x": rng.normal(size=400),
        "u": rng.choice(list("abcd"), 400),
        "v": rng.choice(list("pqr"), 400),
    }
)
INTERACTIONS = [
    (),
    (("x", "u"),),
    (("u", "v"),),
    (("x", "u"), ("x", "v"), ("u", "v"), ("x", "u", "v")),
]
cases = pytest.mark.parametrize("interactions", INTERACTIONS, ids=str)


def design_of(frame, intercept, interactions):
    formula = parse_formula(" + ".join(["y ~ x + u + v", *map(":".join, interactions)]))
    return Design(encoded(frame)[0], intercept, SQUARED, formula=formula)


def encoded(frame):
    codes = {name: frame[name].astype("category").cat for name in "uv"}
    features = (Feature("x"), *(Feature(n, tuple(c.categories)) for n, c in codes.items()))
    levels = np.column_stack([c.codes for c in codes.values()]).astype(np.int64)
    values = Batch(frame[["x"]].to_numpy(), np.zeros((len(frame), 1)))
    return Schema(3, 1, features), EncodedRows(values, levels)


def matrix(design, frame):
    schema, rows = encoded(frame)
    return next(design_rows(design, rows, schema))


@cases
def test_the_terms_are_patsys(interactions):
    design = design_of(FRAME, True, interactions)
    formula = " + ".join(["x + u + v", *map(":".join, interactions)])
    expected = patsy.dmatrix(formula, FRAME, return_type="dataframe")
    expected.columns = [name.replace("[T.", "[").lower() for name in expected]
    assert sorted(design.names()) == sorted(expected)
    np.testing.assert_array_equal(matrix(design, FRAME).design(True)[0], expected[design.names()])


@cases
@pytest.mark.parametrize("intercept", [True, False])
def test_rows_from_before_new_reference_levels_move_to_the_wider_terms(interactions, intercept):
    early = FRAME[FRAME.u.isin(["b", "d"]) & (FRAME.v != "p")]
    old, new = (design_of(frame, intercept, interactions) for frame in (early, FRAME))
    moved = change_of_basis(old, new).batch(matrix(old, early))
    np.testing.assert_allclose(moved.dense(), matrix(new, early).dense(), atol=1e-15)


@pytest.mark.parametrize("wild", [(1e80, 1e80, 1, 1), (1e150, 1e150, 1e150, 0)])
def test_a_row_whose_interaction_overflows_is_refused(wild):
    rows = dict(zip("abcdy", np.random.default_rng(0).normal(size=(5, 30)), strict=True))
    model = rowfit.fit(rows, formula="y ~ a + a:b:c:d")
    with pytest.raises(rowfit.DataError, match=r'"a", record 0: the term a:b:c:d is beyond'):
        model.update(dict(zip("abcd", wild, strict=True), y=1))
    assert model.update({"a": None, "b": 1, "c": 1, "d": 1, "y": 1}).estimate().rows == 30
