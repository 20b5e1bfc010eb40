import datetime
import decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import lists, parquet
from tests.sources.helpers import assert_reads, numbers

VALUES = numbers((50, 6))
same = np.testing.assert_array_equal


def written(tmp_path, columns, **settings):
    pq.write_table(pa.table(columns), tmp_path / "t.parquet", **settings)
    return tmp_path / "t.parquet"


@pytest.mark.parametrize("kind", [pa.list_, pa.large_list, lambda element: pa.list_(element, 6)])
@pytest.mark.parametrize("dtype", ["float32", "float64", "float16", "int8", "uint16", "int64"])
def test_lists(tmp_path, kind, dtype):
    values = VALUES.astype(dtype)
    column = lists(values).cast(kind(pa.from_numpy_dtype(values.dtype)))
    source = open_source(written(tmp_path, {"id": range(50), "tags": [["a"]] * 50, "v": column}, row_group_size=7))
    assert (source.dtype, source.description.column, source.chunk_rows) == (dtype, "v", 7)
    assert_reads(source, values)


@pytest.mark.parametrize("dtype", ["float32", "int32"])
@pytest.mark.parametrize("writer", ["pandas", "polars", "polars array", "duckdb", "tensor", "no statistics"])
def test_other_writers(tmp_path, writer, dtype):
    values, path = VALUES.astype(dtype), tmp_path / "T.PARQUET"
    table = pa.table({"v": lists(values)})
    {
        "pandas": lambda: pd.DataFrame({"v": list(values)}, index=np.arange(50) ** 2).to_parquet(path),
        "polars": lambda: pl.from_arrow(table).write_parquet(path),
        "polars array": lambda: pl.DataFrame({"v": values}).write_parquet(path),
        "duckdb": lambda: duckdb.from_arrow(table).write_parquet(str(path)),
        "tensor": lambda: pq.write_table(pa.table({"v": pa.FixedShapeTensorArray.from_numpy_ndarray(values)}), path),
        "no statistics": lambda: pq.write_table(table, path, write_statistics=False, data_page_version="2.0"),
    }[writer]()
    assert_reads(source := open_source(path), values)
    assert source.dtype == dtype or writer == "no statistics"


def test_a_huge_row_group_is_read_in_batches(tmp_path):
    parquet(tmp_path / "t.parquet", values := numbers((3000, 300), "int8"))
    source = open_source(tmp_path / "t.parquet")
    assert source.strip_rows(3000) < 1000
    for seed in range(3):
        assert_reads(source, values, seed)
    same(
        np.vstack([source.read(start, start + 500) for start in (0, 500, 2000, 1000)]),
        values[np.r_[:1000, 2000:2500, 1000:1500]],
    )


def test_a_wide_table_leaves_out_text_the_index_and_the_ids(tmp_path):
    frame = pd.DataFrame(VALUES, index=np.arange(50) * 3).add_prefix("x.").astype({"x.1": "int16", "x.2": "Int64"})
    frame.assign(key=range(50), label="a", flag=True, day=pd.Timestamp(2020, 1, 1)).to_parquet(tmp_path / "t.parquet")
    source = open_source(tmp_path / "t.parquet", ids="key")
    assert_reads(source, VALUES)
    assert "Left out: key, label, flag, day" in source.description.notes[0]


def test_decimals(tmp_path):
    path = written(tmp_path, {"a": [decimal.Decimal("0.1"), decimal.Decimal("1234.567")], "b": [1, 2]})
    assert_reads(open_source(path), [[0.1, 1], [1234.567, 2]])


@pytest.mark.parametrize("kind", [pa.list_(pa.float32()), pa.list_(pa.int16()), pa.list_(pa.float32(), 2)])
def test_nulls_in_lists_are_nan(tmp_path, kind):
    path = written(tmp_path, {"v": pa.array([None, [1, 2], [None, 4], [5, 6]], kind)})
    assert_reads(open_source(path), [[np.nan, np.nan], [1, 2], [np.nan, 4], [5, 6]])


