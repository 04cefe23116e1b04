import csv
import gzip
import io
import random

import pytest

from rowfit.core.errors import DataError
from rowfit.storage.formats import text
from support.files import MemoryFile, cells, opened, pieces_of, read_table, zipped

CLEAN = "price,area,town\n1250,81.5,Leeds\n990,-3.25,São Paulo\n"
EXPECTED = {"price": [1250, 990], "area": [81.5, -3.25], "town": ["Leeds", "São Paulo"]}
FORMS = {
    "clean": CLEAN,
    "bom": "\ufeff" + CLEAN,
    "utf-16": CLEAN.encode("utf-16"),
    "utf-16 with no mark": CLEAN.encode("utf-16-be"),
    "utf-32": CLEAN.encode("utf-32"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no last line end": CLEAN.rstrip(),
    "tabs": CLEAN.replace(",", "\t"),
    "pipes": CLEAN.replace(",", "|"),
    "declared separator": "sep=;\n" + CLEAN.replace(",", ";"),
    "decimal commas": "price;area;town\n1.250;81,5;Leeds\n990;-3,25;São Paulo\n",
    "quoted decimal commas": 'price,area,town\n1250,"81,5",Leeds\n990,"-3,25",São Paulo\n',
    "thousands commas": CLEAN.replace("1250", '"1,250"'),
    "thousands spaces": CLEAN.replace("1250", "1\u202f250"),
    "thousands apostrophes": CLEAN.replace("1250", "1'250"),
    "typographic minus": CLEAN.replace("-", "−"),
    "runs of spaces": ' price  area town\n  1250  81.5 Leeds \n   990\t-3.25 "São Paulo"\n',
    "commented header": '# price area town\n1250 81.5 Leeds\n990 -3.25 "São Paulo"\n',
    "padded": CLEAN.replace(",", " , "),
    "padded with NUL": CLEAN.replace("Leeds", "Leeds\0\0"),
    "padded and quoted": CLEAN.replace(",Leeds", ', "Leeds" '),
    "title": "House prices, 2024\n\n" + CLEAN,
    "padded title": "House prices,,\n,,\n" + CLEAN,
    "comments": "# made by a script, with care, at night, twice\n" + CLEAN,
    "blank rows": CLEAN.replace("\n", '\n\n  \n,,\n"","",""\n'),
    "empty last columns": CLEAN.replace("\n", ",,\n"),
    "empty first column": "".join("," + line for line in CLEAN.splitlines(keepends=True)),
    "one trailing comma": CLEAN.replace("Leeds", "Leeds,"),
    "trailing comma in the header": CLEAN.replace("town", "town,"),
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "zip from a Mac": zipped({"d/": "", "d/t.csv": CLEAN, "__MACOSX/d/._t.csv": "x"}),
}


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(text, "BLOCK_BYTES", 64)


@pytest.mark.parametrize("hint", [None, list(EXPECTED)])
@pytest.mark.parametrize("form", FORMS)
def test_a_saved_form_gives_the_clean_result(form, hint):
    assert read_table(FORMS[form], hint=hint) == EXPECTED


def test_a_code_page_matters_only_in_a_column_that_is_used():
    data = CLEAN.encode("cp1252")
    assert read_table(data, hint=["price"]) == {"price": [1250, 990]}
    with pytest.raises(DataError, match=r'"town", line 3: "S.o Paulo".*read\.encoding'):
        read_table(data)
    assert read_table(data, encoding="cp1252") == EXPECTED


def test_a_header_in_a_code_page_names_the_option():
    with pytest.raises(DataError, match=r"read\.encoding"):
        read_table("größe,y\n1,2\n".encode("cp1252"), hint=["größe"])


@pytest.mark.parametrize(
    ("data", "value", "as_point", "as_comma"),
    [
        ("x;y\n1.234;5\n", "1.234", 1.234, 1234),
        ("x\ty\n1,234\t5\n", "1,234", 1234, 1.234),
        ('x,y\n"1,234",5\n', "1,234", 1234, 1.234),
        ('x,y\n1.234,"5,5"\n', "1.234", 1.234, 1234),
    ],
)
def test_an_ambiguous_number_is_refused_until_an_option_settles_it(data, value, as_point, as_comma):
    with pytest.raises(DataError, match=rf'line 2: "{value}".*read\.decimal'):
        read_table(data)
    assert read_table(data, hint=["x"], decimal=".") == {"x": [as_point]}
    assert read_table(data, hint=["x"], thousands=".") == {"x": [as_comma]}


def test_a_point_in_comma_separated_text_needs_no_proof():
    assert read_table("x,y\n1.234,5\n") == {"x": [1.234], "y": [5]}


def test_an_unused_column_can_settle_the_decimal_mark():
    assert read_table("x;y\n1.234;0,5\n", hint=["x"]) == {"x": [1234]}


@pytest.mark.usefixtures("small_blocks")
def test_the_decimal_mark_holds_for_all_pieces():
    start = "x;y\n" + "1;2\n" * 40 + "1,5;2\n" + "1;2\n" * 40
    assert read_table(start + "1.234;2\n")["x"][-1] == 1234
    with pytest.raises(DataError, match=r'line 83: "1\.5".*read\.decimal'):
        read_table(start + "1.5;2\n")


def test_one_column_of_decimal_commas_is_not_split_in_two():
    with pytest.raises(DataError, match="line 1"):
        read_table("x\n1,5\n2,25\n")
    assert read_table("x\n1,5\n2,25\n", decimal=",") == {"x": [1.5, 2.25]}


def test_a_marker_matches_its_number_in_any_spelling():
    data = "x;y\n-200,0;-200\n1,5;gone\n"
    assert read_table(data, missing=[-200, "gone"]) == {"x": [None, 1.5], "y": [None, None]}


def test_a_table_with_no_header_gets_default_or_given_names():
    assert read_table("1, a\n2, b\n") == {"column1": [1, 2], "column2": ["a", "b"]}
    assert read_table("1,a\n", columns=["x", "t"]) == {"x": [1], "t": ["a"]}
    assert read_table("x,t\n1,a\n", columns=["x", "t"]) == {"x": [1], "t": ["a"]}
    with pytest.raises(DataError, match=r"read\.columns"):
        read_table("1,2,3\n", columns=["x", "y"])


def test_a_typo_in_the_first_row_is_not_taken_for_a_header():
    with pytest.raises(DataError, match='line 1: "4O"'):
        read_table("4O,1\n2,3\n4,5\n", hint=["column1", "column2"])


def test_numeric_names_are_a_header_when_asked_for():
    data = "town,2019,2020\nLeeds,1,2\n"
    assert read_table(data, hint=["2020"]) == {"2020": [2]}
    assert read_table(data, header=True)["2019"] == [1]
    with pytest.raises(DataError, match=r"read\.header"):
        read_table("0,1,2\n5,6,7\n")


def test_skip_rows_counts_lines():
    assert read_table("a,b\n1,2\n\nx,y\n3,4\n", skip_rows=3) == {"x": [3], "y": [4]}


@pytest.mark.parametrize("hint", [None, ["x"]])
@pytest.mark.parametrize(
    ("data", "line"),
    [
        ("x,y\n1,2\n3\n4,5\n", 3),
        ("x,y\n1,2\n\n3,4,5\n6,7\n", 4),
        ("x,y\n1,2,3\n", 2),
        ("x,y,z\n1,2\n", 2),
        ("x,y\n1,2,3\n4,5,6\n", 2),
        ("1,2\n3,4,5\n6,7,8\n", 1),
        ("x,y,\n" + "1,2,\n" * 200 + "1,2,3\n", 202),
        ('x,y\n1,2\n3,"a\n4,5\n', 3),
    ],
)
def test_a_ragged_line_is_an_error_that_names_it(data, line, hint):
    with pytest.raises(DataError, match=rf"line {line}\b"):
        read_table(data, hint=hint)


def test_a_quote_inside_a_cell_is_text():
    assert read_table('x,t\n1,5" pipe\n2,6" pipe\n')["t"] == ['5" pipe', '6" pipe']


def test_a_row_is_kept_when_only_the_wanted_cells_are_empty():
    assert read_table("x,y\n,1\n2,3\n", hint=["x"]) == {"x": [None, 2]}


def test_a_header_alone_gives_names_and_no_rows():
    (table,) = pieces_of(opened("x,y\n"))
    assert (table.names, len(table)) == (("x", "y"), 0)


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize(
    ("delimiter", "end", "encoding"), [(",", "\n", "utf-8"), (";", "\r\n", "utf-16")]
)
def test_cells_and_lines_agree_with_the_csv_module_across_blocks(delimiter, end, encoding):
    rng = random.Random(1)
    stream = io.StringIO()
    writer = csv.writer(stream, delimiter=delimiter, lineterminator="\n")
    stream.write("Title\n\n")
    writer.writerow(["x", "note"])
    lines, notes = [], []
    for i in range(150):
        stream.write("\n" * rng.choice([0, 0, 0, 2]))
        lines.append(f"line {stream.getvalue().count(chr(10)) + 1}")
        notes.append("a" + "".join(rng.choices('é",;\n ', k=rng.randrange(12))) + "z")
        writer.writerow([i, notes[-1]])
    data = stream.getvalue().replace("\n", end).encode(encoding)
    tables = pieces_of(opened(data, hint=["x", "note"]))
    assert len(tables) > 10
    assert [note for table in tables for note in cells(table, "note")] == notes
    assert [table.where(row) for table in tables for row in range(len(table))] == lines


def test_several_files_may_order_their_columns_differently_and_are_named():
    files = [MemoryFile(b"x,y\n1,2\n", "a.csv"), MemoryFile(b" Y ,X\n4,3\n", "b.csv")]
    assert read_table(files, hint=["x", "y"]) == {"x": [1, 3], "y": [2, 4]}
    assert pieces_of(opened(files))[1].where(0) == "line 2 (b.csv)"
