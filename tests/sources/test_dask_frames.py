"""Dask DataFrames stay lazy, and keep their index."""

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from dask.callbacks import Callback

import daskjl
from daskjl.errors import InputError
from daskjl.sklearn import JLProjection
from daskjl.sources.opening import open_source
from tests.sources.helpers import assert_reads, names_of, numbers

VALUES = numbers((40, 12))
NAMES = [f"row{number:02}" for number in range(40)]
WIDE = pd.DataFrame(VALUES, index=pd.Index(NAMES, name="key")).add_prefix("x")
PROJECTION = daskjl.Projection(12, 4)


def lazy(frame):
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(frame, npartitions=5)


def lists(kind):
    return pd.DataFrame({"title": "a", "vector": pd.Series(list(VALUES), WIDE.index, kind)})


FRAMES = {
    "wide": lambda: lazy(WIDE.assign(title="a")),
    "objects": lambda: lazy(lists(object)),
    "arrow": lambda: dd.from_pandas(lists(pd.ArrowDtype(pa.list_(pa.float32()))), npartitions=5),
    "series": lambda: lazy(lists(object))["vector"],
}


@pytest.mark.parametrize("kind", FRAMES)
def test_values_and_index(kind):
    assert_reads(source := open_source(frame := FRAMES[kind]()), VALUES)
    assert (source.ids.name, names_of(source)) == ("key", NAMES)
    assert open_source(FRAMES[kind]()).identity() == source.identity()
    transformer = JLProjection(4, random_state=0)
    for projected in (PROJECTION.apply(frame), transformer.fit_transform(frame)):
        assert isinstance(projected, da.Array)
        assert np.array_equal(projected.compute(), PROJECTION.apply(VALUES))
    assert hasattr(transformer, "feature_names_in_") == (kind == "wide")


def test_a_task_computes_only_its_own_partitions_and_apply_computes_none():
    computed = []
    frame = lazy(WIDE).map_partitions(lambda part: computed.append(len(part)) or part, meta=WIDE[:0])
    with Callback(start=lambda graph: pytest.fail("computed")):
        PROJECTION.apply(frame), JLProjection(4).fit_transform(frame)
    source = open_source(frame)
    computed.clear()
    assert np.array_equal(source.part(8, 16).read(8, 16), VALUES[8:16])
    assert computed == [8]


def test_files_filters_nulls_and_chosen_names(tmp_path):
    table = WIDE.reset_index().astype({"x3": "Int32"})
    table.loc[30, "x3"] = None
    for first in range(0, 40, 4):
        table[first : first + 4].to_parquet(tmp_path / f"{first:02}.parquet", index=False)
    frame, expected = dd.read_parquet(tmp_path), VALUES.astype(float)
    expected[30, 3] = np.nan
    assert open_source(frame).ids is None
    assert_reads(source := open_source(frame[frame.key > "row09"], ids="key"), expected[10:])
    assert names_of(source) == NAMES[10:]
    assert_reads(open_source(frame.shuffle("key").set_index("key")), expected)


def test_rows_that_come_in_another_order_are_refused():
    source = open_source(lazy(WIDE).map_partitions(lambda part: part.sample(frac=1), meta=WIDE[:0]))
    with pytest.raises(InputError, match="other rows each time"):
        source.read(0, 40)


def test_lists_that_dask_turned_into_text_are_refused_with_the_cure():
    with pytest.raises(InputError, match=r"holds its vectors as text.*convert-string"):
        open_source(dd.from_pandas(lists(object).assign(score=1.0), npartitions=2))


def test_frames_in_memory_with_a_column_of_lists():
    for frame in (lists(object), lists(object)["vector"], pa.table(lists(object))):
        assert np.array_equal(PROJECTION.apply(frame), PROJECTION.apply(VALUES))
        assert np.array_equal(JLProjection(4, random_state=0).fit_transform(frame), PROJECTION.apply(VALUES))
