"""Which failures are tried again, when, and for how long."""

import time
from email.utils import formatdate
from types import SimpleNamespace

import pytest

from benchmarks.object_store_server import DROP
from daskjl.checks import time_limit
from daskjl.errors import InputError, RunError, TransientError
from daskjl.storage import files, retries
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location

REQUESTS = {
    "read": lambda home: files.read(home / "file") == b"content",
    "read in part": lambda home: files.read(home / "file", -3) == b"ent",
    "look": lambda home: files.is_file(home / "file"),
    "list": lambda home: files.names(home) == ["file"],
    "write": lambda home: files.write(home / "file", b"content"),
    "delete": lambda home: files.remove_files(home, ["file"]) is None,
}
EVERY_REQUEST = [*(("s3", name) for name in REQUESTS), *(("web", name) for name in ("read", "read in part", "look"))]


@pytest.fixture
def homes(server):
    (server.root / "file").write_bytes(b"content")
    files.read(Location.parse(f"{server.web_url}/file"))  # The first answer from a host sets off a look for mirrors.
    server.requests.clear()
    return {"s3": Location.parse(server.url, server.options), "web": Location.parse(server.web_url)}


@pytest.fixture
def pauses(monkeypatch):
    """Noted, and not waited for."""
    noted = []
    monkeypatch.setattr(retries, "time", SimpleNamespace(sleep=noted.append, monotonic=time.monotonic, time=time.time))
    return noted


def fail_with(server, *answers):
    left = iter(answers)
    server.fail = lambda request: next(left, None)


@pytest.mark.parametrize(("store", "name"), EVERY_REQUEST)
def test_passing_faults_are_outlasted_and_each_try_is_one_request(server, homes, pauses, store, name):
    fail_with(server, 503, 500, 429, 502)
    assert REQUESTS[name](homes[store])
    assert (len(server.requests), len(pauses)) == (5, 4)


@pytest.mark.parametrize("store", ["s3", "web"])
def test_a_dropped_connection_is_outlasted(server, homes, pauses, store):
    fail_with(server, *[DROP] * 4)
    assert REQUESTS["read"](homes[store])
    assert pauses


@pytest.mark.parametrize(("store", "name"), EVERY_REQUEST)
def test_a_denial_is_neither_retried_nor_taken_for_absence(server, homes, pauses, store, name):
    server.fail = lambda request: 403
    action = {"list": "ListBucket", "write": "PutObject", "delete": "DeleteObject"}.get(name, "GetObject")
    with pytest.raises(InputError, match=f"permission denied.*s3:{action}" if store == "s3" else "permission denied"):
        REQUESTS[name](homes[store])
    assert not pauses
    assert len(set(server.requests)) == len(server.requests)


def test_the_pauses_grow_differ_between_runs_and_end(server, homes, pauses):
    server.fail = lambda request: 503
    for _ in range(2):
        with pytest.raises(TransientError, match=r"Cannot read .*503"):
            REQUESTS["read"](homes["web"])
    assert all(most / 2 <= pause <= most for pause, most in zip(pauses, retries.PAUSES * 2, strict=True))
    assert len(set(pauses)) == len(pauses)


@pytest.mark.parametrize(("store", "name"), [("s3", "read"), ("s3", "look"), ("web", "read"), ("web", "look")])
def test_retry_after_is_obeyed_as_a_number_or_a_date(server, homes, pauses, store, name):
    asked = ("7", formatdate(time.time() + 100, usegmt=True), "soon")
    fail_with(server, *((503, {"Retry-After": each}) for each in asked))
    assert REQUESTS[name](homes[store])
    assert (7 < pauses[0] <= 7.1, 80 < pauses[1] <= 100.2, pauses[2] <= 0.4) == (True, True, True)


@pytest.mark.parametrize(("limit", "asked", "words"), [(20, "60", "deadline"), (9999, "3600", "pause of 3,600 s")])
def test_no_pause_is_begun_that_would_last_too_long(server, homes, pauses, limit, asked, words):
    server.fail = lambda request: (503, {"Retry-After": asked})
    with time_limit(limit), pytest.raises(RunError, match=words):
        files.read_many([homes["s3"] / "file"] * 2)
    assert not pauses


def test_a_silent_server_does_not_outlast_the_deadline(port, monkeypatch):
    monkeypatch.setattr("daskjl.storage.remote._LEAST_TIMEOUT_SECONDS", 0.1)
    port.listen()
    with time_limit(0.1), pytest.raises(RunError, match=r"deadline .* did not answer"):
        files.read(Location.parse(f"http://127.0.0.1:{port.getsockname()[1]}/file"))


def test_a_long_listing_is_retried_page_by_page(server, homes, pauses, monkeypatch):
    monkeypatch.setattr("daskjl.storage.s3._PAGE", 1)
    for name in "abc":
        (server.root / name).touch()
    fail_with(server, *[None, 503] * 3)
    assert files.names(homes["s3"]) == ["a", "b", "c", "file"]
    assert server.count("LIST") == 7


def test_a_server_that_knows_no_head_is_asked_by_get(server, homes):
    version = folder_at(homes["web"]).versions(["file"])
    server.fail = lambda request: 405 if request.kind == "HEAD" else None
    assert folder_at(homes["web"]).versions(["file", "absent"]) == [*version, None]


@pytest.mark.parametrize("store", ["s3", "web"])
def test_a_file_that_is_replaced_between_two_reads_is_noticed(server, homes, store):
    file = folder_at(homes[store]).open_reading("file", slice(0, 2))
    (server.root / "file").write_bytes(b"other content")
    with pytest.raises(RunError, match="was replaced while it was read"):
        file.read(2, 2)
