import os
import socket
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Set before any worker process starts, so that no test can reach a real account or a metadata service.
os.environ.update(AWS_ACCESS_KEY_ID="testing", AWS_SECRET_ACCESS_KEY="testing", AWS_EC2_METADATA_DISABLED="true")

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=[*HealthCheck]
)
settings.load_profile("seeded")

pytest_plugins = ["tests.s3_server"]
pytest.register_assert_rewrite("tests.execution.corpus", "tests.execution.processes")


@pytest.fixture(scope="session")
def data():
    """The folder of public test data, which lies beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the public test data is not in ../shared/data")
    return folder


@pytest.fixture
def port():
    """A loopback port that is ours, and closed until the test listens on it."""
    with socket.socket() as reserved:
        reserved.bind(("127.0.0.1", 0))
        yield reserved


@pytest.fixture(scope="session")
def client():
    """Two real worker processes. Not the default client: `client=None` still means threads."""
    from distributed import Client, LocalCluster

    with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        connected = Client(cluster, set_as_default=False)
        yield connected
        connected.close()
