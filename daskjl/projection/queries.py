"""The rows that `apply` is given: taken out of their container, and matched with a target's columns."""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.projection.rules import TargetRules
from daskjl.sources.objects.anndata import is_anndata, schema_of_cells
from daskjl.sources.objects.arrays import are_alike_series, are_xarrays
from daskjl.sources.objects.frames import has_lists, open_frame
from daskjl.sources.objects.xarray import schema_of_array
from daskjl.sources.opening import open_source
from daskjl.sources.registry import is_instance
from daskjl.sources.schema import Schema, column_order
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.strips import with_gaps_as_nan
from daskjl.transforms.inputs import dask_array, dense_rows, is_sparse, unwrapped


def rows_of(x: Any, rules: TargetRules, d: int) -> tuple[Any, Dense | None]:
    """`x` as a NumPy, SciPy or Dask array; and where the target's columns are in its rows, unless they are in order."""
    wanted, found = rules.schema, None
    if is_anndata(x):
        found = wanted and schema_of_cells(x)
    elif is_table(x):
        x, found = frame_rows(x, rules.column, rules.ids, wanted)
    elif hasattr(x, "iloc"):
        found = wanted and Schema.named(x.index)
    elif hasattr(x, "dims") and hasattr(x, "transpose"):
        row_dimension = _row_dimension(x, rules, d)
        x = x if row_dimension is None else x.transpose(row_dimension, ...)
        found = wanted and schema_of_array(x, row_dimension)
    elif _is_labelled_source(x, wanted):
        along = rules.row_dimension if rules.row_dimension in getattr(x, "dimensions", ()) else None
        source = open_source(x, row_dimension=along)
        x, found = all_rows(source), source.description.schema
    x = unwrapped(x)
    rows = lazy if (lazy := dask_array(x)) is not None else x if is_sparse(x) else dense_rows(x)
    if wanted is None or found is None or np.isnan(found.shape).any():
        return rows, None
    return rows, column_order(found, wanted, "The input", "the target")


def _is_labelled_source(x: Any, wanted: Schema | None) -> bool:
    """Whether it is a list of labelled rows, or a stored variable with rows of the wanted kind."""
    if isinstance(x, list | tuple):
        is_labelled = wanted is not None and (are_xarrays(x) or are_alike_series(x))
        return is_labelled or is_list_of_anndata(x)
    kinds = ("netCDF4", "Variable"), ("h5netcdf", "Variable"), ("h5py", "Dataset"), ("zarr", "Array")
    is_stored = any(is_instance(x, *kind) for kind in kinds)
    return is_stored and wanted is not None and x.ndim == len(wanted.axes) + 1 and 0 not in x.shape


def all_rows(source: Source) -> Any:
    """As `apply` takes them: in their own shape, and with NaN for what is missing."""
    rows = with_gaps_as_nan(source.read(0, source.rows), source.missing_integer)
    return rows if source.sparse else rows.reshape(-1, *source.description.row_shape or [source.columns])


def _row_dimension(array: Any, rules: TargetRules, d: int) -> Any:
    """The dimension of an xarray array that gives the rows. None if all of the array is one row."""
    if rules.row_dimension in array.dims:
        return rules.row_dimension
    of_a_row = {axis.dimension for axis in rules.schema.axes} if rules.schema else set()
    others = [dimension for dimension in array.dims if dimension not in of_a_row]
    if len(others) <= 1 and len(array.dims) - len(others) == len(of_a_row) > 0:
        return next(iter(others), None)
    is_one_row = array.ndim < 2 or (math.prod(array.shape) == d and array.shape[0] > 1)
    return None if is_one_row else array.dims[0]


def is_table(value: Any) -> bool:
    """Whether it is a data frame, or a series of lists."""
    if is_instance(value, "pandas", "Series"):
        return has_lists(value)
    is_frame = is_instance(value, "pandas", "DataFrame") or is_instance(value, "polars", "DataFrame")
    return is_frame or is_instance(value, "pyarrow", "Table", "RecordBatch") or is_lazy_table(value)


def is_list_of_anndata(value: Any) -> bool:
    return isinstance(value, list | tuple) and bool(value) and all(map(is_anndata, value))


def is_lazy_table(value: Any) -> bool:
    return is_instance(value, "dask.dataframe", "DataFrame", "Series")


def frame_rows(
    frame: Any, column: str | None = None, ids: str | None = None, wanted: Schema | None = None
) -> tuple[Any, Schema | None]:
    """The matrix of a query, and its columns. The other arguments are a target's, and apply where the frame allows."""
    if not is_lazy_table(frame) and not len(frame):
        return frame, None
    frame = frame.to_frame() if hasattr(type(frame), "to_frame") else frame
    names = {str(name): name for name in getattr(frame, "column_names", None) or frame.columns}
    chosen = [] if wanted is None or wanted.names is None else list(map(str, wanted.names))
    if chosen and names.keys() > set(chosen):  # others, such as flags and labels, were not projected
        own = [names[name] for name in chosen]
        frame, ids = frame[own] if hasattr(frame, "iloc") else frame.select(own), None
    options = SourceOptions(column if column in names else None, ids if ids in names else None)
    if is_lazy_table(frame):
        from daskjl.sources.objects.dask_frames import lazy_rows

        return lazy_rows(frame, options)
    source = open_frame(frame, options)
    return all_rows(source), source.description.schema
