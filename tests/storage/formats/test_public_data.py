import numpy as np
import pandas as pd
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse
from sklearn.datasets import load_svmlight_file

from support.files import opened, pieces_of, public_file, read_matrix, read_table

ADULT = {"header": None, "skipinitialspace": True, "na_values": "?"}
FLIGHTS = ["arr_delay", "dep_delay", "distance", "air_time", "carrier", "origin"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("path", "arguments"),
    [
        ("flights/flights.csv.zip", {"usecols": FLIGHTS}),
        ("tables/housing.csv", {}),
        ("tables/winequality-red.csv", {"sep": ";"}),
        ("adult/adult.data", ADULT),
        ("adult/adult.test", {**ADULT, "skiprows": 1}),
    ],
)
def test_a_table_reads_untouched_as_pandas_reads_it_with_help(path, arguments):
    file = public_file(path)
    frame = pd.read_csv(file.name, **arguments)
    frame = frame.rename(columns=lambda c: f"column{c + 1}" if isinstance(c, int) else c)
    expected = frame.astype(object).where(frame.notna(), None)
    found = read_table(file, hint=arguments.get("usecols"))
    assert set(found) == set(expected)
    assert [name for name in found if found[name] != expected[name].tolist()] == []


@pytest.mark.slow
@pytest.mark.parametrize("name", ["a9a", "australian", "mushrooms"])
def test_libsvm_agrees_with_scikit_learn(name):
    file = public_file(f"libsvm/{name}")
    X, y = load_svmlight_file(file.name)
    A, b = read_matrix(file)
    assert np.array_equal(A, X.toarray())
    assert_array_equal(b[:, 0], y)


@pytest.mark.parametrize("name", ["ash958.mtx", "gemat1.mtx", "well1850.mtx.gz", "illc1850.mtx.gz"])
def test_matrix_market_agrees_with_scipy(name):
    file = public_file(f"sparse/{name}")
    rhs = public_file(f"sparse/{name[:8]}_rhs1.mtx.gz") if "1850" in name else None
    batches = pieces_of(opened(file, b=rhs))
    expected = scipy.io.mmread(file.name, spmatrix=False)
    assert (sparse.vstack([raw.A for raw in batches]) != expected).nnz == 0
    if rhs:
        b = np.vstack([raw.b for raw in batches])
        assert_array_equal(b, scipy.io.mmread(rhs.name, spmatrix=False))
