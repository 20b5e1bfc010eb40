"""Whatever NumPy can make an array of, and lists: AnnData objects and sparse matrices are joined, arrays a row each."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.files.opening import open_list
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import matrix_shape
from daskjl.sources.memory import ArraySource
from daskjl.sources.objects.anndata import is_anndata
from daskjl.sources.objects.xarray import scalar_times, schema_of_array
from daskjl.sources.opening import open_object, open_path
from daskjl.sources.origins import origin_of
from daskjl.sources.registry import is_instance
from daskjl.sources.schema import Schema, column_order
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import reordered
from daskjl.storage.location import Location
from daskjl.transforms.inputs import dense_rows, is_sparse

_JOINING_FUNCTIONS = {
    "pandas": "pandas.concat",
    "polars": "polars.concat",
    "pyarrow": "pyarrow.concat_tables",
    "xarray": "xarray.concat",
}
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
        cure = f" {_how_to_join(value)}" if _are_batches(value) else ""
        raise InputError(f"The source cannot be made a NumPy array: {error.__cause__}{cure}") from error
    matrix_shape(name, values.shape)
    return ArraySource(name, values, origins=[origin] if (origin := origin_of(value)) else [])


def open_objects(items: Sequence[Any], options: SourceOptions) -> Source | None:
    if items and all(is_anndata(item) or is_sparse(item) for item in items):
        return _joined(items, options)
    if are_alike_series(items):
        names = items[0].index
        source = open_array([item if item.index.equals(names) else item.loc[names] for item in items], options)
        return source and source.described(schema=Schema.named(names))
    source = _open_labelled(items, options) if are_xarrays(items) else open_array(items, options)
    if source is None or source.ids is not None or not _are_batches(items):
        return source
    return source.described(
        caution=f"The source is a list of {len(items):,} matrices, and each is taken as one row of {source.columns:,} "
        f"columns. {_how_to_join(items)} If not, pass numpy.stack of it."
    )


def are_xarrays(items: Sequence[Any]) -> bool:
    return bool(items) and all(is_instance(item, "xarray", "DataArray") for item in items)


def are_alike_series(items: Sequence[Any]) -> bool:
    """Whether they are pandas' series with the same labels, in any order. Windows of a time series have others."""
    if not items or not all(is_instance(item, "pandas", "Series") for item in items):
        return False
    names = items[0].index
    others = (item.index for item in items if not item.index.equals(names))
    return names.is_unique and all(len(other) == len(names) and names.isin(other).all() for other in others)


def _are_batches(items: Any) -> bool:
    """Whether it is a list whose items look as if each held several rows."""
    if not isinstance(items, list | tuple) or not items:
        return False
    return all(len(getattr(item, "shape", ())) == 2 or "time" in getattr(item, "dims", ()) for item in items)


def _how_to_join(items: Sequence[Any]) -> str:
    library = type(items[0]).__module__.partition(".")[0]
    function = _JOINING_FUNCTIONS.get(library, "numpy.concatenate")
    return f"If they are batches of rows, pass {function} of the list."


def open_zarr_object(value: Any, options: SourceOptions) -> Source:
    """Opens it by its path if it has one, so that it is read without zarr."""
    if origin := origin_of(value):
        return open_path(origin, options)
    from daskjl.sources.zarr.fallback import only_array, through_zarr
    from daskjl.sources.zarr.names import described, in_store

    array = value if hasattr(value, "shape") else only_array(value)
    return described(partial(through_zarr, array), array, array.path, in_store(array), options)


def _open_labelled(arrays: Sequence[Any], options: SourceOptions) -> Source | None:
    """xarray's arrays, each in the order of the first one's coordinates, and named by its time if all have one."""
    schema, rows = schema_of_array(arrays[0]), []
    for number, array in enumerate(arrays):
        order = column_order(schema_of_array(array), schema, f"Item {number} of the list", "item 0", _CURE)
        rows.append(array if order is None else dense_rows(array).ravel()[order].reshape(schema.shape))
    times = [time.read(0, 1) for array in arrays if (time := scalar_times(array).get("time"))]
    ids = HeldIds("time", np.concatenate(times)) if len(times) == len(arrays) else None
    source = open_array(rows, options)
    return source and source.described(schema=schema, ids=ids)


def _joined(items: Sequence[Any], options: SourceOptions) -> Source | None:
    """Backed objects are joined as their files. The others' rows are copied into one matrix."""
    import scipy.sparse

    parts = [open_object(item, options) for item in items]
    if all(part.location for part in parts):
        return open_list([Location.parse(part.name) for part in parts], options)
    first, schema, blocks = parts[0], parts[0].description.schema, list[Any]()
    for number, part in enumerate(parts):
        name, own, order = f"Item {number} of the list", part.description.schema, None
        if own is not None and schema is not None:
            order = column_order(own, schema, name, "item 0", _CURE)
        if part.columns != first.columns:
            raise InputError(f"{name} has {part.columns:,} columns, but item 0 has {first.columns:,}. {_CURE}")
        blocks.append((part if order is None else reordered(part, order)).read(0, part.rows))
    is_dense = not any(map(is_sparse, blocks))
    matrix = np.vstack(blocks) if is_dense else scipy.sparse.vstack(list(map(scipy.sparse.csr_array, blocks)), "csr")
    names = [part.ids.read(0, part.rows) for part in parts if part.ids]
    ids = HeldIds(first.ids.name, np.concatenate(names)) if first.ids and len(names) == len(parts) else None
    return open_object(matrix, SourceOptions()).described(ids=ids, schema=schema, beside=first.description.beside)
