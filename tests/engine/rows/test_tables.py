import itertools
from itertools import permutations, product

import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.io
import statsmodels.formula.api as smf
from scipy import sparse
from sklearn.datasets import dump_svmlight_file

import rowfit
from support.problems import lstsq, problem, public_data, relative_error
from support.tables import FORMULA, assert_matches, houses

HOUSES = houses()
REFERENCE = smf.ols(FORMULA, HOUSES).fit()


def in_pieces(frame, size, **spec):
    model = rowfit.Model(target="price", **spec)
    for start in range(0, len(frame), size):
        model.update(frame[start : start + size])
    return model


def test_a_frame_matches_statsmodels():
    for frame in (
        HOUSES,
        pl.from_pandas(HOUSES),
        HOUSES.to_dict("records"),
        HOUSES.to_dict("list"),
    ):
        found = rowfit.fit(frame, target="price").estimate()
        assert found.names == [
            *("intercept", "area", "town[Hull]", "town[Leeds]", "town[York]", "kind[house]")
        ]
        assert_matches(found, REFERENCE)


@pytest.mark.slow
@pytest.mark.parametrize("size", [1, 70])
@pytest.mark.parametrize("ascending", [True, False])
def test_levels_may_arrive_in_any_order(size, ascending):
    frame = HOUSES.sort_values(["town", "kind"], ascending=ascending)
    assert_matches(in_pieces(frame, size).estimate(), REFERENCE)


@pytest.mark.slow
def test_models_with_other_levels_and_column_orders_merge():
    parts = [part for _, part in HOUSES.groupby(["kind", "town"])]
    for order in (parts, parts[::-1]):
        model = rowfit.Model(target="price")
        for number, part in enumerate(order):
            model.merge(rowfit.fit(part.iloc[:, :: (-1) ** number], target="price"))
        assert_matches(model.estimate(), REFERENCE)


def test_without_an_intercept_the_first_category_keeps_every_level():
    frame = HOUSES.sort_values(["kind", "town"], ascending=False)
    found = in_pieces(frame, 50, intercept=False).estimate()
    assert_matches(found, smf.ols(f"{FORMULA} - 1", HOUSES).fit())


@pytest.mark.parametrize(
    "solver",
    [{"gamma2": "1/k"}, {"gamma2": "adaptive"}, {"name": "sqn", "lambda2": 1e-7, "batch_size": 7}],
)
@pytest.mark.slow
def test_order_dependent_solvers_widen_at_the_same_row_however_rows_are_cut(solver):
    fits = [in_pieces(HOUSES, size, solver=solver).estimate() for size in (1, 13, 600)]
    for one, other in itertools.pairwise(fits):
        assert one.names == other.names
        assert relative_error(one.coefficients, other.coefficients) < 1e-8


def test_the_recursion_still_reaches_the_batch_answer_after_its_reference_level_changes():
    frame = HOUSES.sort_values("town", ascending=False)
    solver = {"name": "sqn", "max_eigenvalue": 1e90, "lambda1": 1e-8, "batch_size": 7}
    found = in_pieces(frame, 50, solver=solver).estimate()
    expected = rowfit.fit(HOUSES, target="price").estimate().coefficients
    np.testing.assert_allclose(found.coefficients, expected, rtol=1e-6)


def test_numbers_listed_as_categorical_sort_by_value():
    frame = HOUSES.assign(month=np.arange(600) % 3 * 4 + 2)
    found = rowfit.fit(frame, target="price", features=["month"], categorical=["month"]).estimate()
    assert found.names == ["intercept", "month[6]", "month[10]"]


def test_many_levels_match_group_means():
    frame = HOUSES.assign(shop=[f"s{i % 150:03}" for i in range(600)])
    found = in_pieces(frame, 200, features=["shop"]).estimate()
    means = frame.groupby("shop").price.mean().to_numpy()
    np.testing.assert_allclose(found.coefficients[1:] + found.coefficients[0], means[1:])


def test_gaps_are_dropped_and_counted_by_column_and_leave_no_level_behind():
    extra = pd.DataFrame({"area": [None, 5, None], "town": ["Ayr", None, None], "price": 1.0})
    frame = pd.concat([extra.assign(kind="flat"), HOUSES])
    for size in (1, 1000):
        found = in_pieces(frame[:40], size).update(frame[40:]).estimate()
        assert (found.rows_dropped, found.dropped_by_column) == (3, {"area": 2, "town": 2})
        assert_matches(found, REFERENCE)
    with pytest.raises(rowfit.DataError, match='column "area", row 0: the value is missing'):
        rowfit.fit(frame, target="price", on_missing="reject")
    with pytest.raises(rowfit.DataError, match=r'all 3 rows have a gap: "\w+" is missing in 2'):
        rowfit.fit(extra, target="price")


