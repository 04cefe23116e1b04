"""A fit reads one version of each file, or fails and names the file."""

import hashlib
import json
import os
import pickle
import shutil
import time
import zipfile
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from io import BytesIO

import numpy as np
import psutil
import pytest

import rowfit
from rowfit.engine.rows.reading import Reading
from rowfit.engine.rows.sources import open_stored
from rowfit.engine.spec import parse_spec
from rowfit.engine.tasks import local
from rowfit.storage.locations.access import Access
from rowfit.storage.locations.ledger import Ledger
from rowfit.storage.locations.local_path import LocalPath
from support.cluster import Cluster
from support.problems import write_store
from support.remote import A, assert_fits, b, contents, npy, spec_for
from support.server import wait_for

OTHER = npy(np.column_stack([A, -b]))  # as long as t.npy
PASSES = {"solver": "sgd", "stop": {"max_epochs": 6}}
MANNERS = {
    "strong": {},
    "ignores preconditions": {"preconditions": False},
    "weak": {"etag": 'W/"{}"'},
    "weak alone": {"etag": 'W/"{}"', "dated": False},
    "time alone": {"etag": None},
    "time alone, ignores preconditions": {"etag": None, "preconditions": False},
}


def opened(source, access=None):
    return open_stored(str(source), Reading(parse_spec(spec_for(str(source)))), access or Access())


def targets(source):
    return np.concatenate([raw.b for raw in source.read([(0, 600)])]).ravel().tolist()


def changed(name):
    return pytest.raises(rowfit.SourceError, match=f"{name} changed while it was being read")


def flipped(data):
    return data[:100] + bytes([data[100] ^ 1]) + data[101:]


@pytest.mark.parametrize("manner", MANNERS)
def test_a_file_replaced_between_two_ranges_fails_by_name(web, manner):
    vars(web).update(MANNERS[manner])
    source = opened(f"{web.url}/t.npy").source
    assert targets(source) == b.tolist()
    web.replace("t.npy", OTHER)
    with changed("t.npy"):
        targets(source)


@pytest.mark.parametrize("manner", ["strong", "weak", "time alone"])
def test_every_range_after_the_first_is_conditional(web, manner):
    vars(web).update(MANNERS[manner])
    assert_fits(f"{web.url}/t.parquet")
    assert [bool(sent) for sent in web.conditions[:2]] == [False, True]
    assert len(set(web.conditions[1:])) == 1


@pytest.mark.parametrize("name", ["t.csv", "t.csv.gz", "t.csv.zip", "t.parquet", "s.zarr.zip"])
@pytest.mark.parametrize("removed", [False, True])
def test_every_reader_reports_a_change_as_such(web, name, removed):
    source = opened(f"{web.url}/{name}")
    web.replace(name, None if removed else flipped(web.files[name]))
    with changed(name):
        list(source.batches())


@pytest.mark.parametrize(
    "manner",
    [{"ranges": False}, {"etag": None, "dated": False}, {"etag": None, "now": 9e8}],
    ids=str,
)
def test_where_ranges_cannot_be_pinned_one_download_is_the_version(web, manner):
    vars(web).update(manner)
    source = opened(f"{web.url}/t.npy").source
    web.replace("t.npy", OTHER)
    assert targets(source) == b.tolist()
    assert targets(opened(f"{web.url}/t.npy").source) == (-b).tolist()


def test_an_object_replaced_on_s3_fails_by_name_unless_its_content_is_the_same(s3):
    s3.put_object(Bucket="rows", Key="moving.npy", Body=contents()["t.npy"])
    source = pickle.loads(pickle.dumps(opened("s3://rows/moving.npy").source))
    s3.put_object(Bucket="rows", Key="moving.npy", Body=contents()["t.npy"])
    assert targets(source) == b.tolist()
    for body in (OTHER, b""):
        s3.put_object(Bucket="rows", Key="moving.npy", Body=body)
        with changed("moving.npy"):
            targets(source)


def test_an_s3_server_that_ignores_preconditions_is_caught_by_its_answer(web, web_as_s3):
    web.preconditions = False
    source = opened("s3://rows/t.npy").source
    web.replace("t.npy", OTHER)
    with changed("t.npy"):
        targets(source)


def test_a_shard_replaced_after_its_index_was_read_fails_by_name(web):
    key, source = "sharded.zarr/A/c/0/0", opened(f"{web.url}/sharded.zarr").source

    def send(body):
        if len(body) == 3 * 16 + 4:  # the index
            web.replace(key, flipped(contents()[key]))
        return body

    web.send = send
    with changed(key):
        list(source.read([(0, 100)]))


