import gzip

import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_array_equal
from scipy import sparse

from rowfit.core.errors import DataError
from rowfit.storage.formats import text
from rowfit.storage.formats.matrix import mtx
from support.files import npy_bytes, opened, pieces_of, read_matrix, written

VALUES = np.arange(60.0).reshape(15, 4)
BANNER = "%%MatrixMarket matrix coordinate real general\n"


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("array", [VALUES, np.asfortranarray(VALUES), VALUES.astype(">i2")])
def test_npy_gives_any_spans_of_several_files(array, pack):
    source = opened([pack(npy_bytes(array[:9].copy("K"))), pack(npy_bytes(array[9:].copy("K")))])
    batches = list(source.read([(12, 14), (1, 2), (7, 10)]))
    rows = [12, 13, 1, 7, 8, 9]
    assert_array_equal(np.vstack([raw.A for raw in batches]), VALUES[rows, :3])
    assert_array_equal(np.vstack([raw.b for raw in batches]), VALUES[rows, 3:])
    assert batches[1].where(1).startswith("row 7")


def test_npy_has_as_many_targets_as_asked():
    assert read_matrix(npy_bytes(VALUES), targets=0)[1] is None
    assert_array_equal(read_matrix(npy_bytes(VALUES), targets=2)[1], VALUES[:, 2:])


@pytest.mark.parametrize("b", [npy_bytes(np.arange(15)), "\n".join(map(str, range(15)))])
@pytest.mark.parametrize(
    "encode", [npy_bytes, lambda A: written(lambda stream: scipy.io.mmwrite(stream, A))]
)
def test_targets_come_from_a_second_file_of_the_same_length(encode, b):
    A, found = read_matrix(encode(VALUES), b=b)
    assert_array_equal(A, VALUES)
    assert_array_equal(found, np.arange(15)[:, None])
    for rows in (14, 16):
        with pytest.raises(DataError, match=f"{rows} rows, but the file of targets has 15"):
            read_matrix(encode(np.ones((rows, 2))), b=b)


@pytest.mark.parametrize(
    "array", [np.array([[{}, 1]], object), np.ones((2, 2), complex), np.ones(3), np.ones((2, 1))]
)
def test_npy_that_is_not_a_real_matrix_is_refused_on_opening(array):
    with pytest.raises(DataError):
        opened(npy_bytes(array))


def test_libsvm_is_sparse_and_knows_its_lines():
    (raw,) = pieces_of(opened("# note\n+1 qid:3 4:2 1:.5 # why\n\n-1\n2.5\t2:1e-3"))
    assert isinstance(raw.A, sparse.csr_array)
    assert raw.ragged_width
    assert raw.A.toarray().tolist() == [[0.5, 0, 0, 2], [0, 0, 0, 0], [0, 1e-3, 0, 0]]
    assert raw.b.tolist() == [[1], [-1], [2.5]]
    assert raw.where(2) == "line 5"


def test_libsvm_may_count_from_zero_or_lack_targets():
    A, b = read_matrix("0:1 2:3\n", index_base=0)
    assert (A.tolist(), b) == ([[1, 0, 3]], None)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("1 0:1", r"read\.index_base"),
        ("1 2:x", '"x" is not a number'),
        ("1 2:1 3:1 2:1", "repeats"),
        ("1 2", "not a pair"),
        ("2:1", "target"),
        ("1 -2:1", "not an index"),
    ],
)
def test_a_bad_libsvm_line_is_named(line, message):
    with pytest.raises(DataError, match=f"line 2: .*{message}"):
        read_matrix(f"1 1:1\n{line}\n", format="libsvm")


@pytest.mark.parametrize("layout", [np.asarray, sparse.coo_array])
@pytest.mark.parametrize("symmetry", ["general", "symmetric", "skew-symmetric"])
def test_matrix_market_gives_back_what_scipy_wrote(layout, symmetry, monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 512)
    monkeypatch.setattr(mtx, "BAND_ENTRIES", 40)
    rng = np.random.default_rng(0)
    M = rng.normal(size=(20, 20)) * (rng.random((20, 20)) < 0.3)
    M = {"general": M[:, :13], "symmetric": M + M.T, "skew-symmetric": M - M.T}[symmetry]
    data = written(lambda stream: scipy.io.mmwrite(stream, layout(M), symmetry=symmetry))
    batches = pieces_of(opened(data))
    assert len(batches) > 1
    assert sparse.issparse(batches[0].A) == (layout is sparse.coo_array)
    A, b = read_matrix(data, b=npy_bytes(np.arange(20)))
    assert_array_equal(A, M)
    assert_array_equal(b[:, 0], np.arange(20))


@pytest.mark.parametrize(
    ("body", "message"),
    [
        ("2 2 2\n1 1 5\n", "1 of 2 entries"),
        ("2 2 1\n1 1 5\n2 2 6\n", "line 4"),
        ("2 2 1\n3 1 5\n", "line 3.*between 1 and 2"),
        ("2 2 2\n1 1\n2 2 1 1\n", "line 3"),
    ],
)
def test_matrix_market_that_belies_its_header_is_refused(body, message):
    with pytest.raises(DataError, match=message):
        read_matrix(BANNER + body)
