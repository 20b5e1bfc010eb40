import os
import pickle
import re
import threading

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import scipy.sparse

from daskjl.errors import InputError, RunError
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import h5ad, hdf5, lists, parquet, write_parts
from tests.sources.helpers import assert_reads, from_tiles, numbers, write_array

VALUES = numbers((60, 12))
same = np.testing.assert_array_equal


def numbered(folder, *names):
    """Each file has one row, which holds its place among `names`."""
    for number, name in enumerate(names):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        with (folder / name).open("wb") as file:
            np.save(file, np.full((1, 2), number))


def order(source, options=None):
    opened = open_source(source, options)
    return opened.read(0, opened.rows)[:, 0].tolist()


@pytest.fixture(params=["disk", pytest.param("s3", marks=pytest.mark.system)])
def place(request, server):
    """A folder, what to call it, and the options that reach it."""
    (folder := server.root / "d").mkdir()
    return (folder, str(folder), None) if request.param == "disk" else (folder, f"{server.url}/d", server.options)


def test_natural_order_without_markers_and_hidden_files(place):
    folder, name, options = place
    numbered(
        folder,
        "_id=1/a.npy",
        "day=2/part-2.npy",
        "day=2/part-10.NPY",
        "day=10/part-1.npy",
        ".a.npy",
        "_temporary/0/a.npy",
        "day=2/part-3.npy.tmp",
    )
    for marker in ("_SUCCESS", "README.md", "LICENSE", "day=2/.part-2.npy.crc", "day=2/part-5.npy"):
        (folder / marker).touch()
    write_array(folder / "target.zarr", VALUES)
    assert order(name, options) == order(f"{name}/*", options) == [0, 1, 2, 3]
    assert (
        "Passed over, as in no known format: LICENSE, README.md, day=2/part-3.npy.tmp"
        in open_source(name, options).description.notes[1]
    )


def test_patterns(place):
    folder, name, options = place
    numbered(folder, "a[1].npy", "a1.npy", "a2.npy", "run[1]/b1.npy", "run[1]/deep/b2.npy", "run1/b1.npy", "_a.npy")
    for pattern, expected in {
        "a[1].npy": [0],
        "a[12].npy": [1, 2],
        "a?.npy": [1, 2],
        "*.npy": [1, 2, 0],
        "_*.npy": [6],
        "run[1]": [3, 4],
        "run[1]/*.npy": [3],
        "run*/b1.npy": [5, 3],
        "**/b*.npy": [5, 3, 4],
    }.items():
        assert order(f"{name}/{pattern}", options) == expected, pattern
    with pytest.raises(InputError, match=r"c\*\.npy (does not exist|matches no)"):
        open_source(f"{name}/c*.npy", options)


def test_a_list_keeps_its_own_order(place):
    folder, name, options = place
    numbered(folder, "1.npy", "2.npy", "more/3.npy")
    (folder / "_SUCCESS").write_text("{}")
    assert order([f"{name}/{file}" for file in ("2.npy", "more", "_SUCCESS", "1.npy", "2.npy")], options) == [
        1,
        2,
        0,
        1,
    ]
    with pytest.raises(InputError, match=r"4\.npy does not exist"):
        open_source([f"{name}/1.npy", f"{name}/4.npy"], options)


def test_a_list_in_the_order_of_a_shell_gets_a_note(tmp_path):
    numbered(tmp_path, "10.npy", "2.npy")
    assert "a shell's order" in open_source([tmp_path / "10.npy", tmp_path / "2.npy"]).description.notes[0]
    assert "a shell's order" not in str(open_source([tmp_path / "2.npy", tmp_path / "10.npy"]).description.notes)


def test_files_without_suffixes_as_hive_writes_them(place):
    folder, name, options = place
    parquet(folder / "000000_0", VALUES[:20]), parquet(folder / "000001_0", VALUES[20:])
    assert_reads(open_source(name, options), VALUES)
    assert_reads(open_source(f"{name}/000000_0", options), VALUES[:20])