@pytest.mark.parametrize("how", ["renamed over", "renamed over, with its time", "in place"])
def test_a_local_file_replaced_between_two_opens_fails_by_name(tmp_path, how):
    file, new = tmp_path / "t.npy", tmp_path / "new"
    file.write_bytes(contents()["t.npy"])
    os.utime(file, (1, 1))
    source = opened(file).source
    file.chmod(0o600)
    assert targets(source) == b.tolist()
    (file if how == "in place" else new).write_bytes(OTHER)
    if how == "renamed over, with its time":
        wait_for(lambda: os.utime(new, (1, 1)) or new.stat().st_ctime > file.stat().st_ctime)
    if how != "in place":
        new.replace(file)
    with changed("t.npy"):
        targets(source)


def test_a_local_file_cut_short_while_it_is_open_fails_by_name(tmp_path):
    (file := tmp_path / "t.csv").write_text("x,y\n" + f"1,{2:060}\n" * 200_000)
    batches = opened(file).batches()
    next(batches)
    os.truncate(file, 4 + 63 * 190_000)
    with changed("t.csv"):
        list(batches)


def test_a_store_written_anew_during_its_only_pass_fails_by_name(tmp_path):
    store = write_store(tmp_path / "s.zarr", A, b, 10)
    os.utime(store / "A/zarr.json", (1, 1))
    write_store(spare := tmp_path / "spare", A, -b, 10)

    def swap(*_):
        if spare.exists():
            shutil.copytree(spare, store, dirs_exist_ok=True)
            shutil.rmtree(spare)

    with changed("zarr.json"):
        local.fit(store, parse_spec({"stop": {"trace": 1e-30}}), report=swap)


@pytest.fixture(scope="module")
def scheduler(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        cluster.scheduler()
        cluster.worker()
        yield cluster.address


@pytest.mark.parametrize("place", ["threads", "workers"])
@pytest.mark.parametrize("key", ["sharded.zarr/A/c/1/0", "v2.zarr/b/3"])
@pytest.mark.slow
def test_a_chunk_that_differs_between_two_passes_fails_by_name(web, request, place, key):
    address = request.getfixturevalue("scheduler") if place == "workers" else None
    other = contents()[key[:-3] + "0/0" if "sharded" in key else "v2.zarr/b/2"]
    with changed(key):
        local.fit(
            f"{web.url}/{key.partition('/')[0]}",
            parse_spec(PASSES),
            scheduler=address,
            report=lambda rows, *_: rows == 600 and web.replace(key, other),
        )


@pytest.mark.slow
def test_a_worker_downloads_once_and_only_the_version_that_was_opened(web, scheduler):
    web.ranges, web.etag, web.dated = False, None, False
    rowfit.fit(f"{web.url}/t.npy", scheduler=scheduler, **PASSES)
    assert web.asked == ["/t.npy"] * 2  # here, and on the worker
    web.asked.clear()
    web.fault = lambda _: web.replace("t.npy", OTHER) if len(web.asked) > 1 else None
    with changed("t.npy"):
        rowfit.fit(f"{web.url}/t.npy", scheduler=scheduler)


@pytest.mark.parametrize("name", ["t.csv", "t.csv.zip", "t.parquet", "t.npy", "s.zarr.zip"])
def test_a_file_is_downloaded_once_from_a_server_without_ranges(web, name):
    web.ranges = False
    assert_fits(f"{web.url}/{name}")
    assert web.sent == len(contents()[name])


def test_a_shard_is_downloaded_once_from_a_server_without_ranges(web):
    web.ranges = False
    assert_fits(f"{web.url}/sharded.zarr", stop={"trace": 1e-30})
    assert web.asked.count("/sharded.zarr/A/c/1/0") == 1


def test_a_server_that_stops_serving_ranges_is_read_from_a_copy(web):
    source = opened(f"{web.url}/s.zarr.zip").source
    web.ranges = False
    assert targets(source) == b.tolist()
    web.sent = 0
    assert (targets(source), web.sent) == (b.tolist(), 0)


@pytest.fixture
def copies(tmp_path, monkeypatch):
    """Counts the temporary files that are open, which have no name to list."""
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))

    def count():
        links = (f"/proc/self/fd/{number}" for number in os.listdir("/proc/self/fd"))  # noqa: PTH208
        return sum(os.path.realpath(link).startswith(str(tmp_path)) for link in links)

    if not psutil.LINUX:
        pytest.skip("needs /proc")
    return count


