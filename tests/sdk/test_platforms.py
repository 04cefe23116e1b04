"""The library and the client use nothing that Windows lacks."""

import shutil
import subprocess
import sys

import pytest

from support.problems import problem, write_store
from support.tables import houses

# The dependencies are loaded first: they choose their own calls by the platform's name.
SCRIPT = """
import os, sys
import dask.threaded, dask.system, httpx, pandas, pyarrow.parquet, scipy.linalg, threadpoolctl, zarr

sys.modules.update(dict.fromkeys(["fcntl", "resource", "termios", "pwd", "grp", "uvloop"]))
for name in "pread pwrite fork getuid fdatasync posix_fallocate statvfs O_DIRECTORY".split():
    delattr(os, name)

def no_folders(path, flags, *rest, opened=os.open, **options):
    if os.path.isdir(path) and "rowfit" in sys._getframe(1).f_globals["__name__"]:
        raise PermissionError(13, "Permission denied")
    return opened(path, flags, *rest, **options)
os.open = no_folders

import rowfit
model = rowfit.fit("houses.csv", target="price").update("houses.parquet")
model.save("model.zip")
with rowfit.Client(sys.argv[1]) as client:
    remote = client.create("portable", target="price")
    remote.update("houses.csv")
    remote.merge(rowfit.load("model.zip"))
    remote.save("remote.zip")
print(rowfit.load("remote.zip").estimate().rows, rowfit.fit("rows.zip").estimate().rows)
"""


@pytest.mark.slow
def test_fit_model_and_client_need_no_posix_call(server, tmp_path):
    houses(100).to_csv(tmp_path / "houses.csv", index=False)
    houses(100).to_parquet(tmp_path / "houses.parquet")
    store = write_store(tmp_path / "rows", *problem(70))
    shutil.make_archive(store, "zip", store)
    command = [sys.executable, "-c", SCRIPT, server.url]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert result.stdout == "300 70\n", result.stderr