def test_nulls_in_a_wide_table_are_nan_and_round_nothing(tmp_path):
    assert_reads(open_source(written(tmp_path, {"a": [1, None], "b": [2.5, 3]})), [[1, 2.5], [np.nan, 3]])
    with pytest.raises(InputError, match=f"holds the integer {2**60 + 1}, which would be rounded"):
        open_source(written(tmp_path, {"a": [2**60 + 1, 1], "b": [2.5, 3]})).read(0, 2)


@pytest.mark.parametrize(
    ("lengths", "row"), [({31: 5}, 31), ({0: 7}, 0), ({20: 0}, 20), ({9: 5, 40: 7}, 9), ({44: 56}, 44)]
)
def test_a_ragged_row_is_named(tmp_path, lengths, row):
    path = written(tmp_path, {"v": [[1.0] * lengths.get(at, 6) for at in range(50)]}, row_group_size=8)
    with pytest.raises(InputError, match=f"row {row} of {path} has {lengths[row]} values, where others have 6"):
        open_source(path).read(0, 50)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"a": [[1]], "b": [[2]]}, {}, 'several columns of lists: a, b. Choose one, as in column="a"'),
        ({"a": [[1]]}, {"column": "b"}, 'column="b" is no column of'),
        ({"a": [[1]], "b": ["x"]}, {"column": "b"}, "is string, not lists of numbers. Choose among a"),
        ({"a": [[1]]}, {"ids": "b"}, 'ids="b" is no column of'),
        ({"a": [[1]]}, {"row_dimension": "b"}, "has no named dimensions"),
        (
            {"id": [1], "v": ["[1, 2]"]},
            {},
            r"too few numeric columns to be a matrix. It has id \(int64\), v \(string\)",
        ),
        ({"id": [1], "y": [1], "v": [{"type": 1, "values": [1.0]}]}, {}, "vector_to_array"),
        ({"v": pa.array([], pa.list_(pa.float32()))}, {}, "is empty: it has no rows"),
    ],
)
def test_refusals(tmp_path, columns, options, message):
    with pytest.raises(InputError, match=message):
        open_source(written(tmp_path, columns), **options)


@pytest.mark.parametrize(
    ("column", "expected"),
    [
        (["a", None, "=ü"], np.array(["a", "", "=ü"], object)),
        (pa.array(["a", "b", "a"]).dictionary_encode(), np.array(["a", "b", "a"], object)),
        ([2**62 + 1, 2, 3], np.array([2**62 + 1, 2, 3])),
        ([2**62 + 1, None, 3], np.array([str(2**62 + 1), "", "3"], object)),
        (
            [datetime.datetime(2020, 1, day) for day in (1, 2, 3)],
            np.arange("2020-01-01", "2020-01-04", dtype="M8[D]").astype("M8[us]"),
        ),
    ],
)
def test_ids(tmp_path, column, expected):
    ids = open_source(written(tmp_path, {"v": [[1, 2]] * 3, "name": column}, row_group_size=2), ids="name").ids
    same(ids.read(0, 3), expected, strict=True)
    same(ids.take([2, 0]), expected[[2, 0]], strict=True)
    assert ids.dtype() == expected.dtype


def test_other_columns_are_never_read(server):
    random = np.random.default_rng(0)
    written(server.root, {"image": [random.bytes(40_000) for _ in VALUES], "v": lists(VALUES)}, row_group_size=10)
    assert_reads(open_source(f"{server.url}/t.parquet", server.options), VALUES)
    assert server.downloaded("t.parquet") < 200_000 < (server.root / "t.parquet").stat().st_size / 10


def test_a_page_that_fails_its_checksum(tmp_path):
    path = written(tmp_path, {"v": lists(VALUES)}, write_page_checksum=True, compression=None, use_dictionary=False)
    path.write_bytes(path.read_bytes().replace(VALUES[9].tobytes(), VALUES[8].tobytes()))
    with pytest.raises(InputError, match="is truncated or corrupt"):
        open_source(path).read(0, 50)
