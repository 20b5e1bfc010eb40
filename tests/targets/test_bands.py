"""Bands on their way to an object store, and how they are checked later."""

import threading

import numpy as np
import pytest

from daskjl.errors import InputError, RunError
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.s3 import S3Folder
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import claimed
from daskjl.targets.receipts import honoured_receipts
from daskjl.targets.writer import BandWriter

pytestmark = pytest.mark.usefixtures("short_pauses")

MADE_FROM = {"matrix": "m", "source_files": "f", "source_content": None, "non_finite": "error"}
MADE_FROM |= {"non_finite_values": 0, "rows_with_gaps": 0}


@pytest.fixture
def array(server):
    return TargetArray(Location.parse(f"{server.url}/y", server.options), 3, 40, 4, 2, np.dtype("f4"))


@pytest.fixture
def claim(array):
    with claimed(array.location) as held:
        yield held


@pytest.fixture
def one_at_a_time(monkeypatch):
    monkeypatch.setattr("daskjl.targets.writer._BATCH_BYTES", 0)


def write(array, claim, numbers, value=1.0):
    with BandWriter(array, claim) as writer:
        for band in numbers:
            writer.write(band, np.full((2, 4), value + band), **MADE_FROM)


def honoured(array, count):
    return [receipt is not None for receipt in honoured_receipts(array, range(count), thorough=True)]


def test_small_bands_share_a_check_of_the_lock_and_are_checked_without_a_download(server, array, claim, monkeypatch):
    monkeypatch.setattr("daskjl.targets.writer._BATCH_SECONDS", 999)
    write(array, claim, range(20))
    assert (server.count("GET", "y/daskjl/runs"), server.count("PUT", "y/c/"), server.count("HEAD")) == (2, 20, 0)
    assert honoured(array, 20) == [True] * 20
    assert server.downloaded("y/c/") == 0


def test_a_checksum_that_cannot_be_foreseen_reaches_the_receipt_too(server, array, claim, monkeypatch):
    monkeypatch.setattr(S3Folder, "expected_version", lambda self, content: "36:unlike-the-real-one")
    write(array, claim, range(3))
    assert honoured(array, 3) == [True] * 3
    assert server.downloaded("y/c/") == 0


def test_a_damaged_or_lost_chunk_is_not_honoured(server, array, claim):
    write(array, claim, range(4))
    chunk = server.root / "y/c/1/0"
    chunk.write_bytes(b"?" + chunk.read_bytes()[1:])
    (server.root / "y/c/2/0").unlink()
    assert honoured(array, 4) == [True, False, False, True]


def test_a_receipt_is_fetched_again_only_once_it_has_changed(server, array, claim):
    write(array, claim, range(4), value=77)
    assert honoured(array, 4) == honoured(array, 4) == [True] * 4
    (server.root / "y/daskjl/bands/1").write_text("{}")
    (server.root / "y/daskjl/bands/2").unlink()
    assert honoured(array, 4) == [True, False, False, True]
    assert server.count("GET", "y/daskjl/bands") == 5


def test_a_receipt_that_arrived_without_its_chunk_does_not_vouch_for_the_old_one(server, array, claim):
    write(array, claim, range(2))
    server.fail = lambda request: 403 if request[:2] == ("PUT", "y/c/1/0") else None
    with pytest.raises(InputError, match="Cannot write to s3://bucket/y/c/1/0"):
        write(array, claim, range(2), value=5)
    assert server.count("PUT", "y/daskjl/bands/1") == 2
    assert [receipt is not None for receipt in honoured_receipts(array, [0, 1], thorough=False)] == [True, False]


@pytest.mark.usefixtures("one_at_a_time")
def test_the_next_band_is_computed_while_one_travels(server, array, claim):
    computed, waits = threading.Event(), []
    server.fail = lambda request: waits.append(computed.wait(20)) if request.key == "y/c/0/0" else None
    with BandWriter(array, claim) as writer:
        writer.write(0, values := np.ones((2, 4), "f4"), **MADE_FROM)
        values[:] = 2
        computed.set()
    assert waits == [True]
    assert not array.differing_rows(0, np.ones((2, 4)))


@pytest.mark.usefixtures("one_at_a_time")
@pytest.mark.parametrize("status", [None, 503])
def test_no_upload_begins_or_is_tried_again_once_the_lock_is_lost(server, array, claim, status):
    def take_over(request):
        if request[:2] == ("PUT", "y/c/1/0"):
            files.remove(claim.folder)
            return status

    server.fail = take_over
    with pytest.raises(RunError, match="no longer holds"):
        write(array, claim, range(4))
    assert [request.key for request in server.requests if request.key.startswith("y/c/")] == ["y/c/0/0", "y/c/1/0"]


def test_finished_bands_are_kept_when_the_next_one_fails(array, claim):
    with pytest.raises(ZeroDivisionError), BandWriter(array, claim) as writer:
        for band in range(3):
            writer.write(band, np.full((2, 4), 1 // (2 - band)), **MADE_FROM)
    assert honoured(array, 3) == [True, True, False]


def test_a_range_of_a_huge_target_is_listed_by_itself(server, array, claim):
    huge = TargetArray(array.location, 3, 2 * 23_000_000, 4, 2, array.dtype)
    write(huge, claim, [12_345_999, 12_346_000])
    server.requests.clear()
    found = honoured_receipts(huge, range(12_345_000, 12_347_000), thorough=False)
    assert [place for place, receipt in enumerate(found) if receipt] == [999, 1000]
    assert sorted(request.key for request in server.requests if request.kind != "GET") == ["y/c/12345", "y/c/12346"]
