"""Files that lie among the data without belonging to it: replaced, uncommitted, or from an earlier writing."""

import json
import shutil

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from daskjl.errors import DaskJLWarning, InputError
from daskjl.sources.files.listing import listing_of_list
from daskjl.sources.opening import open_source
from daskjl.storage.location import Location


def rows(*values, day="a b"):
    return pa.table({"v": [[float(value)] * 3 for value in values], "day": [day] * len(values)})


def write(path, *values):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(rows(*values).drop_columns("day"), path)
    return path


@pytest.fixture(params=["disk", "s3"])
def home(request, server):
    """The folder to write in, and functions that read a path below it and check a list of its files."""
    start, options = (str(server.root), None) if request.param == "disk" else (server.url, server.options)

    def read(path):
        source = open_source(f"{start}/{path}", options)
        return sorted(source.read(0, source.rows)[:, 0])

    def listed(paths):
        places = [Location.parse(f"{start}/{path.relative_to(server.root)}", options) for path in paths]
        return listing_of_list(places).entries

    return server.root, read, listed


@pytest.mark.parametrize("checkpoint", [False, True])
def test_a_delta_table_gives_its_current_rows(home, checkpoint):
    deltalake, (root, read, listed) = pytest.importorskip("deltalake"), home
    table = root / "lake" / "t"
    deltalake.write_deltalake(table, rows(1, 2), partition_by="day")
    first = list(table.glob("*/*.parquet"))
    deltalake.write_deltalake(table, rows(3, 4), mode="overwrite")
    if checkpoint:
        deltalake.DeltaTable(table).create_checkpoint()
        (table / "_delta_log" / f"{0:020}.json").unlink()
    deltalake.write_deltalake(table, rows(5, day="c"), mode="append")
    deltalake.write_deltalake(table, rows(6, 7, day="c"), mode="append")
    deltalake.DeltaTable(table).delete("v[1] = 6")
    write(table / "day=c" / "never-committed.parquet", 9)
    expected = sorted(row[0] for row in pl.read_delta(str(table))["v"].to_list())
    for path in ("lake", "lake/t", "lake/*/*/*.parquet", "lake/t/**/*.parquet", "lake/t/day=*"):
        assert read(path) == expected == [3, 4, 5, 7]
    assert read(first[0].parent.relative_to(root)) == [3, 4]
    with pytest.raises(InputError, match=f"{first[0].name} was replaced, deleted or never committed"):
        listed(first[0].parent.iterdir())
    with pytest.raises(InputError, match="none of the chosen files"):
        read("lake/t/*/never*")
    assert len(listed(set(first[0].parent.iterdir()) - set(first))) == 1
    with pytest.warns(DaskJLWarning, match="none of the listed files is a current part"):
        assert len(listed(first)) == 1


@pytest.mark.parametrize(
    ("commits", "words"),
    [
        ({0: {"add": {"path": "p/a.parquet", "deletionVector": {"cardinality": 1}}}}, "marks rows of .*a.parquet"),
        ({0: {"add": {"path": "s3://other/a.parquet"}}}, "absolute paths"),
        ({0: {"add": {"path": "p/a.parquet"}}, 2: {}}, "lacks 0+1.json"),
        ({0: {"add": 7}}, "cannot be read"),
        ({0: {}}, "is empty"),
    ],
)
def test_a_delta_log_that_leaves_doubt_is_refused(tmp_path, commits, words):
    write(tmp_path / "p" / "a.parquet", 1)
    (tmp_path / "_delta_log").mkdir()
    for version, action in commits.items():
        (tmp_path / "_delta_log" / f"{version:020}.json").write_text(json.dumps(action))
    with pytest.raises(InputError, match=f"is a table with a log.*{words}"):
        open_source(tmp_path / "p")


def test_only_what_a_spark_stream_has_committed_is_read(home):
    root, read, listed = home
    parts = [write(root / "out" / "day=a b" / f"part-{number}.parquet", number) for number in range(5)]
    (log := root / "out" / "_spark_metadata").mkdir()
    for name, numbers in {"0": [0], "1.compact": [0, 1], "2": [3], ".3.tmp": [4]}.items():
        entries = [{"path": f"hdfs://old/x=1/out/day=a%20b/part-{at}.parquet", "action": "add"} for at in numbers]
        (log / name).write_text("\n".join(["v1", *map(json.dumps, entries)]))
    assert read("out") == read("out/day=a b") == read("out/*/*.parquet") == [0, 1, 3]
    with pytest.raises(InputError, match=r"part-2\.parquet was replaced, deleted or never committed"):
        listed(parts)


@pytest.mark.parametrize("mark", [".hoodie/hoodie.properties", "metadata/00001-9c1b.metadata.json"])
def test_hudi_and_iceberg_need_a_list(home, mark):
    root, read, listed = home
    part = write(root / "t" / "data" / "2026" / "a.parquet", 1)
    (root / "t" / mark).parent.mkdir()
    (root / "t" / mark).write_text("{}")
    for path in ("t", "t/data/2026", "*/data/*/*.parquet"):
        with pytest.raises(InputError, match="Give the list of its current files"):
            read(path)
    with pytest.warns(DaskJLWarning, match="only its current files"):
        assert len(listed([part])) == 1


def test_a_folder_called_metadata_is_no_log(home):
    root, read, _ = home
    write(root / "t" / "a.parquet", 1)
    (root / "t" / "metadata").mkdir()
    (root / "t" / "metadata" / "a.metadata.json").write_text("{}")
    assert read("t") == [1]


def test_the_attempts_of_a_writer_are_left_out(home):
    root, read, listed = home
    parts = [write(root / "t" / "a.parquet", 1), write(root / "t" / "_temporary" / "0" / "a.parquet", 2)]
    assert read("t") == read("t/**/*.parquet") == [1]
    assert len(listed((root / "t").iterdir())) == 1
    with pytest.raises(InputError, match="working folder"):
        listed(parts)


@pytest.mark.parametrize("old", ["train-00000-of-00003.parquet", "train-00001-of-00002-0a1b2c3d4e5f6a7b.parquet"])
def test_shards_of_two_writings_are_refused(home, old):
    root, read, listed = home
    names = ["train-00000-of-00002.parquet", "train-00001-of-00002.parquet", "test-00000-of-00001.parquet"]
    parts = [write(root / "t" / name, number) for number, name in enumerate(names)]
    assert read("t") == [0, 1, 2]
    parts.append(shutil.copy(parts[0], root / "t" / old))
    for attempt in (lambda: read("t"), lambda: read("t/train*"), lambda: listed(parts)):
        with pytest.raises(InputError, match="two writings of the same data"):
            attempt()
    assert read("t/*-of-00002.parquet") == [0, 1]


def test_a_commit_changes_an_open_source(tmp_path):
    deltalake = pytest.importorskip("deltalake")
    deltalake.write_deltalake(tmp_path, rows(1, 2))
    source = open_source(tmp_path)
    assert not source.has_grown()
    deltalake.write_deltalake(tmp_path, rows(3), mode="overwrite")
    assert source.has_grown()
    np.testing.assert_array_equal(open_source(tmp_path).read(0, 1), [[3, 3, 3]])
