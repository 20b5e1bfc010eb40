"""Whole files and folders: names are literal, and a broken link is no absent file."""

import os
import shutil

import numpy as np
import pytest
import xarray
import zarr

import daskjl
from daskjl.storage import files
from daskjl.storage.location import Location
from tests.operations.stores import assert_projection_of, random_rows, snapshot, stored

X = random_rows(60, 300)


@pytest.fixture(params=["disk", "s3", "memory"])
def home(request, server):
    """`memory` stands for the stores that are left to fsspec."""
    url = {"disk": server.root, "s3": server.url, "memory": f"memory://{server.server_port}"}[request.param]
    place = Location.parse(url, server.options if request.param == "s3" else None)
    yield place / "home"
    files.remove(place / "home")


def test_files_are_written_read_listed_and_removed(home):
    assert (files.read(home / "a/b"), files.names(home), files.exists(home)) == (None, [], False)
    files.write(home / "a/b", b"0123", memoryview(b"456789"))
    files.write(home / "empty")
    assert [files.read(home / "a/b", *part) for part in ((), (2, 5), (-3,), (8, 99), (10,), (-99,))] == [
        *(b"0123456789", b"234", b"789", b"89", b"", b"0123456789")
    ]
    assert files.read_many([home / "empty", home / "absent"], 1) == [b"", None]
    assert files.names(home) == ["a", "empty"]
    assert (files.is_file(home / "a"), files.is_file(home / "a/b"), files.exists(home / "a")) == (False, True, True)
    files.remove(home / "a")
    files.remove_files(home, ["empty", "absent"])
    assert files.names(home) == []


@pytest.mark.parametrize("name", ["run[1]", "run*", "run?", "**", "run#1", "run%31", "run 1+é", "run"])
def test_a_name_is_never_a_pattern(home, name):
    files.write(home / "run1/file", b"a neighbour's")
    assert files.read(home / name / "file") is None
    assert files.names(home / name) == []
    files.write(home / name / "file", b"ours")
    assert files.read(home / name / "file") == b"ours"
    files.remove(home / name)
    assert files.names(home) == ["run1"]
    assert files.read(home / "run1/file") == b"a neighbour's"


def test_a_run_on_s3_leaves_the_neighbours_of_source_and_target_alone(server):
    stored(server.root / "x1.zarr", X + 1)
    daskjl.project(server.root / "x1.zarr", server.root / "run1.zarr", k=32)
    before = snapshot(server.root / "run1.zarr")
    for rows, overwrite in ((60, False), (60, True), (10, False)):
        stored(server.root / "x[1].zarr", X[:rows], overwrite=True)
        paths = f"{server.url}/x[1].zarr", f"{server.url}/run[1].zarr"
        daskjl.project(*paths, k=32, overwrite=overwrite, storage_options=server.options)
        assert_projection_of(server.root / "run[1].zarr", X[:rows])
    assert snapshot(server.root / "run1.zarr") == before


@pytest.mark.parametrize(
    ("zarr_format", "link"),
    [(2, "v/.zattrs"), (2, "v/.zarray"), (2, "v/1.0"), (2, "v"), (3, "v/zarr.json"), (3, "v/c/1"), (3, "v/c"), (3, "")],
)
def test_a_broken_link_is_never_an_absent_file(tmp_path, zarr_format, link):
    encoding = {"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999, "chunks": (30, 300)}}
    store = tmp_path / "x.zarr"
    cube = xarray.Dataset({"v": (("t", "c"), X)})
    cube.to_zarr(store, zarr_format=zarr_format, encoding=encoding, consolidated=False)
    (store / link).rename(tmp_path / "elsewhere")
    (store / link).symlink_to(tmp_path / "annex")
    with pytest.raises(daskjl.InputError, match=r"is a broken link: .*annex is not there"):
        daskjl.project(store / "v", tmp_path / "y", k=32)
    (tmp_path / "elsewhere").rename(tmp_path / "annex")
    assert daskjl.project(store / "v", tmp_path / "y", k=32).missing_chunks == 0
    np.testing.assert_allclose(zarr.open_array(tmp_path / "y")[:], daskjl.Projection(300, 32).apply(X), atol=0.05)


def test_removing_never_follows_a_link(tmp_path):
    files.write(Location.parse(tmp_path) / "precious/file", b"kept")
    (tmp_path / "y").mkdir()
    (tmp_path / "y/c").symlink_to(tmp_path / "precious")
    files.remove(Location.parse(tmp_path / "y") / "c")
    assert os.listdir(tmp_path / "y") == []  # noqa: PTH208
    assert (tmp_path / "precious/file").read_bytes() == b"kept"


def test_free_space_is_that_of_the_disk_that_a_new_folder_would_lie_on(tmp_path, server, monkeypatch):
    real = shutil.disk_usage
    monkeypatch.setattr(shutil, "disk_usage", lambda path: real(path)._replace(free=74 if path == tmp_path else 0))
    assert files.free_space(Location.parse(tmp_path / "not/yet")) == 74
    assert files.free_space(Location.parse(server.url)) is None
    monkeypatch.setattr(shutil, "disk_usage", lambda path: real(path)._replace(total=0, free=0))
    assert files.free_space(Location.parse(tmp_path)) is None


def test_without_the_calls_that_windows_lacks(tmp_path, monkeypatch):
    stored(tmp_path / "x", X, (10, 100), shards=(30, 300))
    monkeypatch.delattr(os, "preadv")
    monkeypatch.delattr(os, "O_NONBLOCK")
    monkeypatch.setattr(shutil, "rmtree", lambda *_, **__: None)  # its POSIX branch needs that flag itself
    daskjl.project(tmp_path / "x", tmp_path / "y", k=32)
    assert_projection_of(tmp_path / "y", X)
