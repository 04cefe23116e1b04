import numpy as np
import pytest

from rowfit.storage.state.record import Record, from_bytes, to_bytes


@pytest.mark.parametrize("order", "CF")
@pytest.mark.parametrize("stray", [0, 1e-300, np.nan])
def test_only_a_true_triangle_is_stored_in_half_and_every_array_comes_back(order, stray):
    R = np.asarray(np.triu(np.random.default_rng(0).normal(size=(50, 50))), order=order)
    R[20, 19], R[3, 7] = stray, 0
    arrays = {"R": R, "after": np.arange(6).reshape(2, 3)}
    data = to_bytes(Record({}, arrays), "here")
    assert (len(data) < 0.55 * R.nbytes) == (stray == 0)
    np.testing.assert_equal(from_bytes(data, "here").arrays, arrays)
