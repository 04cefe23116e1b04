import boto3
import pytest
from moto.server import ThreadedMotoServer

from support.remote import Web, contents


@pytest.fixture
def web():
    with Web() as site:
        yield site
        site.shutdown()


@pytest.fixture
def web_as_s3(web, monkeypatch):
    monkeypatch.setenv("AWS_ENDPOINT_URL", web.url)


@pytest.fixture(scope="session")
def moto():
    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    client = boto3.client("s3", endpoint_url="http://{}:{}".format(*server.get_host_and_port()))
    client.create_bucket(Bucket="rows")
    for key, data in contents().items():
        client.put_object(Bucket="rows", Key=key, Body=data)
    yield client
    client.close()
    server.stop()


@pytest.fixture
def s3(moto, monkeypatch):
    """A client of the server where s3://rows lies."""
    monkeypatch.setenv("AWS_ENDPOINT_URL", moto.meta.endpoint_url)
    return moto