def test_zarr_stores_are_joined_by_a_star_or_a_list_only(tmp_path):
    write_array(tmp_path / "run1.zarr", VALUES[:25], chunks=(10, 5)), write_array(tmp_path / "run2.zarr", VALUES[25:])
    assert_reads(open_source(tmp_path / "run*.zarr"), VALUES)
    assert_reads(open_source(sorted(tmp_path.iterdir())), VALUES)
    with pytest.raises(InputError, match=r"run\[1\]\.zarr (does not exist|matches no)"):
        open_source(tmp_path / "run[1].zarr")


def test_links_as_in_a_hugging_face_cache(tmp_path):
    numbered(tmp_path, "blobs/ff", "blobs/00")
    (shards := tmp_path / "snapshot").mkdir()
    (shards / "train-0.npy").symlink_to("../blobs/ff"), (shards / "train-1.npy").symlink_to("../blobs/00")
    (shards / "loop").symlink_to(".")
    assert order(shards) == order(sorted(shards.glob("train*"))) == [0, 1]
    (tmp_path / "blobs/00").unlink()
    with pytest.raises(InputError, match=r"train-1\.npy is a broken link"):
        open_source(shards)


@pytest.mark.parametrize("min_rows", [1, 2, 7, 40, 500])
def test_strips_span_small_files(tmp_path, min_rows):
    values = numbers((300, 4))
    write_parts(tmp_path, "plain.npy", values, np.sort(np.random.default_rng(0).integers(0, 200, 80)))
    source = open_source(tmp_path)
    same(from_tiles(source, 3, 299, min_rows), values[3:299])
    assert_reads(source, values, min_rows)


def test_strips_span_files_whose_tiles_are_narrow(tmp_path):
    values = numbers((25, 60_000), "int8")
    for number, part in enumerate(np.split(values.astype("float64"), [3, 12])):
        hdf5(tmp_path / f"{number}.h5", part, chunks=(3, 20_000))
    same(from_tiles(open_source(tmp_path), 1, 24, 5), values[1:24])


def test_a_task_gets_only_its_own_files(tmp_path):
    write_parts(tmp_path, "plain.npy", numbers((320, 2)), range(1, 320))
    source = open_source(tmp_path)
    assert len(pickle.dumps(source.part(100, 110))) < len(pickle.dumps(source)) / 3 < 320 * 100


def test_types_are_promoted_but_never_rounded(tmp_path):
    for number, (dtype, part) in enumerate(zip(["int8", "float16", ">f4"], np.split(VALUES, 3), strict=True)):
        np.save(tmp_path / f"{number}.npy", part.astype(dtype))
    assert_reads(source := open_source(tmp_path), VALUES)
    assert source.dtype == np.float32
    np.save(tmp_path / "3.npy", np.full((1, 12), 2**60 + 1))
    with pytest.raises(InputError, match=r"3\.npy holds the integer 1152921504606846977"):
        open_source(tmp_path).read(0, 61)


def test_sparse_files_of_both_orders_and_their_names(tmp_path):
    h5ad(tmp_path / "a.h5ad", scipy.sparse.csr_matrix(VALUES[:2].astype("int16")), ["a", "b"])
    h5ad(tmp_path / "b.h5ad", scipy.sparse.csc_matrix(VALUES[2:5]), ["c", "d", "e"])
    assert_reads(source := open_source(tmp_path), VALUES[:5])
    assert source.ids.take([4, 0, 2]).tolist() == ["e", "a", "c"]
    assert source.ids.part(1, 4).read(1, 4).tolist() == ["b", "c", "d"]
    h5ad(tmp_path / "c.h5ad", scipy.sparse.csr_matrix(VALUES), var=pd.DataFrame(index=list(map(str, range(12)))[::-1]))
    assert_reads(open_source(tmp_path), np.vstack([VALUES[:5], VALUES[:, ::-1]]))
    for name in "de":
        h5ad(
            tmp_path / f"{name}.h5ad", scipy.sparse.csr_matrix(VALUES), var=pd.DataFrame(index=[*name, *"fghijklmnop"])
        )
    with pytest.raises(InputError, match=r"e\.h5ad/X has other columns than .*\.h5ad/X"):
        open_source(tmp_path)


def test_columns_of_tables_are_matched_by_name(tmp_path):
    frame = pd.DataFrame(VALUES).add_prefix("x")
    frame[:20].to_parquet(tmp_path / "0.parquet"), frame.iloc[20:, ::-1].to_parquet(tmp_path / "1.parquet")
    assert_reads(open_source(tmp_path), VALUES)
    frame.rename(columns={"x3": "y"}).to_parquet(tmp_path / "2.parquet")
    with pytest.raises(InputError, match=r"2\.parquet has other columns than"):
        open_source(tmp_path)


