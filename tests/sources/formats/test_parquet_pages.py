"""The short cut gives what pyarrow gives, and is taken for what the common writers write."""

import io
import random

import duckdb
import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from daskjl.sources.parquet.pages import Pages
from daskjl.sources.parquet.table import RowGroup
from daskjl.storage.folder import HeldFile
from tests.sources.formats.writers import lists
from tests.sources.helpers import assert_reads


def plainly(**chosen):
    return lambda table, path: pq.write_table(table, path, use_dictionary=False, data_page_size=5000, **chosen)


def required(table, path):
    element = pa.field("element", table["v"].type.value_type, nullable=False)
    plainly()(table.cast(pa.schema([pa.field("v", pa.list_(element), nullable=False)])), path)


WRITERS = {
    **{codec: plainly(compression=codec) for codec in ("none", "snappy", "zstd", "gzip", "lz4")},
    "version 2": plainly(data_page_version="2.0", write_page_checksum=True, write_page_index=True),
    "version 1": plainly(data_page_version="1.0"),
    "required": required,
    "dictionary": lambda table, path: pq.write_table(
        table, path, dictionary_pagesize_limit=20_000, data_page_size=5000
    ),
    "polars": lambda table, path: pl.from_arrow(table).write_parquet(path),
    "duckdb": lambda table, path: duckdb.from_arrow(table).write_parquet(str(path)),
}


@pytest.fixture
def through_pyarrow(monkeypatch):
    """The rows that pyarrow decodes."""
    seen, batch = [], RowGroup.batch
    monkeypatch.setattr(RowGroup, "batch", lambda group, rows: seen.extend(rows) or batch(group, rows))
    return seen


@pytest.mark.parametrize("width", [3, 16, 389])
@pytest.mark.parametrize("writer", WRITERS)
def test_common_writers(tmp_path, through_pyarrow, writer, width):
    values = np.random.default_rng(0).standard_normal((12_000 // width, width), np.float32)
    WRITERS[writer](pa.table({"v": lists(values)}), tmp_path / "t.parquet")
    assert_reads(open_source(tmp_path / "t.parquet"), values)
    assert not through_pyarrow


@pytest.mark.parametrize("dtype", ["float16", "float64", "int8", "uint8", "uint32", "uint64"])
def test_types(tmp_path, through_pyarrow, dtype):
    values = np.random.default_rng(0).integers(0, 256, (40, 64), np.uint8).view(dtype)
    plainly()(pa.table({"v": lists(values)}), tmp_path / "t.parquet")
    assert_reads(open_source(tmp_path / "t.parquet"), values)
    assert not through_pyarrow


@pytest.mark.parametrize("distinct", [2, 200, 5000])
@pytest.mark.parametrize("writer", ["pyarrow", "polars", "duckdb"])
def test_dictionaries_with_runs_of_one_value(tmp_path, through_pyarrow, writer, distinct):
    values = np.random.default_rng(0).integers(0, distinct, (99, 1001)).astype(np.float32)
    values[0, :50], values[40, 7:700], values[41:44], values[-1, -30:] = 1, 0, 1, 0
    WRITERS.get(writer, pq.write_table)(pa.table({"v": lists(values)}), tmp_path / "t.parquet")
    assert_reads(open_source(tmp_path / "t.parquet"), values)
    assert not through_pyarrow or distinct == 2


def test_pyarrow_takes_only_the_batch_with_a_null(tmp_path, through_pyarrow, caplog):
    caplog.set_level("INFO", "daskjl")
    values = np.random.default_rng(0).standard_normal((1500, 1024), np.float32)
    values[1100, 5] = np.nan
    column = pa.FixedSizeListArray.from_arrays(pa.array(values.ravel(), from_pandas=True), 1024)
    pq.write_table(pa.table({"v": column}), tmp_path / "t.parquet", dictionary_pagesize_limit=9999, data_page_size=9999)
    np.testing.assert_array_equal(open_source(tmp_path / "t.parquet").read(0, 1500), values)
    assert through_pyarrow == [*range(1024, 1280)]
    assert caplog.text.count("t.parquet is decoded by pyarrow, which is slower: a page has nulls") == 1


def test_tasks_share_a_large_row_group_only_if_they_can_skip_pages(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.sources.parquet.source._LARGE_GROUP_BYTES", 1000)
    values = np.random.default_rng(0).standard_normal((300, 1024), np.float32)
    plainly()(pa.table({"v": lists(values)}), tmp_path / "plain.parquet")
    pq.write_table(pa.table({"v": lists(values.round())}), tmp_path / "dictionary.parquet")
    assert [open_source(tmp_path / f"{name}.parquet").chunk_rows for name in ("plain", "dictionary")] == [256, 300]


@settings(max_examples=25)
@given(st.sampled_from(["none", "version 2", "polars"]), st.integers(2, 70), st.data())
def test_a_value_in_the_wrong_row_never_gets_through(tmp_path_factory, writer, width, data):
    offsets, row = np.arange(201, dtype=np.int32) * width, data.draw(st.integers(0, 198))
    offsets[row + 1] += data.draw(st.sampled_from([-1, 1]))
    column = pa.ListArray.from_arrays(offsets, np.random.default_rng(0).random(200 * width))
    WRITERS[writer](pa.table({"v": column}), path := tmp_path_factory.mktemp("ragged") / "t.parquet")
    with pytest.raises(InputError, match=f"row {row} of {path} has"):
        open_source(path).read(row, row + 1)


@pytest.mark.parametrize("version", ["1.0", "2.0"])
@pytest.mark.parametrize("codec", ["none", "snappy", "zstd", "gzip", "lz4", "brotli"])
def test_a_damaged_page_is_left_to_pyarrow_or_read_as_pyarrow_reads_it(codec, version):
    draw, values = random.Random(0), np.random.default_rng(0).integers(0, 40, (20, 16)).astype(np.float32)
    for has_dictionary in (False, True):
        settings = {"compression": codec, "data_page_version": version, "use_dictionary": has_dictionary}
        pq.write_table(pa.table({"v": lists(values)}), sound := io.BytesIO(), **settings)
        file = pq.ParquetFile(sound)
        leaf, chunk = file.schema.column(0), file.metadata.row_group(0).column(0)
        for _ in range(300):
            content, out = bytearray(sound.getvalue()), np.empty(values.size, np.float32)
            at = draw.choice([4, chunk.data_page_offset]) + int(draw.expovariate(1 / 20))
            content[at] = draw.choice([content[at] ^ 1 << draw.randrange(8), 0, 1, 255])
            is_read = Pages(HeldFile(content), pa, leaf, chunk, 16, values.dtype).fill(0, out)
            if is_read and out.tobytes() != values.tobytes():
                theirs = pq.ParquetFile(io.BytesIO(content)).read(use_threads=False)["v"].combine_chunks().flatten()
                assert out.tobytes() == theirs.to_numpy().tobytes()