def test_prediction_keeps_rows_in_place_and_refuses_an_unseen_level():
    model, new = rowfit.fit(HOUSES, target="price"), HOUSES[:4].drop(columns="price").copy()
    new.loc[1, "area"] = np.nan
    np.testing.assert_allclose(model.predict(new.iloc[:, ::-1]), REFERENCE.predict(new))
    new.loc[2, "town"] = "Ayr"
    with pytest.raises(rowfit.DataError, match=r'"town", row 2: .* never seen the level "Ayr"'):
        model.predict(new)


@pytest.mark.parametrize(
    ("frame", "spec", "message"),
    [
        (HOUSES.assign(id=[f"n{i}" for i in range(600)]), {}, '"id" has 600 levels in 600 rows'),
        (HOUSES, {"max_levels": 3}, '"town" has more than 3 levels'),
        (HOUSES, {"features": ["size"]}, 'no column "size"'),
        (HOUSES, {"categorical": ["size"]}, "not among the features"),
        (HOUSES.assign(intercept=1), {}, 'called "intercept"'),
        (HOUSES.assign(area=np.inf), {}, '"area", row 0: the value is infinite'),
        (HOUSES.assign(w=-1), {"weight": "w"}, '"w", row 0: the weight -1 is negative'),
    ],
)
def test_an_unusable_column_is_refused_by_name(frame, spec, message):
    with pytest.raises(rowfit.DataError, match=message):
        rowfit.fit(frame, target="price", **spec)


def test_an_id_that_arrives_row_by_row_is_refused_too():
    with pytest.raises(rowfit.DataError, match='"id" has more than 20 levels'):
        in_pieces(HOUSES.assign(id=[f"n{i}" for i in range(600)]), 1, max_levels=20)


def test_a_typo_never_makes_a_numeric_column_categorical(tmp_path):
    (tmp_path / "t.csv").write_text("age,y\n31,1\n4O,2\n25,3\n")
    with pytest.raises(rowfit.DataError, match='column "age", line 3: "4O" is not a number'):
        rowfit.fit(tmp_path / "t.csv", target="y")
    model = rowfit.Model(target="y").update([{"age": "4O", "y": 2}])
    with pytest.raises(rowfit.DataError, match=r'"age".*31.*categorical'):
        model.update([{"age": 31, "y": 1}])


def test_a_column_that_appears_later_is_not_silently_ignored():
    model = rowfit.Model(target="price").update(HOUSES[["area", "price"]])
    with pytest.raises(rowfit.DataError, match='"kind" was not in the model'):
        model.update(HOUSES)


def test_a_libsvm_file_widens_as_new_columns_appear(tmp_path):
    A, b = problem(300, 6)
    A[:100, 3:] = A[200:, 5:] = 0
    model = rowfit.Model()
    for part in np.split(np.arange(300), 3):
        dump_svmlight_file(
            sparse.csr_matrix(A[part]), b[part], str(tmp_path / "p"), zero_based=False
        )
        model.update(tmp_path / "p")
    assert relative_error(model.estimate().coefficients, lstsq(A, b)) < 1e-10
    np.testing.assert_allclose(model.predict(tmp_path / "p"), A[200:] @ lstsq(A, b))


def quoted_formula(frame, target):
    return f"Q('{target}') ~ " + " + ".join(f"Q('{c}')" for c in frame.columns if c != target)


@pytest.mark.parametrize(
    ("name", "target", "options"),
    [
        ("tables/housing.csv", "median_house_value", {}),
        ("tables/winequality-red.csv", "quality", {"sep": ";"}),
    ],
)
def test_public_tables_fit_untouched(name, target, options):
    frame = pd.read_csv(public_data(name), **options)
    found = rowfit.fit(public_data(name), target=target).estimate()
    assert_matches(found, smf.ols(quoted_formula(frame, target), frame).fit(method="qr"), 1e-8)


@pytest.mark.slow
def test_adult_fits_untouched_with_its_one_redundant_column_aliased():
    path, names = public_data("adult/adult.data"), [f"column{i}" for i in range(1, 16)]
    frame = pd.read_csv(path, names=names, skipinitialspace=True, na_values="?").dropna()
    found = rowfit.fit(path, target="column13").estimate()
    assert (found.rows, found.rows_dropped, found.aliased) == (30_162, 2_399, ["column5"])
    frame = frame.drop(columns="column5")
    assert_matches(found, smf.ols(quoted_formula(frame, "column13"), frame).fit(method="qr"), 1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["well1850", "illc1850"])
