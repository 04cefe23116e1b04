import json
import shutil
import sys

import deltalake
import pandas as pd
import pytest

import rowfit
from support.doors import X, Y, assert_is_the_line, by_every_door

FRAME = pd.DataFrame({"x": X, "y": Y})


@pytest.fixture
def table(tmp_path):
    """Its folder holds the rows of an earlier version too."""
    deltalake.write_deltalake(tmp_path / "t", FRAME.assign(y=Y[::-1]))
    deltalake.write_deltalake(tmp_path / "t", FRAME, mode="overwrite")
    return tmp_path / "t"


def append_to_log(table, action):
    (table / f"_delta_log/{2:020}.json").write_text(json.dumps(action))


def test_only_a_delta_tables_present_files_are_read(server, s3, table):
    assert_is_the_line(by_every_door(server, table, target="y"))
    for file in filter(lambda path: path.is_file(), table.rglob("*")):
        s3.upload_file(str(file), "rows", f"delta/{file.relative_to(table).as_posix()}")
    for source in (table.parent, table / "*.parquet", "s3://rows/delta"):
        assert_is_the_line(rowfit.fit(source, target="y").estimate())


def test_partitions_checkpoints_and_deletes_follow_the_log(tmp_path):
    frame = pd.concat([FRAME.assign(k="a b/%"), FRAME.assign(k="c", y=FRAME.y + 5)])
    for rows in (frame, FRAME.assign(k="gone"), frame.assign(x=99)):
        deltalake.write_deltalake(
            tmp_path, rows.reset_index(drop=True), partition_by="k", mode="append"
        )
        deltalake.DeltaTable(tmp_path).create_checkpoint()
    deltalake.DeltaTable(tmp_path).delete("k = 'gone' or x = 99")
    found = rowfit.fit(tmp_path, target="y").estimate()
    assert (found.rows, found.references) == (12, {"k": "a b/%"})
    assert found.coefficients[2] == pytest.approx(5)
    assert rowfit.fit(tmp_path / "k=c", target="y").estimate().rows == 6


def test_what_a_log_asks_beyond_a_list_of_its_own_files_is_refused(table, monkeypatch):
    features = {"readerFeatures": ["deletionVectors"], "writerFeatures": ["deletionVectors"]}
    append_to_log(table, {"protocol": {"minReaderVersion": 3, "minWriterVersion": 7, **features}})
    with pytest.raises(rowfit.DataError, match="uses deletionVectors"):
        rowfit.fit(table, target="y")
    shutil.copy(next(table.glob("*.parquet")), table.parent / "beside.parquet")
    added = {"partitionValues": {}, "size": 1, "modificationTime": 0, "dataChange": True}
    for path in ("../beside.parquet", str(table.parent / "beside.parquet"), "absent.parquet"):
        append_to_log(table, {"add": {"path": path, **added}})
        with pytest.raises(rowfit.SourceError, match="which is not in it"):
            rowfit.fit(table, target="y")
    append_to_log(table, {"add": 1})
    with pytest.raises(rowfit.SourceError, match="cannot read the Delta log"):
        rowfit.fit(table, target="y")
    monkeypatch.setitem(sys.modules, "deltalake", None)
    with pytest.raises(rowfit.DataError, match=r"rowfit\[delta\]"):
        rowfit.fit(table, target="y")


@pytest.mark.parametrize(
    ("marker", "kind"), [("metadata/v1.metadata.json", "Iceberg"), (".hoodie/hoodie.x", "Hudi")]
)
def test_iceberg_and_hudi_tables_are_refused_by_name(tmp_path, marker, kind):
    for file in (tmp_path / marker, tmp_path / "data/0.parquet"):
        file.parent.mkdir()
        FRAME.to_parquet(file)
    for source in (tmp_path, tmp_path / "data", tmp_path / "data/*.parquet"):
        with pytest.raises(rowfit.DataError, match=f"{kind} table"):
            rowfit.fit(source, target="y")
