"""Object stores and the web, on loopback."""

import errno
import http.server
import pickle
import shutil
import sys
import threading
import traceback
from contextlib import contextmanager
from functools import partial

import fsspec
import numpy as np
import pytest
import scipy.sparse
import zarr

from daskjl.errors import InputError, RunError, TransientError
from daskjl.sources.opening import open_source
from daskjl.sources.zarr.opening import open_node
from daskjl.storage.faults import DeniedError, storage_faults
from daskjl.storage.location import Location
from tests.sources.helpers import assert_reads, numbers, sparse_numbers, write_array, write_sparse

VALUES = numbers((12, 10))

pytestmark = pytest.mark.usefixtures("short_pauses")


def upload(bucket, files):
    fsspec.filesystem("s3", **bucket.options).pipe({f"{bucket.url}/{key}": content for key, content in files.items()})


def upload_folder(bucket, folder):
    upload(bucket, {file.relative_to(folder): file.read_bytes() for file in folder.rglob("*") if file.is_file()})


@pytest.mark.system
def test_every_format_on_s3(bucket, tmp_path):
    matrix = sparse_numbers((12, 10))
    zarr.open_group(tmp_path / "group", mode="w", zarr_format=2).create_array("v", data=VALUES, chunks=(6, 5))
    write_array(tmp_path / "sharded", VALUES, chunks=(2, 2), shards=(8, 10))
    write_sparse(tmp_path / "csr", matrix)
    np.save(tmp_path / "a.npy", VALUES)
    scipy.sparse.save_npz(tmp_path / "a.npz", matrix)
    shutil.make_archive(tmp_path / "a", "zip", tmp_path / "group")
    upload_folder(bucket, tmp_path)
    for name in ("group", "sharded", "a.npy", "a.zip/v", "csr", "a.npz"):
        source = open_source(f"{bucket.url}/{name}", bucket.options)
        assert_reads(source, matrix.toarray() if source.sparse else VALUES)
        assert source.fingerprints([range(12)])[0].digest is not None
        source.check_unchanged()
    held = zarr.open_array(f"{bucket.url}/sharded", mode="r", storage_options=bucket.options)
    assert_reads(open_source(held), VALUES)
    assert open_source(held).identity() == f"{bucket.url}/sharded"
    np.testing.assert_array_equal(open_node(f"{bucket.url}/group", bucket.options)["v"][...], VALUES)
    for absent in (f"{bucket.url}/absent", "s3://no-such-bucket/a"):
        with pytest.raises(InputError, match="does not exist"):
            open_source(absent, bucket.options)


@pytest.mark.parametrize("zarr_format", [2, 3])
def test_fingerprints_on_s3_take_few_requests_and_agree_however_they_are_asked(server, zarr_format):
    array = zarr.create_array(server.root / "a", shape=(50_000, 2), chunks=(1, 1), dtype="u1", zarr_format=zarr_format)
    for row in (0, 1, 12, 120, 1200, 12_000):
        array[row] = 1
    source = open_source(f"{server.url}/a", server.options)
    server.requests.clear()
    bands = [range(10), range(10, 13), range(13, 2000)]
    before = source.fingerprints(bands)
    assert server.count() < 30
    assert [found.missing_chunks for found in before] == [16, 4, 3970]
    assert before == [source.fingerprints([band])[0] for band in bands]
    array[12] = 2
    assert [old == new for old, new in zip(before, source.fingerprints(bands), strict=True)] == [True, False, True]


@contextmanager
def web(folder, answer):
    """`answer(path)` gives a status to refuse a request with, or None to serve it."""

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            status = answer(self.path)
            return self.send_error(status) if status else super().send_head()

        def log_message(self, *_):
            pass

    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), partial(Handler, directory=folder)) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield f"127.0.0.1:{server.server_port}"
        finally:
            server.shutdown()


def shown(error):
    return "".join(traceback.format_exception(error))


def test_a_signed_url_works_and_is_never_shown(tmp_path):
    write_array(tmp_path / "a", VALUES, chunks=(2, 2), shards=(8, 10))
    password, signature, refusal = "open-sesame", "sig=abracadabra", {}
    with web(tmp_path, lambda path: refusal.get("c/0/0" in path) if path.endswith(signature) else 403) as host:
        source = open_source(f"http://reader:{password}@{host}/a?{signature}")
        assert_reads(source, VALUES)
        assert source.fingerprints([range(12)])[0].digest is not None
        texts = [source.name, source.identity(), repr(source.location), repr(source)]
        for refusal[True], kind in ((403, InputError), (503, TransientError)):
            for look in (partial(source.read, 0, 12), partial(source.fingerprints, [range(12)])):
                with pytest.raises(kind) as caught:
                    look()
                texts.append(shown(caught.value))
    assert texts[0] == f"http://{host}/a"
    assert not any(secret in text for text in texts for secret in (password, signature))


