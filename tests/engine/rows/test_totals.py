"""Totals are left out on proof alone, and a long file is treated as a short one is."""

import gzip

import numpy as np
import pandas as pd
import pytest

import rowfit
from rowfit.storage.formats import text, text_source
from rowfit.storage.formats.delimited import xlsx
from support.doors import assert_warns

RNG = np.random.default_rng(0)
SALES = pd.DataFrame(
    {"store": [f"S{i // 100}" for i in range(1200)], "x": RNG.uniform(1, 9, 1200).round(2)}
)
SALES["y"] = (10 + 2 * SALES.x + RNG.normal(size=len(SALES))).round(2)
SPEC = {"target": "y", "features": ["x"]}


def summed(label, rows=SALES, how="sum"):
    return pd.DataFrame([{"store": label, **rows[["x", "y"]].agg(how).round(2)}])


def with_subtotals(label="{} Total", rows=SALES):
    groups = rows.groupby("store", sort=False)
    return pd.concat(
        part for name, own in groups for part in (own, summed(label.format(name), own))
    )


# The parts of a table; how many of its rows are learned beside the sales; and its warning.
TABLES = {
    "subtotals": (
        [with_subtotals(), summed("Grand Total")],
        0,
        ("Left out", "line 102", "12 more"),
    ),
    "regions": (
        [
            with_subtotals(rows=SALES[:600]),
            summed("North Total", SALES[:600]),
            with_subtotals(rows=SALES[600:]),
            summed("South Total", SALES[600:]),
        ],
        0,
        ("Left out", "13 more"),
    ),
    "no-break": ([with_subtotals("{}\u00a0Total\u00a0")], 0, ("Left out", "11 more")),
    "german": ([with_subtotals("Zwischensumme")], 0, ("Left out", "11 more")),
    "first": ([summed("TOTAL"), SALES], 0, ("Left out", "line 2,")),
    "margins": ([SALES, summed("All"), summed("Mean", how="mean")], 0, ("Left out", "1 more")),
    "rollup": ([SALES, summed("")], 0, ("Left out", "line 1,202")),
    "unproven": ([SALES[:700], summed("Total", SALES[:7]), SALES[700:]], 1, ("Learned", "702")),
    "a level": ([with_subtotals("Total")], 12, ("Learned", "line 102", "11 more")),
    "a name": ([SALES[:700], SALES[:9].assign(store="Total Wine"), SALES[700:]], 9, ()),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", TABLES)
def test_a_long_file_and_a_short_one_leave_out_the_same(name, tmp_path, monkeypatch):
    parts, further, warning = TABLES[name]
    pd.concat(parts).to_csv(path := tmp_path / "sales.csv", index=False)
    (packed := tmp_path / "sales.csv.gz").write_bytes(gzip.compress(path.read_bytes()))
    short = rowfit.fit(path, **SPEC).estimate()
    assert short.rows == len(SALES) + further
    if not further:
        assert list(short.coefficients) == pytest.approx(np.polyfit(SALES.x, SALES.y, 1)[::-1])
    about_totals = [text for text in short.warnings if "totals" in text]
    assert [all(part in own for part in warning) for own in about_totals] == [True] * bool(warning)

    monkeypatch.setattr(text, "BLOCK_BYTES", 1 << 12)
    found = [rowfit.fit(source, **SPEC).estimate() for source in (path, packed)]
    monkeypatch.setattr(text_source, "_LEAST_SPLIT_BYTES", 0)
    for long in [*found, rowfit.fit(path, **SPEC).estimate()]:
        assert [own for own in long.warnings if "totals" in own] == about_totals
        assert list(long.coefficients) == pytest.approx(short.coefficients)


def test_a_long_sheet_loses_its_subtotals_too(tmp_path, monkeypatch):
    monkeypatch.setattr(xlsx, "_PIECE_CELLS", 300)
    with_subtotals(rows=SALES[:600]).to_excel(path := tmp_path / "sales.xlsx", index=False)
    found = rowfit.fit(path, **SPEC).estimate()
    assert found.rows == 600
    assert_warns(found, "Left out", "line 102", "5 more")


@pytest.mark.parametrize(
    "column", [[0, 1] + [0] * 18 + [1], [2, -1, 3, -2, 1, -3, 2] + [0] * 13 + [2]], ids=str
)
def test_a_film_is_no_total_because_one_column_happens_to_add_up(column, tmp_path):
    films = SALES[:30].assign(flag=column + [1] * 9)
    films.loc[20, "store"] = "Total Recall"
    films.to_csv(path := tmp_path / "films.csv", index=False)
    found = rowfit.fit(path, **SPEC).estimate()
    assert found.rows == 30
    assert_warns(found, "Learned", '"Total Recall"')
