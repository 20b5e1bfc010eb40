import pytest

from tests.operations.stores import random_rows, stored


@pytest.fixture
def job(tmp_path):
    stored(tmp_path / "données.zarr", random_rows())

    def write(text, encoding="utf-8"):
        (tmp_path / "job.toml").write_bytes(text.encode(encoding))
        return tmp_path / "job.toml"

    return write
