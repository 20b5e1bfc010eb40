"""Sound data behind servers that drop bodies, have mirrors, want a login, or list only whole folders."""

import http.server
import itertools
import shutil
import sys
import threading
import uuid
from contextlib import contextmanager

import h5py
import numpy as np
import pytest

import daskjl
from benchmarks import object_store_server
from daskjl.errors import InputError, TransientError
from daskjl.storage import files, retries, web
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.finding import find_unmarked, folder_at
from daskjl.storage.location import Location
from tests.sources.helpers import numbers, write_array

VALUES = numbers((12, 10)).astype(np.float32)
CONTENT = bytes(range(256)) * 400

pytestmark = pytest.mark.usefixtures("short_pauses")


@contextmanager
def dropping(times, chunked):
    """The first bodies end half way. Yields the endpoint and the count of GETs."""
    asked = itertools.count()

    class Handler(http.server.BaseHTTPRequestHandler):
        protocol_version = "HTTP/1.1"

        def do_GET(self):
            self.send_response(200)
            self.send_header(*(("Transfer-Encoding", "chunked") if chunked else ("Content-Length", len(CONTENT))))
            self.send_header("Connection", "close")
            self.end_headers()
            body = b"%x\r\n%b\r\n0\r\n\r\n" % (len(CONTENT), CONTENT) if chunked else CONTENT
            self.wfile.write(body[: len(body) // 2] if next(asked) < times else body)

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}", asked
        finally:
            server.shutdown()


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("store", ["s3", "web"])
def test_a_body_that_is_cut_short_is_fetched_again(store, chunked):
    tries = len(retries.PAUSES) + 1
    with dropping(tries + 2, chunked) as (endpoint, asked):
        options = {"endpoint_url": endpoint, "anon": True}
        file = Location.parse("s3://bucket/a", options) if store == "s3" else Location.parse(f"{endpoint}/a")
        with pytest.raises(TransientError):
            files.read(file)
        assert files.read(file) == CONTENT
        assert next(asked) == tries + 3


@pytest.mark.parametrize(
    "profile",
    [
        "sso_start_url = {url}\nsso_region = us-east-1\nsso_account_id = 1\nsso_role_name = r",
        "sso_session = s\nsso_account_id = 1\nsso_role_name = r\n"
        "[sso-session s]\nsso_start_url = {url}\nsso_region = us-east-1",
        f"credential_process = {sys.executable} -S -c 'raise SystemExit(1)'",
        "credential_process = {home}/absent",
        "role_arn = arn:aws:iam::123456789012:role/r\nweb_identity_token_file = {home}/absent",
    ],
)
def test_a_missing_login_is_refused_at_once(server, tmp_path, monkeypatch, profile):
    name, url = uuid.uuid4().hex, server.options["endpoint_url"]
    (tmp_path / "config").write_text(f"[profile {name}]\n" + profile.format(url=url, home=tmp_path))
    for variable, value in {"HOME": tmp_path, "AWS_CONFIG_FILE": tmp_path / "config", "AWS_ENDPOINT_URL": url}.items():
        monkeypatch.setenv(variable, str(value))
    monkeypatch.setattr(retries.time, "sleep", lambda _: pytest.fail("it was tried again"))
    with pytest.raises(InputError, match="Log in"):
        files.read(Location.parse(f"{server.url}/a", {"profile": name, "endpoint_url": url}))


@pytest.mark.parametrize("own", [(), ("ETag",), ("ETag", "Last-Modified")])
@pytest.mark.parametrize("name", ["a.npy", "a.zarr", "a.zip"])
def test_mirrors_are_no_change_but_a_change_is(server, tmp_path, monkeypatch, name, own):
    turns, describe, day = itertools.cycle("ab"), object_store_server._describe, ["Monday"]

    def write(values):
        np.save(server.root / "a.npy", values)
        shutil.rmtree(server.root / "a.zarr", ignore_errors=True)
        write_array(server.root / "a.zarr", values, chunks=(6, 10), compressors=None)
        shutil.make_archive(server.root / "a", "zip", server.root / "a.zarr")

    def by_a_mirror(file):
        headers, mirror = describe(file) | {"Last-Modified": day[0]}, next(turns)
        return headers | {header: headers[header] + mirror for header in own}

    def project():
        return daskjl.project(f"{server.web_url}/{name}", tmp_path / "y", k=4).rows_projected

    monkeypatch.setattr(object_store_server, "_describe", by_a_mirror)
    monkeypatch.setattr(web, "_agreed_headers", ExpiringCache(1, 60))
    write(VALUES)
    assert project() == 12
    assert project() == 0 or len(own) == 2
    write(VALUES[::-1])
    day[0] = "Tuesday" if own else "Monday"  # A single server's ETag tells of a change within the same second.
    assert project() == 12
    expected = daskjl.Projection.from_store(tmp_path / "y").apply(VALUES[::-1])
    np.testing.assert_array_equal(daskjl.open_target(tmp_path / "y"), expected)


@pytest.mark.parametrize("count", [5, 40])
def test_a_bucket_that_lists_only_whole_folders(server, count):
    keys = [f"part-{number}" for number in range(count)]
    for key in keys[1:]:
        (server.root / key).write_text(key)
    folder = folder_at(Location.parse(server.url, server.options))
    expected = folder.versions(keys, ["part-"])
    server.fail = lambda request: 400 if request.kind == "LIST" and request.key[-1:] not in "/" else None
    assert folder.versions(keys, ["part-"]) == expected
    assert server.count("HEAD") == (5 if count == 5 else 0)


@pytest.mark.parametrize("store", ["s3", "web"])
def test_a_file_without_a_known_suffix_is_found(server, store):
    with h5py.File(server.root / "download", "w") as file:
        file["group/x"] = VALUES
    home = Location.parse(server.url, server.options) if store == "s3" else Location.parse(server.web_url)
    assert find_unmarked(home / "download/group/x")[1:] == ("download", "group/x")
    assert find_unmarked(home / "absent/group/x") is None
