import csv
import io

import numpy as np
import pytest

from rowfit.storage.formats.delimited.output import write_csv
from support.files import written


def round_trip(names, columns, header=True):
    data = written(lambda stream: write_csv(stream, names, columns, header=header))
    return list(csv.reader(io.StringIO(data.decode(), newline="")))


def test_numbers_keep_every_digit():
    rng = np.random.default_rng(0)
    values = rng.normal(size=500) * 10.0 ** rng.integers(-300, 300, 500)
    assert [float(x) for (x,) in round_trip(["x"], [values], header=False)] == values.tolist()


def test_a_missing_value_is_an_empty_cell_and_never_a_blank_line():
    assert round_trip(["x"], [np.array([np.nan, -1.5])]) == [["x"], [""], ["-1.5"]]
    labels = np.array(['a,"b"\nc', None])
    rows = round_trip(["t", "x"], [labels, [None, -2]], header=False)
    assert rows == [['a,"b"\nc', ""], ["", "-2"]]


@pytest.mark.parametrize("text", ["=1+1", "+A1", "-2+3", "@SUM(A1)", " =A1", "\rA", "\tA"])
def test_formulas_are_neutralised_in_names_and_cells(text):
    assert round_trip([text], [np.array([text])]) == [["'" + text], ["'" + text]]
