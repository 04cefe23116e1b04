"""A glob or a folder names the same files, in the same order, on disk and on S3."""

from pathlib import PureWindowsPath

import pytest

import rowfit
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.sources import open_stored
from rowfit.engine.spec import parse_spec
from rowfit.storage.locations.access import Access, is_absolute, without_secrets

DATA = [
    *("a.csv", "ab.csv", "b.csv", "B.csv", "_c.csv", ".hidden.csv", "[x].csv", "é #1.csv"),
    *("d/1.csv", "d/e/2.csv", "d/.f/3.csv", "d-2/4.csv", "d/_temporary/0/5.csv"),
]
MARKERS = {"d_$folder$": b"", "d/e_$folder$": b"", "d/_SUCCESS": b'{"committer": "magic"}'}
TOP = ["B.csv", "[x].csv", "_c.csv", "a.csv", "ab.csv", "b.csv"]
EXPECTED = {
    "*.csv": [*TOP, "é #1.csv"],
    "?.csv": ["B.csv", "a.csv", "b.csv"],
    "[ab].csv": ["a.csv", "b.csv"],
    "[!a].csv": ["B.csv", "b.csv"],
    "[x].csv": ["[x].csv"],
    "? #?.csv": ["é #1.csv"],
    ".*.csv": [".hidden.csv"],
    "*/*.csv": ["d-2/4.csv", "d/1.csv"],
    "*/1.csv": ["d/1.csv"],
    "d*": ["d/1.csv", "d/e/2.csv", "d-2/4.csv"],
    "d": ["d/1.csv", "d/e/2.csv"],
    "d/*": ["d/1.csv", "d/e/2.csv"],
    "d/**": ["d/1.csv", "d/e/2.csv"],
    "d*/**": ["d-2/4.csv", "d/1.csv", "d/e/2.csv"],
    "d/**.csv": ["d/1.csv"],
    "d/.f/*": ["d/.f/3.csv"],
    "d/_temporary/*": ["d/_temporary/0/5.csv"],
    "**/*.csv": [*TOP, "d-2/4.csv", "d/1.csv", "d/e/2.csv", "é #1.csv"],
    "**/e/**/?.csv": ["d/e/2.csv"],
}


@pytest.fixture(scope="module")
def tree(moto, tmp_path_factory):
    """Each file has one row, which holds its number."""
    folder = tmp_path_factory.mktemp("tree")
    files = {name: f"x,y\n1,{number}\n".encode() for number, name in enumerate(DATA)} | MARKERS
    for name, data in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(data)
    for name, data in (files | {"d/": b"", "d/e/": b"", "d-2": b""}).items():
        moto.put_object(Bucket="rows", Key=f"tree/{name}", Body=data)
    return folder


def files_read(source, roots=None):
    batches = open_stored(source, Reading(parse_spec({"target": "y"})), Access(roots)).batches()
    return [DATA[int(y)] for raw in batches for y in raw.column("y", "number").values]


@pytest.mark.slow
@pytest.mark.parametrize("pattern", EXPECTED)
def test_a_glob_means_the_same_on_disk_and_on_s3(s3, tree, pattern):
    assert files_read(f"{tree}/{pattern}") == EXPECTED[pattern]
    assert files_read(f"s3://rows/tree/{pattern}") == EXPECTED[pattern]


def test_a_glob_on_s3_stays_below_its_root(s3, tree):
    roots = ("s3://rows/tree/d",)
    assert files_read("s3://rows/tree/d/?.csv", roots) == ["d/1.csv"]
    for pattern in ("d?2/*.csv", "d#/*.csv", "d*/*.csv", "d/*/../../a.csv"):
        with pytest.raises(rowfit.ForbiddenError):
            files_read(f"s3://rows/tree/{pattern}", roots)
    with pytest.raises(rowfit.SourceError, match="does not exist"):
        files_read("s3://rows/tree/[d]/*.csv", ("s3://rows/tree/[d]",))


def test_a_job_shows_an_s3_wildcard_but_no_query():
    assert without_secrets("s3://rows/year=202?/?.csv") == "s3://rows/year=202?/?.csv"
    assert without_secrets("s3://rows/t.csv?X-Amz-Signature=secret") == "s3://rows/t.csv"


def test_a_drive_or_a_share_is_absolute_on_windows(monkeypatch):
    monkeypatch.setattr("rowfit.storage.locations.access.PurePath", PureWindowsPath)
    paths = (r"C:\rows\b.zarr", "C:/b.zarr", r"\\host\share\b.zarr", r"obs\y")
    assert list(map(is_absolute, paths)) == [True, True, True, False]
