"""The rows that `apply` is given: taken out of their container, and matched with a target's columns."""

import math
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.projection.rules import TargetRules
from daskjl.sources.objects.anndata import is_anndata, schema_of_cells
from daskjl.sources.objects.frames import frame_rows, is_table
from daskjl.sources.objects.xarray import schema_of_array
from daskjl.sources.schema import Schema, column_order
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
    x = unwrapped(x)
    rows = lazy if (lazy := dask_array(x)) is not None else x if is_sparse(x) else dense_rows(x)
    if wanted is None or found is None or np.isnan(found.shape).any():
        return rows, None
    return rows, column_order(found, wanted, "The input", "the target")


def _row_dimension(array: Any, rules: TargetRules, d: int) -> Any:
    """Of an xarray array. None if all of it is one row."""
    if rules.row_dimension in array.dims:
        return rules.row_dimension
    of_a_row = {axis.dimension for axis in rules.schema.axes} if rules.schema else set()
    others = [dimension for dimension in array.dims if dimension not in of_a_row]
    if len(others) <= 1 and len(array.dims) - len(others) == len(of_a_row) > 0:
        return next(iter(others), None)
    is_one_row = array.ndim < 2 or (math.prod(array.shape) == d and array.shape[0] > 1)
    return None if is_one_row else array.dims[0]
