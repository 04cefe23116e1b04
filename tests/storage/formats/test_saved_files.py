"""Tables saved in random combinations of the ways that people and programs save them."""

import csv
import io
from functools import partial

import numpy as np
import pytest

import rowfit

CELLS = {
    "count": lambda rng: str(rng.integers(10 ** rng.integers(1, 7))),
    "place": lambda rng: rng.choice(["red", "New York", "x;y", "a, b", 'the "old" one']),
    "street": lambda rng: f"{rng.integers(1, 9999)} High St",
    "when": lambda rng: f"2020-01-{rng.integers(10, 29)} 07:30:00",
    "tags": lambda rng: rng.choice(["1;2;3", "Action|Drama"]),
    "sizes": lambda rng: "10 200 3000",
    "note": lambda rng: rng.choice(["", "NA", "see 1.2"]),
}
# No header, and every line starts `1;2;3 `, so semicolons cut it as evenly as spaces do.
AMBIGUOUS = {179}


def saved(seed):
    """The text, the target's name, the other columns' names, and the target's values."""
    rng = np.random.default_rng(seed)
    delimiter = rng.choice([",", ";", "\t", "|", " "])
    comma = delimiter != "," and rng.random() < 0.5
    kinds = rng.permutation(["y", *rng.choice(list(CELLS), rng.integers(1, 4), replace=False)])
    if delimiter == " ":  # a run of spaces cannot hold an empty cell
        kinds = [kind for kind in kinds if kind != "note"] + ["count"] * (len(kinds) == 2)
    y = (rng.normal(size=rng.choice([3, 12, 150])) * 3000).round() + 0.25
    grouped, pad = rng.random() < 0.2, " " * (delimiter != " " and rng.random() < 0.2)
    marks = str.maketrans(",.", ".,") if comma else {}

    def cell(kind, value):
        number = f"{value:{',' * grouped}.2f}".translate(marks)
        return pad + (number if kind == "y" else CELLS[kind](rng))

    rows = [[cell(kind, value) for kind in kinds] for value in y]
    names = [f"column{i + 1}" for i in range(len(kinds))]
    above = []
    if rng.random() < 0.8:
        names = [f"{k}{i}{rng.choice(['', ' m2', ' (a, b)'])}" for i, k in enumerate(kinds)]
        rows.insert(0, names)
        above = [[["Sales report"]], [["Sales report"], []], [], [], []][rng.integers(5)]
    if rng.random() < 0.2:
        rows.insert(2, [])
    spare = [""] * (delimiter != " " and rng.random() < 0.2)
    writer = csv.writer(
        text := io.StringIO(),
        delimiter=delimiter,
        lineterminator=rng.choice(["\n", "\r\n", "\r"]),
        quoting=csv.QUOTE_ALL if rng.random() < 0.15 else csv.QUOTE_MINIMAL,
    )
    writer.writerows(above + [row and row + spare for row in rows])
    target = names[list(kinds).index("y")]
    return text.getvalue(), target, [name for name in names if name != target], y


@pytest.mark.slow
@pytest.mark.parametrize(
    "first", [0, *(pytest.param(n, marks=pytest.mark.slow) for n in (100, 200, 300))]
)
def test_every_value_is_read_with_no_option_unless_the_file_is_ambiguous(tmp_path, first):
    for seed in range(first, first + 100):
        text, target, others, y = saved(seed)
        (tmp_path / "t.csv").write_bytes(text.encode())
        fit = partial(rowfit.fit, tmp_path / "t.csv", target=target, exclude=others)
        if seed in AMBIGUOUS:
            with pytest.raises(rowfit.DataError):
                fit()
        found = fit(read={"delimiter": " "} if seed in AMBIGUOUS else {}).estimate()
        assert (found.rows, *found.coefficients) == pytest.approx((len(y), y.mean())), text[:300]
