"""s3:// against moto, and http:// against a file server, both on loopback."""

import gzip
import time
from email.utils import formatdate

import pytest

import rowfit
from support.remote import TABLE, assert_fits, contents
from support.server import Server


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["v2.zarr", "sharded.zarr/", "t.csv.gz", "t.parquet?signed=1"])
def test_a_source_over_http(web, name, ranges):
    web.ranges = ranges
    assert_fits(f"{web.url}/{name}")


@pytest.mark.parametrize(
    "name", ["v2.zarr", "sharded.zarr", "t.csv.gz", "parts", "parts/*.parquet"]
)
def test_a_source_on_s3(s3, name):
    assert_fits(f"s3://rows/{name}")


@pytest.mark.parametrize("url", ["s3://rows/nothing", "s3://no-such-bucket/x.zarr"])
def test_a_missing_object_is_named(s3, url):
    with pytest.raises(rowfit.SourceError, match=url):
        rowfit.fit(url)


def test_a_passing_fault_is_retried(web):
    web.fault = lambda path: 503 if path.endswith("A/2.0") and web.asked.count(path) < 3 else None
    assert_fits(f"{web.url}/v2.zarr")


@pytest.mark.parametrize(("status", "attempts"), [(503, 5), (403, 1)])
def test_a_lasting_fault_fails_and_is_never_read_as_an_absent_chunk(web, waits, status, attempts):
    web.fault = lambda path: status if path.endswith("A/2.0") else None
    with pytest.raises(rowfit.SourceError, match=rf"A/2\.0.*HTTP {status}"):
        rowfit.fit(f"{web.url}/v2.zarr")
    assert web.asked.count("/v2.zarr/A/2.0") == attempts


@pytest.fixture
def waits(monkeypatch):
    """The pauses that were asked for. None is taken."""
    asked = []
    monkeypatch.setattr(time, "sleep", lambda seconds: seconds and asked.append(seconds))
    return asked


@pytest.mark.parametrize(
    ("status", "header", "wait"),
    [
        (429, "7", 7),
        (503, formatdate(1e9 + 42, usegmt=True), 42),
        (503, formatdate(1e9 - 42, usegmt=True), 0.1),
        (503, "soon", 0.1),
    ],
)
def test_retry_after_is_honoured_by_the_servers_clock(web, waits, status, header, wait):
    web.now, web.fault_headers = 1e9, {"Retry-After": header}
    web.fault = lambda _: status if len(web.asked) == 1 else None
    assert_fits(f"{web.url}/t.csv")
    assert waits == [wait]


def test_a_wait_of_an_hour_is_reported_and_not_taken(web, waits):
    web.fault, web.fault_headers = lambda _: 429, {"Retry-After": "3600"}
    with pytest.raises(rowfit.SourceError, match=r"HTTP 429.*wait of 3,600 s"):
        rowfit.fit(f"{web.url}/t.csv", **TABLE)
    assert (waits, len(web.asked)) == ([], 1)


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["t.csv", "t.parquet", "v2.zarr", "sharded.zarr", "s.zarr.zip"])
def test_a_gzip_content_encoding_is_taken_off(web, name, ranges):
    def in_two_members(data):
        return gzip.compress(data[:9]) + gzip.compress(data[9:])

    web.files = {key: in_two_members(data) for key, data in web.files.items()}
    web.ranges, web.headers = ranges, {"Content-Encoding": "gzip"}
    assert_fits(f"{web.url}/{name}")


@pytest.mark.parametrize("name", ["t.parquet", "v2.zarr", "s.zarr.zip"])
def test_a_gzip_content_encoding_is_taken_off_on_s3(s3, name):
    for key in filter(lambda key: key.startswith(name), contents()):
        body = gzip.compress(contents()[key])
        s3.put_object(Bucket="rows", Key=f"coded/{key}", Body=body, ContentEncoding="gzip")
    assert_fits(f"s3://rows/coded/{name}")


def test_a_content_encoding_may_not_expand_a_chunk_past_the_limit(web, monkeypatch):
    monkeypatch.setenv("ROWFIT_MAX_CHUNK_BYTES", "100000")
    web.files["v2.zarr/A/2.0"] = bytes(5 << 20)
    web.files = {key: gzip.compress(data) for key, data in web.files.items()}
    web.ranges, web.headers = False, {"Content-Encoding": "gzip"}
    with pytest.raises(rowfit.LimitError, match=r"A/2\.0 unpacks to more than 100,000"):
        rowfit.fit(f"{web.url}/v2.zarr")


def test_a_gzip_body_that_is_cut_short_is_an_error(web, waits):
    web.files["t.csv"] = gzip.compress(web.files["t.csv"], 0)[:-12]
    web.ranges, web.headers = False, {"Content-Encoding": "gzip"}
    with pytest.raises(rowfit.SourceError, match=r"t\.csv.*gzip is cut short"):
        rowfit.fit(f"{web.url}/t.csv", **TABLE)


