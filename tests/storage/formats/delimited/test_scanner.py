"""The compiled scanner gives what Python's own `csv` and `float` do, or declines."""

import csv
import random

import numpy as np
import pytest

from rowfit.storage.cells.numerals import MISSING
from rowfit.storage.formats.delimited.scanner import scan


def column(cells):
    return scan("".join(f"padding,{cell}\n" for cell in cells).encode(), ",", 2, [1])[1][0]


def test_numbers_are_correctly_rounded():
    rng, cells = random.Random(0), ["0", "-0", "-0.0", "007", "5.", ".5", "9" * 15]
    for _ in range(20_000):
        digits = "".join(rng.choices("0123456789", k=rng.randint(1, 15)))
        at = rng.randint(0, len(digits))
        cells.append(rng.choice(["", "-"]) + digits[:at] + rng.choice(["", "."]) + digits[at:])
    expected = np.array([float(cell) for cell in cells])
    for written in (cells, [f'"{cell}"' for cell in cells]):
        assert column(written).numbers().buffers()[1].to_pybytes() == expected.tobytes()


def test_any_other_cell_is_left_as_text():
    odd = ["-", ".", "-.", "--1", "1-", "+1", "1e3", " 1", "1.2.3", "inf", "nAn", "9" * 16, "٣"]
    odd += [f"1{chr(code)}" for code in range(128) if chr(code) not in '0123456789.,"\n']
    assert [cell for cell in odd if column(["1", cell]).numbers() is not None] == []


def test_every_marker_is_a_gap():
    found = column([*MISSING, *(f'"{word}"' for word in MISSING)])
    assert np.isnan(found.numbers().to_pylist()).all()
    assert set(found.texts().to_pylist()) == set(found.labels().to_pylist()) == {None}


def test_cells_are_those_of_the_csv_module():
    rng = random.Random(0)
    for _ in range(300):
        width, longest = rng.randint(1, 12), rng.choice([1, 3, 20])
        lines = []
        for _ in range(rng.randint(4, 20)):
            cells = ["".join(rng.choices("ab1 é", k=rng.randint(0, longest))) for _ in range(width)]
            cells[rng.randrange(width)] += "z"
            lines.append(";".join(rng.choice(["{}", '"{}"']).format(cell) for cell in cells) + "\n")
        rows, columns = scan("".join(lines).encode(), ";", width, range(width))
        expected = zip(*csv.reader(lines, delimiter=";"), strict=True)
        assert rows == len(lines)
        for found, cells in zip(columns, expected, strict=True):
            assert found.texts().to_pylist() == [cell or None for cell in cells]
            if max(len(cell.encode()) for cell in cells) < 8:
                assert found.labels().to_pylist() == [cell or None for cell in cells]
            else:
                assert found.labels() is None


def test_many_labels_are_left_as_text():
    assert column(range(2000)).labels().to_pylist() == list(map(str, range(2000)))
    assert column(range(5000)).labels() is None


@pytest.mark.parametrize(
    "line",
    ["", ",", ' ,""', "1", "1,2,3", "1\n2", "1\n2,3,4", '"1,2"', '",",1', '1,2"', '1,"a""b"'],
)
def test_an_uneven_blank_or_intricate_line_is_declined(line):
    for block in (f"{line}\nlong,line\n", f"long,line\n{line}\n"):
        assert scan(block.encode(), ",", 2, [0]) is None
