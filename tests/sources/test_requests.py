"""Requests and bytes that reading a source on an object store costs, as its server counts them."""

import threading

import numpy as np
import pytest
from zarr.codecs import ShardingCodec

import daskjl
from daskjl.execution.threads import ThreadRunner
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, from_tiles, write_array

NOISE = np.random.default_rng(0).standard_normal((512, 1024), np.float32)


def opened(server):
    source = open_source(f"{server.url}/a", server.options)
    server.requests.clear()
    return source


def stored_bytes(server):
    return sum(file.stat().st_size for file in (server.root / "a/c").rglob("*") if file.is_file())


@pytest.mark.parametrize(
    ("fetched", "index"), [(2**25, "end"), (2**19, "end"), pytest.param(2**19, "start", marks=pytest.mark.system)]
)
def test_a_shard_is_downloaded_once_in_few_requests(server, tmp_path, monkeypatch, fetched, index):
    """It has 256 chunks along a Z curve, and is fetched whole or in quarters."""
    monkeypatch.setattr("daskjl.sources.chunks.layout.FETCHED_BYTES", fetched)
    sharding = ShardingCodec(chunk_shape=(32, 64), index_location=index)
    write_array(server.root / "a", NOISE, chunks=(512, 1024), serializer=sharding, compressors=None)
    # On one thread, since two may both look at the index before either has it.
    result = daskjl.project(opened(server), tmp_path / "y.zarr", k=32, client=ThreadRunner(1))
    np.testing.assert_array_equal(result.array, daskjl.Projection(1024, 32).apply(NOISE))
    assert 1 <= server.downloaded("a/c") / stored_bytes(server) <= 1.02
    # One look at the index, and then the shard; or for each quarter, its index and its four squares.
    assert server.count("GET", "a/c") <= (2 if fetched == 2**25 else 1 + 4 * 5)
    assert_reads(opened(server), NOISE)


def test_a_few_rows_of_a_shard_cost_their_own_chunks(server):
    write_array(server.root / "a", NOISE, chunks=(32, 64), shards=(512, 1024))
    np.testing.assert_array_equal(opened(server).take(np.array([40, 300])), NOISE[[40, 300]])
    assert server.downloaded("a/c") / stored_bytes(server) == pytest.approx(2 / 16, rel=0.05)


def test_each_chunk_is_one_request_and_many_wait_at_once(server):
    write_array(server.root / "a", NOISE, chunks=(64, 256))
    source, all_waiting = opened(server), threading.Barrier(16)

    def wait_for_the_others(request):
        all_waiting.wait(30)

    server.fail = wait_for_the_others
    np.testing.assert_array_equal(from_tiles(source, 0, 512), NOISE)
    assert (server.count(), all_waiting.broken) == (32, False)


def test_a_file_is_opened_once_however_many_pieces_are_read(server, monkeypatch):
    monkeypatch.setattr("daskjl.sources.chunks.tiling.REMOTE_TILE_BYTES", 2**18)
    monkeypatch.setattr("daskjl.sources.chunks.reader.REQUESTS_AT_ONCE", 1)
    np.save(server.root / "a.npy", NOISE)
    source = open_source(f"{server.url}/a.npy", server.options)
    server.requests.clear()
    np.testing.assert_array_equal(from_tiles(source, 0, 512), NOISE)
    assert (server.count("HEAD"), server.count("GET")) == (1, 8)
