"""s3:// against moto, and http:// against a file server, both on loopback."""

import threading
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import boto3
import pandas as pd
import pytest
from moto.server import ThreadedMotoServer

import rowfit
from support.problems import lstsq, problem, relative_error, write_store
from support.server import Server

A, b = problem(600)
TABLE = {"target": "y", "intercept": False}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("remote")
    write_store(folder / "v2.zarr", A, b, zarr_format=2)
    write_store(folder / "sharded.zarr", A, b, shards=(300, 4))
    frame = pd.DataFrame(A, columns=list("pqrs")).assign(y=b)
    frame.to_csv(folder / "t.csv.gz", index=False)
    (folder / "parts").mkdir()
    frame[:250].to_parquet(folder / "parts/0.parquet", index=False, row_group_size=100)
    frame[250:].to_parquet(folder / "parts/1.parquet", index=False)
    frame.to_parquet(folder / "t.parquet", index=False, row_group_size=100)
    return folder


class Files(SimpleHTTPRequestHandler):
    def do_GET(self):
        self.server.asked.append(self.path)
        if (status := self.server.fault(self.path)) is not None:
            self.send_response(status)
            self.send_header("Location", "/v2.zarr/.zgroup")
            self.end_headers()
        elif self.server.ranges and "Range" in self.headers and self.file().is_file():
            data = self.file().read_bytes()
            first, last = self.headers["Range"].removeprefix("bytes=").split("-")
            part = data[int(first) : int(last or len(data)) + 1] if first else data[-int(last) :]
            self.send_response(206)
            self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
            self.end_headers()
            self.wfile.write(part)
        else:
            super().do_GET()

    def file(self):
        return self.server.folder / self.path.partition("?")[0].lstrip("/")

    def log_message(self, *_):
        pass


@pytest.fixture
def web(folder):
    with ThreadingHTTPServer(("127.0.0.1", 0), partial(Files, directory=folder)) as site:
        site.folder, site.asked, site.ranges, site.fault = folder, [], True, lambda _: None
        site.url = f"http://127.0.0.1:{site.server_port}"
        threading.Thread(target=site.serve_forever, args=[0.01], daemon=True).start()
        yield site
        site.shutdown()


@pytest.fixture(scope="module")
def bucket(folder):
    moto = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    moto.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", "http://{}:{}".format(*moto.get_host_and_port()))
        client = boto3.client("s3")
        client.create_bucket(Bucket="rows")
        for file in filter(lambda path: path.is_file(), folder.rglob("*")):
            client.put_object(
                Bucket="rows", Key=str(file.relative_to(folder)), Body=file.read_bytes()
            )
        client.close()
        yield "s3://rows"
    moto.stop()


def assert_fits(url):
    found = rowfit.fit(url, **({} if "zarr" in url else TABLE)).estimate()
    assert relative_error(found.coefficients, lstsq(A, b)) < 1e-10
    assert (found.rows, found.warnings) == (600, [])


@pytest.mark.parametrize("ranges", [True, False])
@pytest.mark.parametrize("name", ["v2.zarr", "sharded.zarr/", "t.csv.gz", "t.parquet?signed=1"])
def test_a_source_over_http(web, name, ranges):
    web.ranges = ranges
    assert_fits(f"{web.url}/{name}")


@pytest.mark.parametrize(
    "name", ["v2.zarr", "sharded.zarr", "t.csv.gz", "parts", "parts/*.parquet"]
)
def test_a_source_on_s3(bucket, name):
    assert_fits(f"{bucket}/{name}")


@pytest.mark.parametrize("url", ["s3://rows/nothing", "s3://no-such-bucket/x.zarr"])
def test_a_missing_object_is_named(bucket, url):
    with pytest.raises(rowfit.SourceError, match=url):
        rowfit.fit(url)


def test_a_passing_fault_is_retried(web):
    web.fault = lambda path: 503 if path.endswith("A/2.0") and web.asked.count(path) < 3 else None
    assert_fits(f"{web.url}/v2.zarr")


@pytest.mark.parametrize(("status", "attempts"), [(503, 5), (403, 1)])
def test_a_lasting_fault_fails_and_is_never_read_as_an_absent_chunk(web, status, attempts):
    web.fault = lambda path: status if path.endswith("A/2.0") else None
    with pytest.raises(rowfit.SourceError, match=rf"A/2\.0.*HTTP {status}"):
        rowfit.fit(f"{web.url}/v2.zarr")
    assert web.asked.count("/v2.zarr/A/2.0") == attempts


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
        assert "redirects are not followed" in refused.json()["detail"]
