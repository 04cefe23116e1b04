import gc
import itertools
import os

import pytest
from hypothesis import settings

from rowfit.solvers.linalg.warm_loops import TABLE_LOOPS
from support.server import Server

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")

for name in list(os.environ):
    foreign = name.startswith(("ROWFIT_", "AWS_")) or name.lower().endswith("_proxy")
    if foreign and not name.startswith("ROWFIT_TEST_"):
        del os.environ[name]
# With keys in hand, no S3 client asks a metadata service for any.
os.environ |= {
    "AWS_ACCESS_KEY_ID": "test",
    "AWS_SECRET_ACCESS_KEY": "test",
    "AWS_REGION": "us-east-1",
    "AWS_EC2_METADATA_DISABLED": "true",
    "AWS_ENDPOINT_URL": "http://127.0.0.1:9",
}


TABLE_LOOPS._rows_to_go = 0  # or which tests get the loops would depend on the order of the tests


@pytest.fixture(params=["numpy", "compiled loops"])
def either_kernel(request, monkeypatch):
    """Run a test with numpy, and again with the loops that a process gets after many rows."""
    monkeypatch.setattr(TABLE_LOOPS, "_module", None)
    if request.param != "numpy":
        TABLE_LOOPS.load()


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk all the reference libraries


@pytest.fixture(scope="session")
def server(tmp_path_factory):
    """One server for all tests that neither stop it nor need settings of their own."""
    with Server(tmp_path_factory.mktemp("server")) as running:
        yield running


_numbers = itertools.count()


@pytest.fixture
def create(server):
    """Create a model with a new name on the shared server, and give its path."""
    return lambda **spec: server.create(f"model-{next(_numbers)}", **spec)
