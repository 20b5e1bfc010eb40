"""Object stores on loopback: moto, and a light one that counts, delays and fails."""

import subprocess
import sys
import uuid
from typing import NamedTuple

import pytest

from benchmarks.object_store_server import serving


class Bucket(NamedTuple):
    url: str
    options: dict


# The system picks the port, and the server ends with its standard input, however the tests end.
SERVE = """
import sys
from moto.server import ThreadedMotoServer

server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
server.start()
print(server.get_host_and_port()[1], flush=True)
sys.stdin.read()
"""


@pytest.fixture(scope="session")
def s3_endpoint():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen([sys.executable, "-c", SERVE], **pipes) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}"
        finally:
            server.kill()


@pytest.fixture
def bucket(s3_endpoint):
    """A new, empty bucket."""
    import fsspec

    name = f"test-{uuid.uuid4().hex}"
    options = {"endpoint_url": s3_endpoint, "key": "dummy-key-id", "secret": "dummy-secret-value"}
    fsspec.filesystem("s3", **options).mkdir(name)
    return Bucket(f"s3://{name}", options)


@pytest.fixture(scope="session")
def _one_server(tmp_path_factory):
    """Each new endpoint would cost a new botocore client."""
    with serving(tmp_path_factory.mktemp("served")) as running:
        yield running


@pytest.fixture
def server(_one_server, tmp_path):
    """The empty folder `server.root` as the bucket `server.url` and as the site `server.web_url`."""
    _one_server.reset(tmp_path / "served")
    return _one_server


@pytest.fixture
def short_pauses(monkeypatch):
    """As many tries as ever, but without the waiting. It does not reach worker processes."""
    from daskjl.storage import retries

    monkeypatch.setattr(retries, "PAUSES", (0.001,) * len(retries.PAUSES))
