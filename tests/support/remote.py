"""One problem in many formats, and a loopback file server whose manners a test can set."""

import io
import shutil
import tempfile
import threading
import time
import zlib
from contextlib import suppress
from email.utils import formatdate, parsedate_to_datetime
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import pandas as pd
import zarr

import rowfit
from support.problems import lstsq, problem, relative_error, write_store

A, b = problem(600)
TABLE = {"target": "y", "intercept": False}


@cache
def contents():
    """The bytes of each file, by its path."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        zarr.open_group(write_store(folder / "v2.zarr", A, b, zarr_format=2))["twice"] = 2 * b
        write_store(folder / "sharded.zarr", A, b, shards=(300, 4), compressors=None)
        shutil.make_archive(str(folder / "s.zarr"), "zip", folder / "sharded.zarr")
        frame = pd.DataFrame(A, columns=list("pqrs")).assign(y=b)
        for file in ("t.csv", "t.csv.gz", "t.csv.zip"):
            frame.to_csv(folder / file, index=False)
        (folder / "parts").mkdir()
        frame[:250].to_parquet(folder / "parts/0.parquet", index=False, row_group_size=100)
        frame[250:].to_parquet(folder / "parts/1.parquet", index=False)
        frame.to_parquet(folder / "t.parquet", index=False, row_group_size=100)
        np.save(folder / "t.npy", frame.to_numpy().copy(order="C"))
        files = filter(Path.is_file, folder.rglob("*"))
        return {file.relative_to(folder).as_posix(): file.read_bytes() for file in files}


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


def spec_for(name):
    return {} if "zarr" in name or "npy" in name else TABLE


def assert_fits(url, **options):
    found = rowfit.fit(url, **spec_for(url), **options).estimate()
    assert relative_error(found.coefficients, lstsq(A, b)) < 1e-10
    assert (found.rows, found.warnings) == (600, [])


class Web(ThreadingHTTPServer):
    """Serves `files`, also below /rows, where an S3 client looks for that bucket."""

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.files, self.modified = dict(contents()), {}
        self.asked, self.conditions, self.sent = [], [], 0
        self.ranges = self.sized = self.preconditions = self.dated = True
        self.etag = '"{}"'
        self.now = self.total = None
        self.absent, self.headers, self.fault_headers = 404, {}, {}
        self.fault = lambda path: None
        self.span = lambda first, stop: (first, stop)
        self.send = lambda body: body
        threading.Thread(target=self.serve_forever, args=[0.002], daemon=True).start()

    def replace(self, key, data):
        self.files[key], self.modified[key] = data, self.modified.get(key, 0) + 10


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        web = self.server
        web.asked.append(self.path)
        key = self.path.partition("?")[0].removeprefix("/rows").lstrip("/")
        if (status := web.fault(self.path)) is not None:
            return self.reply(status, {"Location": "/v2.zarr/.zgroup", **web.fault_headers})
        if (data := web.files.get(key)) is None:
            return self.reply(web.absent, {})
        headers, modified = dict(web.headers), 9e8 + web.modified.get(key, 0)
        if web.etag:
            headers["ETag"] = web.etag.format(zlib.crc32(data))
        if web.dated:
            headers["Last-Modified"] = formatdate(modified, usegmt=True)
        tag, since = self.headers["If-Match"], self.headers["If-Unmodified-Since"]
        web.conditions.append(tag or since)
        if web.preconditions and (
            (tag and (tag != headers.get("ETag") or tag.startswith("W/")))
            or (since and parsedate_to_datetime(since).timestamp() < modified)
        ):
            return self.reply(412, {})
        if not (web.ranges and "Range" in self.headers):
            return self.reply(200, headers, data)
        first, last = self.headers["Range"].removeprefix("bytes=").split("-")
        asked = slice(int(first), int(last or len(data)) + 1) if first else slice(-int(last), None)
        first, stop = web.span(*asked.indices(len(data))[:2])
        if first >= stop:
            return self.reply(416, {})
        headers["Content-Range"] = f"bytes {first}-{stop - 1}/{web.total or len(data)}"
        return self.reply(206, headers, data[first:stop])

    do_HEAD = do_GET

    def reply(self, status, headers, body=b""):
        self.send_response(status)
        for header in (
            headers | ({"Content-Length": len(body)} if self.server.sized else {})
        ).items():
            self.send_header(*header)
        with suppress(ConnectionError):
            self.end_headers()
            if self.command == "GET":
                self.server.sent += len(body := self.server.send(body))
                self.wfile.write(body)

    def date_time_string(self, timestamp=None):
        return formatdate(self.server.now or time.time(), usegmt=True)

    def log_message(self, *_):
        pass
