import pytest


@pytest.fixture(autouse=True)
def no_wait_for_an_append(monkeypatch):
    monkeypatch.setattr("daskjl.sources.zarr.opening.STILL_SECONDS", 0)