def test_harwell_boeing_problems_match_a_dense_solve(name):
    A, b = public_data(f"sparse/{name}.mtx.gz"), public_data(f"sparse/{name}_rhs1.mtx.gz")
    expected = lstsq(
        scipy.io.mmread(A, spmatrix=False).toarray(), scipy.io.mmread(b, spmatrix=False)
    )
    assert relative_error(rowfit.fit(A, b=b).estimate().coefficients, expected[:, 0]) < 1e-10


def test_excluded_columns_are_left_out_whatever_they_hold(server, create):
    frame = houses(400)
    noted = frame.assign(id=[f"h{i}" for i in range(400)], note=[1, "see above"] * 200)
    spec, reference = {"target": "price", "exclude": ["ID", "note"]}, smf.ols(FORMULA, frame).fit()
    assert_matches(rowfit.fit(noted, **spec).estimate(), reference)
    with rowfit.Client(server.url) as client:
        remote = client.model(create(**spec).rpartition("/")[2])
        remote.update(noted[:200])
        remote.update(frame[200:])
        assert_matches(remote.estimate(), reference)
    with pytest.raises(rowfit.DataError, match='exclude lists "ID"'):
        rowfit.fit(frame, **spec)


def test_a_date_that_became_a_category_is_named_unless_that_was_asked_for():
    frame = houses(3000).assign(day=pd.date_range("2020-01-01", periods=100).repeat(30))
    (warning,) = rowfit.fit(frame, target="price").estimate().warnings
    assert '"day" holds dates' in warning
    assert rowfit.fit(frame, target="price", categorical=["day"]).estimate().warnings == []


def test_one_record_needs_no_list_around_it():
    frame = houses(50)
    model = rowfit.Model(target="price").update(frame[1:]).update(frame.iloc[0].to_dict())
    expected = smf.ols(FORMULA, frame).fit().fittedvalues[3]
    assert model.predict(frame.iloc[3]) == pytest.approx([expected], rel=1e-10)


@pytest.mark.parametrize("spelling", ["YORK", "York.", "Ｙｏｒｋ"])
def test_levels_that_are_spelt_almost_alike_are_named(spelling):
    frame = houses()
    frame.loc[0, "town"] = spelling
    (warning,) = rowfit.fit(frame, target="price").estimate().warnings
    assert f'"{spelling}"' in warning
    assert '"York"' in warning


def test_a_column_that_costs_most_rows_is_named():
    frame = houses().assign(garden=lambda frame: frame.area.where(frame.index < 100) % 7)
    (warning,) = rowfit.fit(frame, target="price").estimate().warnings
    assert '500 of 600, were dropped for a gap. "garden"' in warning


@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize(
    ("delimiter", "decimal"), [(",", "."), *product([";", "\t", "|", " "], ".,")]
)
@pytest.mark.slow
def test_the_delimiter_is_found_wherever_the_numbers_stand(tmp_path, delimiter, decimal, header):
    frame = houses(60).assign(rooms=np.arange(60) % 7)
    frame = frame.assign(area=frame.area + 0.25, price=frame.price.round() + 0.5)
    for others in (p for n in range(4) for p in permutations(["area", "town", "rooms"], n) if n):
        for place in (0, len(others)):
            names = [*others[:place], "price", *others[place:]]
            options = {"sep": delimiter, "decimal": decimal, "header": header, "index": False}
            frame[names].to_csv(tmp_path / "t.csv", **options)
            found = rowfit.fit(
                tmp_path / "t.csv", target="price" if header else f"column{place + 1}"
            )
            expected = smf.ols(f"price ~ {' + '.join(others)}", frame).fit().params
            assert sorted(found.estimate().coefficients) == pytest.approx(sorted(expected)), names


def test_addresses_do_not_pass_for_columns_between_spaces(tmp_path):
    frame = houses(60).assign(address=[f"{1000 + i} High Street" for i in range(60)])
    frame.iloc[:, ::-1].to_csv(tmp_path / "t.csv", index=False)
    found = rowfit.fit(tmp_path / "t.csv", target="price", exclude=["address"]).estimate()
    assert_matches(found, smf.ols(FORMULA, frame).fit())


@pytest.mark.parametrize("name", ["t.csv", "t.tsv", "t.xlsx"])
def test_a_row_of_empty_cells_keeps_its_place_among_predictions(tmp_path, name):
    frame = houses(8).drop(columns="price")
    frame.loc[[0, 3, 4]] = None
    if name == "t.xlsx":
        frame.to_excel(tmp_path / name, index=False, startrow=2)
    else:
        mark = ",\t"[name == "t.tsv"]
        (tmp_path / name).write_text(f"{mark * 2}\n{frame.to_csv(index=False, sep=mark)}\n")
    model = rowfit.fit(houses(), target="price")
    np.testing.assert_allclose(model.predict(tmp_path / name), model.predict(frame))
    assert np.flatnonzero(np.isnan(model.predict(frame))).tolist() == [0, 3, 4]
