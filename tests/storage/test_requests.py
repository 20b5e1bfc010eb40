"""Whole runs through a server that counts and fails. Counts are no timings, so they are tests."""

import random
import shutil

import pytest
import zarr

import daskjl
from benchmarks.object_store_server import serving
from tests.operations.stores import assert_projection_of, random_rows, stored

pytestmark = pytest.mark.usefixtures("short_pauses")

X = random_rows(3400, 120)


def run(server, source="x", **keywords):
    server.requests.clear()
    return daskjl.project(f"{server.url}/{source}", f"{server.url}/y", k=32, storage_options=server.options, **keywords)


def requests_but_heartbeats(server):
    return [request for request in server.requests if not request.key.endswith("/beat")]


@pytest.mark.system
def test_a_run_makes_few_more_requests_than_the_least_and_a_resumed_one_downloads_no_band(server):
    chunks = zarr.open_array(stored(server.root / "x", X, (100, 10))).nchunks
    run(server)
    target = zarr.open_array(server.root / "y")
    assert (chunks, target.nchunks) == (408, 34)
    assert len(requests_but_heartbeats(server)) <= 1.3 * (chunks + 2 * target.nchunks)
    assert (server.count("GET", "x/c/"), server.count("HEAD", "x/")) == (chunks, 0)

    target.attrs["daskjl"] = {**target.attrs["daskjl"], "state": "incomplete"}
    (server.root / "y/c/7/0").unlink()
    assert run(server).rows_projected == 100
    assert (server.count("GET", "y/c/"), server.count("GET", "x/c/")) == (0, 12)
    assert_projection_of(server.root / "y", X)


def test_receipts_are_not_read_back_so_the_ratio_holds_for_few_chunks_too(server):
    stored(server.root / "x", X + 1, (100, 40))
    run(server)
    assert server.count("GET", "y/daskjl/bands") == 0
    assert len(requests_but_heartbeats(server)) <= 1.3 * (102 + 2 * 34)


def test_a_member_of_a_zip_file_costs_one_request(server):
    shutil.make_archive(server.root / "x", "zip", stored(server.root / "x", X[:1000], (200, 10)))
    run(server, "x.zip")
    assert 60 <= server.count("GET", "x.zip") < 70
    assert server.count("HEAD", "x.zip") < 20


@pytest.mark.parametrize("on_the_web", [False, True])
def test_one_request_in_ten_may_fail(server, on_the_web):
    stored(server.root / "x", X[:600], (100, 30))
    dice = random.Random(0)
    server.fail = lambda request: 503 if dice.random() < 0.1 else None
    # Each request has nine tries, so of a few hundred all succeed but once in a million runs.
    source, options = f"{server.web_url if on_the_web else server.url}/x", None if on_the_web else server.options
    found = daskjl.project(
        source, f"{server.url}/y", k=32, verify=True, storage_options=options, target_storage_options=server.options
    )
    assert found.verification.pairs_checked == 600 * 599 // 2
    assert sum(request.status == 503 for request in server.requests) > 3
    assert_projection_of(server.root / "y", X[:600])


def test_source_and_target_may_lie_on_different_servers(server, tmp_path):
    stored(server.root / "x", X[:200], (100, 120))
    with serving(tmp_path / "other") as other:
        options = {"storage_options": server.options, "target_storage_options": other.options}
        run(server, target_storage_options=other.options)
        assert daskjl.status(f"{other.url}/y", **options).state == "complete"
        assert daskjl.verify(f"{server.url}/x", f"{other.url}/y", **options).pairs_checked == 200 * 199 // 2
        zarr.open_array(server.root / "x").append(X[:10])
        assert daskjl.status(f"{other.url}/y", **options).state == "stale"
    assert server.count(prefix="y") == other.count(prefix="x") == 0
    assert_projection_of(other.root / "y", X[:200])


def test_a_lock_that_cannot_be_deleted_is_named_and_holds_up_nobody(server, monkeypatch):
    monkeypatch.setattr("daskjl.targets.claim._outlast", lambda *_: pytest.fail("it waited for an ended run"))
    stored(server.root / "x", X[:200], (100, 120))
    server.fail = lambda request: 403 if request.kind == "DELETE" else None
    for rows in (200, 0):
        with pytest.warns(daskjl.DaskJLWarning, match="s3:DeleteObject"):
            assert run(server).rows_projected == rows
    server.fail = lambda request: None
    run(server)
    assert not (server.root / "y/daskjl/runs").exists()


@pytest.mark.system
def test_a_target_in_a_bucket_that_does_not_exist_is_bad_input(bucket):
    with pytest.raises(daskjl.InputError, match="bucket does not exist"):
        daskjl.project(X[:10], "s3://no-such-bucket/y", k=32, storage_options=bucket.options)
