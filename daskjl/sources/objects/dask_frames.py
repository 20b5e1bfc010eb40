"""A Dask DataFrame, as a lazy array with a block for each partition."""

import hashlib
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd  # type: ignore[import-untyped]
from dask.base import compute, tokenize
from dask.delayed import delayed
from dask.highlevelgraph import HighLevelGraph

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.objects.dask_array import DaskSource
from daskjl.sources.objects.frames import held_ids, open_frame
from daskjl.sources.schema import Schema
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Source, SourceOptions

_NAME = "the Dask DataFrame"
_SAMPLE_ROWS = 100

# Tasks run the graph of their own partitions, which a shuffle between workers would not allow. And the names must come
# in the same partitions as the values, though tuning would join those from which few columns are read.
_PLAIN_GRAPHS = {"dataframe.shuffle.method": "tasks", "optimization.tune.active": False}


def open_dask_frame(frame: Any, options: SourceOptions) -> Source:
    """Computes the rows' names, which also counts the rows. The values stay lazy."""
    array, sample, names = _as_array(frame, options, with_names=True)
    index = names[0].append(names[1:])
    # Partitions that were read from files each count their rows from 0.
    is_numbering = index.name is None and (_counts(index) or all(map(_counts, names)))
    ids = None if is_numbering else held_ids(str(index.name or "index"), index)
    return DaskSource(array, _NAME).described(**vars(sample.description) | {"ids": ids})


def lazy_rows(frame: Any, options: SourceOptions) -> tuple[Any, Schema | None]:
    """A Dask array whose rows are not counted, and what its columns are."""
    array, sample, _ = _as_array(frame, options, with_names=False)
    return array, sample.description.schema


def _as_array(frame: Any, options: SourceOptions, with_names: bool) -> tuple[Any, Source, list[Any]]:
    """The array; a few of its rows as a source; and if they are asked for, the names of each partition's rows."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    with dask.config.set(_PLAIN_GRAPHS), foreign_faults("Computing", _NAME):
        sample = _open_sample(frame, options)
        options = SourceOptions(sample.description.column, options.ids)
        numeric = None if sample.description.schema is None else sample.description.schema.names
        used = {options.ids, sample.description.column, *([] if numeric is None else numeric)}
        frame = frame[[name for name in frame.columns if str(name) in used]]
        key, optimized = f"rows-{tokenize(frame, options.given())}", frame.optimize()
        tasks, names = dict(optimized.__dask_graph__()), []
        if with_names:
            partitions = frame[[name for name in frame.columns if str(name) == options.ids]].to_delayed()
            if len(partitions) != optimized.npartitions:  # an older Dask always tunes
                partitions = optimized.to_delayed(optimize_graph=False)
            names = compute([delayed(_names)(partition, options.ids) for partition in partitions])[0]
    for number, partition in enumerate(optimized.__dask_keys__()):
        digest = _digest(names[number]) if names else None
        tasks[key, number, 0] = (partial(_block, options, sample.columns, sample.dtype, digest), partition)
    heights = tuple(map(len, names)) or (np.nan,) * optimized.npartitions
    graph, meta = HighLevelGraph.from_collections(key, tasks), np.empty((0, 0), sample.dtype)
    return dask.array.Array(graph, key, (heights, (sample.columns,)), meta=meta), sample, names


def _open_sample(frame: Any, options: SourceOptions) -> Source:
    """Nothing is computed if the columns' types tell all. Only values show whether objects are lists, and how long."""
    sample = frame._meta_nonempty
    if any(dtype.kind not in "biufmM" and dtype != "category" for dtype in frame.dtypes):
        heads = (partition.head(_SAMPLE_ROWS) for partition in frame.partitions)
        sample = next((head for head in heads if len(head)), frame._meta)
    nullable = [name for name, dtype in frame.dtypes.items() if not isinstance(dtype, np.dtype) and dtype.kind in "biu"]
    try:
        return open_frame(sample.astype({name: float for name in nullable if str(name) != options.ids}), options)
    except InputError as error:
        if "as text" in str(error):
            error.args = (f'{error} Dask turns lists into text unless its setting "dataframe.convert-string" is off.',)
        raise


def _block(options: SourceOptions, columns: int, dtype: np.dtype[Any], digest: str | None, partition: Any) -> Dense:
    if digest is not None and digest != _digest(_names(partition, options.ids)):
        raise InputError("The Dask DataFrame gives other rows each time that it is computed. Persist it first.")
    if not len(partition):
        return np.empty((0, columns), dtype)
    values = np.asarray(open_frame(partition, options).read(0, len(partition)))
    return values.astype(np.result_type(values, dtype), copy=False)


def _names(partition: Any, ids: str | None) -> Any:
    """As a pandas index: that column, or else the partition's own index."""
    return next((pd.Index(partition[name]) for name in partition.columns if str(name) == ids), partition.index)


def _digest(names: Any) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(names).to_numpy().tobytes()).hexdigest()


def _counts(index: Any) -> bool:
    return np.array_equal(index, np.arange(len(index)))