def test_names_of_several_types_become_text(tmp_path):
    for number, keys in enumerate([[2**60 + 1, 2], [3, None]]):
        pq.write_table(pa.table({"key": keys, "v": lists(VALUES[:2])}), tmp_path / f"{number}.parquet")
    assert open_source(tmp_path, ids="key").ids.read(0, 2).tolist() == [str(2**60 + 1), "2"]


@pytest.mark.parametrize(
    ("name", "write", "message"),
    [
        (
            "part-7.npy",
            lambda path: np.save(path, VALUES[:, :11]),
            r"part-7\.npy has 11 columns, but .*part-0\.npy has 12",
        ),
        ("part-7.npy", lambda path: path.write_text("<html>"), r"part-7\.npy is truncated or corrupt"),
        ("labels.npy", lambda path: np.save(path, np.arange(60)), r"labels\.npy has shape \(60,\).*give a pattern"),
        ("x.parquet", lambda path: parquet(path, VALUES), r"files of several kinds.*as by the pattern .*/\*\.npy"),
        ("_delta_log", lambda path: path.mkdir(), "is a table with a log"),
    ],
)
def test_a_file_that_does_not_belong_is_named(tmp_path, name, write, message):
    write_parts(tmp_path, "plain.npy", VALUES, [30])
    write(tmp_path / name)
    with pytest.raises(InputError, match=message):
        open_source(tmp_path)


def test_an_open_source_tells_growth_from_change(place):
    folder, name, options = place
    numbered(folder, "1.npy", "3.npy")
    source = open_source(name, options)
    stamp = source.stamp()
    assert not source.has_grown()
    numbered(folder, "4.npy")
    assert source.has_grown()
    assert source.stamp() == stamp != open_source(name, options).stamp()
    numbered(folder, "2.npy")
    assert source.has_grown()
    (folder / "1.npy").unlink()
    source.part(1, 2).check_unchanged()
    with pytest.raises(RunError, match=r"1\.npy vanished during the run"):
        source.check_unchanged()


def test_files_of_one_size_and_time_are_told_apart(tmp_path):
    numbered(tmp_path, "1.npy", "2.npy")
    for path in tmp_path.iterdir():
        os.utime(path, (1, 1))
    before = open_source(tmp_path).fingerprints([range(1)])
    (tmp_path / "1.npy").unlink()
    assert open_source(tmp_path).fingerprints([range(1)]) != before


def test_a_last_file_that_is_being_written_is_left_for_later(tmp_path):
    write_parts(tmp_path, "lists.parquet", VALUES, [])
    done = threading.Event()

    def write():
        while not done.wait(0.01):
            file.write(b"more")

    with (tmp_path / "part-1.parquet").open("wb", buffering=0) as file:
        file.write(b"PAR1")
        (writer := threading.Thread(target=write)).start()
        try:
            source = open_source(tmp_path)
        finally:
            done.set(), writer.join()
    assert (source.rows, source.has_grown()) == (60, True)


@pytest.mark.parametrize("kind", ["plain.npy", "lists.parquet", "three.nc", "four.nc"])
def test_opening_takes_one_request_for_each_small_file(server, kind):
    write_parts(server.root / "d", kind, VALUES, [20, 40])
    open_source(f"{server.url}/d", server.options)
    assert (server.count("GET", "d/part"), server.count("HEAD", "d/part")) == (3, 0)


@pytest.mark.parametrize(("given", "advised"), [("", "**/*.npz/a"), ("0", "0/*.npz/a"), ("*/part.npz", "*/part.npz/a")])
def test_a_choice_of_matrix_is_advised_for_all_files(tmp_path, given, advised):
    for number in range(2):
        (tmp_path / str(number)).mkdir()
        np.savez(tmp_path / f"{number}/part.npz", a=VALUES, b=VALUES)
    with pytest.raises(InputError, match=re.escape(f"as in '{tmp_path / advised}'")):
        open_source(tmp_path / given)
    assert open_source(tmp_path / advised).rows == len(VALUES) * (1 if given == "0" else 2)