@pytest.mark.parametrize("name", ["t.parquet", "s.zarr.zip", "sharded.zarr"])
def test_a_copy_lasts_as_long_as_its_source(web, copies, tmp_path, name):
    web.ranges = False
    source = opened(f"{web.url}/{name}")
    list(source.batches())
    assert (copies() > 0, list(tmp_path.iterdir())) == (True, [])
    del source
    assert_fits(f"{web.url}/{name}")
    assert wait_for(lambda: copies() == 0, 5)


def test_a_servers_copy_outlasts_the_submission_of_a_job_but_not_for_long(web, copies, monkeypatch):
    web.ranges, access = False, Access((web.url,))
    opened(f"{web.url}/t.npy", access)
    web.send = lambda _: b""
    assert targets(opened(f"{web.url}/t.npy", access).source) == b.tolist()
    monkeypatch.setattr("rowfit.storage.locations.copies._LINGER_SECONDS", 0)
    assert wait_for(lambda: copies() == 0, 5)


def test_a_copy_that_cannot_be_written_says_what_to_do(web, tmp_path, monkeypatch):
    web.ranges = False
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "absent"))
    with pytest.raises(rowfit.SourceError, match=r"t\.npy cannot be read by range.*TMPDIR"):
        rowfit.fit(f"{web.url}/t.npy")


def released_fingerprint(*stamps):
    return hashlib.sha256(json.dumps(stamps).encode()).hexdigest()


def test_fingerprints_are_those_that_stored_jobs_hold(web, s3, tmp_path):
    data = contents()["t.csv"]
    stamps = []
    for name, content in (("_SUCCESS", b""), ("t.csv", data)):
        (file := tmp_path / name).write_bytes(content)
        stamps.append((str(file), f"{len(content)}:{file.stat().st_mtime_ns}"))
    assert opened(tmp_path / "*").fingerprint == released_fingerprint(*stamps)
    stamp = f'{len(data)}:"{hashlib.md5(data).hexdigest()}"'
    assert opened(url := "s3://rows/t.csv").fingerprint == released_fingerprint((url, stamp))
    for web.ranges in (True, False):
        for web.etag, web.dated, version in (
            ('"v"', True, '"v"'),
            (None, True, "Thu, 09 Jul 1998 16:00:00 GMT"),
            (None, False, None),
        ):
            expected = released_fingerprint((url := f"{web.url}/t.csv", f"{len(data)}:{version}"))
            assert opened(url).fingerprint == expected


@pytest.mark.parametrize("name", ["s.zarr.zip", "t.npy"])
def test_a_job_can_tell_a_replaced_zipped_store_or_unlabelled_file(web, name):
    web.etag, web.dated = None, False
    before = opened(f"{web.url}/{name}")
    assert opened(f"{web.url}/{name}").matches(before.full_fingerprint)
    with zipfile.ZipFile(file := BytesIO(contents()["s.zarr.zip"]), "a") as archive:
        archive.comment = b"another"
    web.replace(name, OTHER if name == "t.npy" else file.getvalue())
    after = opened(f"{web.url}/{name}")
    assert (after.matches(before.full_fingerprint), after.matches(before.fingerprint)) == (
        False,
        True,
    )


def test_a_job_can_tell_a_store_written_anew(web):
    before = opened(f"{web.url}/v2.zarr")
    web.replace("v2.zarr/b/.zarray", contents()["v2.zarr/b/.zarray"])
    assert not opened(f"{web.url}/v2.zarr").matches(before.full_fingerprint)


@pytest.mark.parametrize("name", ["s.zarr.zip", "sharded.zarr", "t.parquet"])
def test_reading_needs_no_call_that_windows_lacks(tmp_path, monkeypatch, name):
    for key in filter(lambda key: key.startswith(name), contents()):
        (tmp_path / key).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / key).write_bytes(contents()[key])
    for call in ("pread", "preadv", "readv"):
        monkeypatch.delattr(os, call, raising=False)
    assert_fits(str(tmp_path / name))


def test_another_hosts_copy_may_have_another_time_unless_it_was_written_during_the_fit(
    tmp_path, monkeypatch
):
    (file := tmp_path / "rows").write_bytes(b"rows")
    location, now = LocalPath(str(file)), time.time_ns()
    pinned = location.pinned()
    monkeypatch.setattr("platform.node", lambda: "worker")
    for started, is_copy in ((now + 60 * 10**9, True), (now, False)):
        (ledger := Ledger(started)).whole(location)
        os.utime(file, ns=(started // 2, started // 2))
        there = replace(pinned, version=replace(pinned.version, seen=started))
        for read in (there.get, partial(ledger.whole, location)):
            with nullcontext() if is_copy else changed("rows"):
                assert read()
