import numpy as np

from rowfit.core.batch import Batch


def test_side_columns_travel_with_their_rows():
    rows = Batch(np.arange(6.0)[:, None], np.zeros((6, 1)), sides={"cluster": 10 * np.arange(6)})
    joined = Batch.join([Batch.empty(1, 1), rows[4:], rows[np.array([2, 0])]])
    assert joined.sides["cluster"].tolist() == (10 * joined.A[:, 0]).tolist() == [40, 50, 20, 0]
