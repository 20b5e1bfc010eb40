"""Whatever NumPy can make an array of, and lists: AnnData objects and sparse matrices are joined, arrays a row each."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse

from daskjl.errors import InputError
from daskjl.sources.files.opening import open_list
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import matrix_shape
from daskjl.sources.memory import ArraySource
from daskjl.sources.objects.anndata import is_anndata
from daskjl.sources.objects.xarray import scalar_times, schema_of_array
from daskjl.sources.opening import open_object
from daskjl.sources.origins import origin_of
from daskjl.sources.schema import column_order
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import matched
from daskjl.storage.location import Location
from daskjl.transforms.inputs import dense_rows, is_sparse

_CURE = "The items of a list must be alike: mend that one, or leave it out."


def open_array(value: Any, options: SourceOptions) -> Source | None:
    name = "the array in memory"
    if not (hasattr(value, "__array__") or isinstance(value, list | tuple)):
        return None
    if np.ma.is_masked(value) and value.dtype.kind == "V" and not value.dtype.names:  # bfloat16
        value = value.astype(np.float32)
    try:
        values = dense_rows(value)
    except InputError as error:
        raise InputError(f"The source cannot be made a NumPy array: {error.__cause__}") from error
    matrix_shape(name, values.shape)
    return ArraySource(name, values, origins=[origin] if (origin := origin_of(value)) else [])


def open_objects(items: Sequence[Any], options: SourceOptions) -> Source | None:
    if items and all(is_anndata(item) or is_sparse(item) for item in items):
        return _joined(items, options)
    are_labelled = bool(items) and all(hasattr(item, "coords") and hasattr(item, "dims") for item in items)
    source = _open_labelled(items, options) if are_labelled else open_array(items, options)
    if source is not None and source.ids is None and all(getattr(item, "ndim", 0) == 2 for item in items):
        source.caution = (
            f"The source is a list of {len(items):,} matrices, and each is taken as one row of {source.columns:,} "
            "columns. If they are batches of rows, pass numpy.concatenate of the list; if not, numpy.stack."
        )
    return source


def _open_labelled(arrays: Sequence[Any], options: SourceOptions) -> Source | None:
    """xarray's arrays, each in the order of the first one's coordinates, and named by its time if all have one."""
    schema, rows = schema_of_array(arrays[0]), []
    for number, array in enumerate(arrays):
        order = column_order(schema_of_array(array), schema, f"Item {number} of the list", "item 0", _CURE)
        rows.append(array if order is None else dense_rows(array).ravel()[order].reshape(schema.shape))
    if (source := open_array(rows, options)) is not None:
        source.schema, times = schema, [scalar_times(array).get("time") for array in arrays]
        if all(times):
            source.ids = HeldIds("time", np.concatenate([time.read(0, 1) for time in times if time]))
    return source


def _joined(items: Sequence[Any], options: SourceOptions) -> Source | None:
    """Backed objects are joined as their files. The others' rows are copied into one matrix."""
    parts = [open_object(item, options) for item in items]
    if all(part.location for part in parts):
        return open_list([Location.parse(part.name) for part in parts], options)
    first, blocks = parts[0], list[Any]()
    for number, part in enumerate(parts):
        part.name = f"Item {number} of the list"
        part = matched(part, first.schema, "item 0", _CURE)
        if part.columns != first.columns:
            raise InputError(f"{part.name} has {part.columns:,} columns, but item 0 has {first.columns:,}. {_CURE}")
        blocks.append(part.read(0, part.rows))
    is_dense = not any(map(is_sparse, blocks))
    matrix = np.vstack(blocks) if is_dense else scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), "csr")
    source = open_object(matrix, SourceOptions())
    source.schema, source.beside = first.schema, first.beside
    if first.ids and all(part.ids for part in parts):
        names = [part.ids.read(0, part.rows) for part in parts if part.ids]
        source.ids = HeldIds(first.ids.name, np.concatenate(names))
    return source