@pytest.mark.parametrize(("status", "kind"), [(403, InputError), (500, TransientError)])
def test_a_chunk_that_s3_refuses_is_never_fill(tmp_path, status, kind):
    """A plain web server speaks enough S3 for GET and HEAD."""
    write_array(tmp_path / "bucket/a", VALUES, chunks=(6, 10))
    with web(tmp_path, lambda path: status if path.endswith("c/1/0") else None) as host:
        source = open_source("s3://bucket/a", {"endpoint_url": f"http://{host}", "anon": "true"})
        np.testing.assert_array_equal(source.read(0, 6), VALUES[:6])
        with pytest.raises(kind, match="c/1/0"):
            source.read(0, 12)


def test_a_bucket_that_may_be_read_but_not_listed(tmp_path):
    write_array(tmp_path / "bucket/a", VALUES, chunks=(2, 10), zarr_format=2)
    with web(tmp_path, lambda path: None if (tmp_path / path[1:]).is_file() else 403) as host:
        source = open_source("s3://bucket/a", {"endpoint_url": f"http://{host}", "anon": True})
        assert_reads(source, VALUES)
        assert source.fingerprints([range(12)])[0].missing_chunks == 0
        with pytest.raises(InputError, match="denied"):
            open_source("s3://bucket/other", {"endpoint_url": f"http://{host}", "anon": True})


def test_a_dead_endpoint_fails_and_shows_no_secret(port):
    secret = "very/secret+value"
    with pytest.raises(TransientError, match="endpoint") as caught:
        open_source(f"s3://some-key:{secret}@bucket/a", {"endpoint_url": f"http://127.0.0.1:{port.getsockname()[1]}"})
    assert "s3://bucket/a" in str(caught.value)
    assert secret not in shown(caught.value)


@pytest.mark.parametrize("wrong", [{"no_such_option": 1}, {"endpoint_url": "no url at all"}])
def test_wrong_options(server, wrong):
    with pytest.raises(InputError, match="storage options"):
        open_source(f"{server.url}/a", server.options | wrong)


def test_a_missing_s3fs_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "s3fs", None)
    monkeypatch.delitem(sys.modules["fsspec.registry"]._registry, "s3", raising=False)
    with pytest.raises(InputError, match=r"daskjl\[s3\]"):
        open_source("s3://bucket/a")


@pytest.mark.parametrize(
    ("url", "name"),
    [
        ("s3://key:pass/wo@rd@bucket/a@b/", "s3://bucket/a@b"),
        ("https://token@host:8443/a?x=1", "https://host:8443/a"),
        ("https://host:8443/a@b", "https://host:8443/a@b"),
        ("s3://key:123/456@bucket/a", "s3://bucket/a"),
        ("S3A://bucket/a", "s3://bucket/a"),
    ],
)
def test_names_of_urls(url, name):
    assert str(pickle.loads(pickle.dumps(Location.parse(url)))) == name


@pytest.mark.parametrize(
    ("code", "kind", "words"),
    [
        (errno.ENOSPC, RunError, "full"),
        (errno.EDQUOT, RunError, "quota"),
        (errno.EROFS, DeniedError, "read-only"),
        (errno.EACCES, DeniedError, "permission denied"),
        (errno.ESTALE, TransientError, "run it again"),
    ],
)
def test_faults_of_the_system(code, kind, words):
    location = Location.parse("s3://bucket/a", {"client_kwargs": {"aws_secret_access_key": "hush-hush"}})
    with pytest.raises(kind, match=r"Cannot write to s3://bucket/a: ") as caught, storage_faults(location, "write to"):
        raise OSError(code, "refused " + location.options["client_kwargs"]["aws_secret_access_key"])
    assert type(caught.value) is kind
    assert "hush-hush" not in shown(caught.value)
    with pytest.raises(kind, match=words), storage_faults(Location.parse("/a"), "write to"):
        raise OSError(code, "refused")
