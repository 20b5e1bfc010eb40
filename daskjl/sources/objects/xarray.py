"""An xarray Dataset, DataArray or Variable."""

from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import flattening_notes, matrix_shape, row_axis, rows_first
from daskjl.sources.netcdf.conventions import auxiliary_names
from daskjl.sources.opening import open_object
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option

_NAME = "the xarray array"


def open_xarray(value: Any, options: SourceOptions) -> Source:
    array = _only_matrix(value) if hasattr(type(value), "data_vars") else value
    axis = row_axis(_NAME, array.dims, options)
    shape = rows_first(array.shape, axis)
    matrix_shape(_NAME, shape)
    with foreign_faults("Reading", _NAME):
        data = _lazy_data(array)
        if not hasattr(data, "dask"):
            source = open_object(np.moveaxis(data, axis, 0) if axis else data, SourceOptions())
        else:
            from daskjl.sources.lazy.dask_array import DaskSource

            source = DaskSource(data, axis=axis)
        source.row_dimension = str(array.dims[axis])
        source.ids = _coordinate(value, array.dims[axis], options.ids)
    source.notes = flattening_notes(source.name, shape, source.row_dimension)
    return source


def _only_matrix(dataset: Any) -> Any:
    variables = {str(name): {**found.encoding, **found.attrs} for name, found in dataset.variables.items()}
    matrices = [name for name, found in dataset.data_vars.items() if found.ndim >= 2]
    names = [name for name in matrices if str(name) not in auxiliary_names(variables)] or matrices
    if len(names) != 1:
        raise InputError(
            f"The xarray dataset has {len(names)} variables with two or more dimensions, among "
            f"{', '.join(map(str, dataset.data_vars))}. Pass one, as in dataset[name]."
        )
    return dataset[names[0]]


def _lazy_data(array: Any) -> Any:
    """`data` alone would load a variable that was opened without Dask."""
    if array.chunks is None and not getattr(getattr(array, "variable", array), "_in_memory", True):
        preferred = array.encoding.get("preferred_chunks", {})
        array = array.chunk({dimension: preferred.get(dimension, "auto") for dimension in array.dims})
    return array.data


def _coordinate(value: Any, dimension: Any, chosen: str | None) -> HeldIds | None:
    variables = getattr(value, "variables", None) or getattr(value, "coords", {})
    fitting = {str(name): found for name, found in variables.items() if found.dims == (dimension,)}
    if (name := chosen or str(dimension)) in fitting:
        values = fitting[name].values
        is_model_time = values.dtype == object and hasattr(values[0], "calendar")
        return HeldIds(name, np.array([date.isoformat() for date in values], object) if is_model_time else values)
    if chosen is not None:
        cure = f"Choose among {', '.join(fitting)}" if fitting else "It has none: leave that out"
        raise InputError(f"{option('ids', chosen)} is no coordinate of {_NAME} along {dimension}. {cure}.")
    return None
