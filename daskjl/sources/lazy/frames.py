"""A Dask DataFrame, as a lazy array with a block for each partition."""

import hashlib
from functools import partial
from typing import Any

import dask
import dask.array
import numpy as np
import pandas as pd
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.lazy.dask_array import DaskSource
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
    frame = frame.to_frame() if frame.ndim == 1 else frame
    sample = _open_sample(frame, options)
    chosen = [name for name in frame.columns if str(name) == options.ids]
    with dask.config.set(_PLAIN_GRAPHS), foreign_faults("Computing", _NAME):
        names = dask.compute(*(frame[chosen[0]] if chosen else frame.index).to_delayed())  # type: ignore[attr-defined,no-untyped-call]
    source = DaskSource(_as_array(frame, sample, options, names), _NAME)
    source.schema, source.column, source.row_shape = sample.schema, sample.column, sample.row_shape
    source.notes = sample.notes
    joined = pd.concat(names) if chosen else names[0].append(list(names[1:]))
    # Partitions that were read from files each count their rows from 0.
    is_numbering = _counts(joined) or all(map(_counts, names))
    if chosen or joined.name is not None or not is_numbering:
        source.ids = held_ids(options.ids or str(joined.name or "index"), joined)
    return source


def lazy_rows(frame: Any, options: SourceOptions) -> tuple[Any, Schema | None]:
    """A Dask array whose rows are not counted, and what its columns are."""
    frame = frame.to_frame() if frame.ndim == 1 else frame
    sample = _open_sample(frame, options)
    return _as_array(frame, sample, options, None), sample.schema


def _open_sample(frame: Any, options: SourceOptions) -> Source:
    """Nothing is computed if the columns' types tell all. Only values show whether objects are lists, and how long."""
    sample = frame._meta_nonempty  # it has a null wherever a type allows one, and so gives a type that holds NaN
    if any(dtype.kind not in "biufmM" and dtype != "category" for dtype in frame.dtypes):
        with foreign_faults("Computing", _NAME):
            heads = (partition.head(_SAMPLE_ROWS) for partition in frame.partitions)
            head = next((head for head in heads if len(head)), frame._meta)
        sample = head.astype({name: "float64" for name, dtype in frame.dtypes.items() if _is_nullable(name, dtype, options)})
    try:
        return open_frame(sample, options)
    except InputError as error:
        if "as text" in str(error):
            cure = 'Dask turns lists into text, unless dask.config.set({"dataframe.convert-string": False}) is in force.'
            error.args = (f"{error} {cure}",)
        raise


def _is_nullable(name: object, dtype: Any, options: SourceOptions) -> bool:
    return not isinstance(dtype, np.dtype) and dtype.kind in "biu" and str(name) != options.ids


def _as_array(frame: Any, sample: Source, options: SourceOptions, names: Any) -> Any:
    """`names` are those of each partition's rows, if they have been computed."""
    names_of_columns = [sample.column] if sample.schema is None or sample.schema.names is None else sample.schema.names
    used = {*names_of_columns, options.ids}
    with dask.config.set(_PLAIN_GRAPHS), foreign_faults("Computing", _NAME):
        frame = frame[[name for name in frame.columns if str(name) in used]]
        name, optimized = f"rows-{tokenize(frame, options.given())}", frame.optimize()
        if names is not None and optimized.npartitions != len(names):
            raise InputError(f"{_NAME.capitalize()} changes its partitions when it is optimized. Persist it first.")
        tasks = dict(optimized.__dask_graph__())
    options, shape = SourceOptions(sample.column, options.ids), (sample.columns, sample.dtype)
    for number, key in enumerate(optimized.__dask_keys__()):
        digest = None if names is None else _digest(names[number])
        tasks[name, number, 0] = (partial(_block, options, *shape, digest), key)
    heights = (np.nan,) * optimized.npartitions if names is None else tuple(map(len, names))
    graph, meta = HighLevelGraph.from_collections(name, tasks), np.empty((0, 0), sample.dtype)
    return dask.array.Array(graph, name, (heights, (sample.columns,)), meta=meta)


def _block(options: SourceOptions, columns: int, dtype: np.dtype[Any], digest: str | None, partition: Any) -> Dense:
    chosen = [name for name in partition.columns if str(name) == options.ids]
    if digest is not None and digest != _digest(partition[chosen[0]] if chosen else partition.index):
        raise InputError(f"{_NAME.capitalize()} gives other rows each time that it is computed. Persist it first.")
    if not len(partition):
        return np.empty((0, columns), dtype)
    values = np.asarray(open_frame(partition, options).read(0, len(partition)))
    return values.astype(np.result_type(values, dtype), copy=False)


def _digest(names: Any) -> str:
    return hashlib.sha256(pd.util.hash_pandas_object(names, index=False).to_numpy().tobytes()).hexdigest()


def _counts(index: Any) -> bool:
    return np.array_equal(index, np.arange(len(index)))