@pytest.mark.parametrize(("ranges", "sized"), [(True, True), (True, False), (False, True)])
@pytest.mark.parametrize("times", [1, 99])
def test_a_short_body_is_asked_for_again_and_never_accepted(web, waits, ranges, sized, times):
    cuts = iter(range(times))
    web.ranges, web.sized = ranges, sized
    web.send = lambda body: body[:-5] if len(body) > 1 and next(cuts, -1) >= 0 else body
    if times == 1:
        assert_fits(f"{web.url}/t.csv")
    else:
        with pytest.raises(rowfit.SourceError, match=r"t\.csv after 5 attempts"):
            rowfit.fit(f"{web.url}/t.csv", **TABLE)


def test_a_short_body_from_s3_is_an_error(web, web_as_s3):
    web.send = lambda body: body[:-5]
    with pytest.raises(rowfit.SourceError, match=r"cannot read s3://rows/t\.csv"):
        rowfit.fit("s3://rows/t.csv", **TABLE)


def test_a_server_may_send_less_of_a_range_but_not_another(web, waits):
    web.span = lambda first, stop: (first, min(stop, first + 20_000))
    assert_fits(f"{web.url}/t.csv")
    web.span = lambda first, stop: (0, stop - first)
    with pytest.raises(rowfit.SourceError, match="another range"):
        rowfit.fit(f"{web.url}/s.zarr.zip")


def test_a_file_of_undeclared_size_is_read_whole(web):
    web.total = "*"
    assert_fits(f"{web.url}/t.csv")


@pytest.mark.parametrize("status", [400, 401, 403])
@pytest.mark.parametrize("name", ["export", "t.txt"])
def test_a_presigned_url_is_read_though_the_probe_for_zarr_is_refused(web, name, status):
    web.files[name] = web.files["t.csv"]
    web.fault = lambda path: None if path == f"/{name}?signature=secret" else status
    assert_fits(f"{web.url}/{name}?signature=secret")
    with pytest.raises(rowfit.SourceError, match=f"{name}: HTTP {status}") as refused:
        rowfit.fit(f"{web.url.replace('//', '//me:hidden@')}/{name}?signature=expired", **TABLE)
    assert "expired" not in str(refused.value)
    assert "hidden" not in str(refused.value)


@pytest.fixture(params=["http", "s3"])
def unlistable(request, web, web_as_s3):
    """A bucket that may be read but not listed, and so answers 403 for what is absent."""
    web.absent = 403
    return web.url if request.param == "http" else "s3://rows"


@pytest.mark.parametrize("name", ["export", "v2.zarr", "sharded.zarr"])
def test_a_bucket_that_cannot_be_listed_is_read(web, unlistable, name):
    web.files["export"] = web.files["t.csv"]
    assert_fits(f"{unlistable}/{name}")


def test_a_table_of_named_arrays_needs_no_listing(web, unlistable):
    found = rowfit.fit(f"{unlistable}/v2.zarr", target="b", features=["twice"], intercept=False)
    assert found.estimate().coefficients == pytest.approx([0.5])


@pytest.mark.parametrize("key", ["v2.zarr/A/2.0", "sharded.zarr/A/c/1/0"])
def test_a_refused_chunk_is_not_absent_even_where_absent_files_are_refused(web, unlistable, key):
    del web.files[key]
    with pytest.raises(rowfit.SourceError, match=f"{key}: HTTP 403"):
        rowfit.fit(f"{unlistable}/{key.partition('/')[0]}")


def test_refused_attributes_are_never_passed_over_in_silence(web):
    web.fault = lambda path: 403 if path.endswith("A/.zattrs") else None
    with pytest.raises(rowfit.SourceError, match=r"A/\.zattrs: HTTP 403"):
        rowfit.fit(f"{web.url}/v2.zarr")
    web.absent = 403
    (warning,) = rowfit.fit(f"{web.url}/v2.zarr").estimate().warnings
    assert "A/.zattrs was refused" in warning


@pytest.mark.slow
def test_a_server_reads_only_below_its_url_prefix_and_follows_no_redirect(web, tmp_path):
    with Server(tmp_path, "--source-root", f"{web.url}/v2.zarr") as server:
        model = server.create("m")
        job = server.finish(server.start_job(model, f"{web.url}/v2.zarr?token=secret"))
        assert (job["state"], job["source"]) == ("succeeded", f"{web.url}/v2.zarr")
        web.asked.clear()
        for path in ("sharded.zarr", "v2.zarr2", "v2.zarr/../t.csv.gz", "v2.zarr/%2e%2e/t.csv.gz"):
            refused = server.http.post(f"{model}/jobs", json={"source": f"{web.url}/{path}"})
            assert refused.status_code == 403
        assert web.asked == []
        web.fault = lambda _: 302
        refused = server.http.post(f"{model}/jobs", json={"source": f"{web.url}/v2.zarr"})
        assert refused.status_code == 422
        assert "redirects are not followed" in refused.json()["detail"]
