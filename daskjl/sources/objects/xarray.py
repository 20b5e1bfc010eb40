"""An xarray Dataset, DataArray or Variable."""

from typing import Any

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape
from daskjl.sources.opening import open_object
from daskjl.sources.source import Source, SourceOptions


def open_xarray(value: Any, options: SourceOptions) -> Source:
    array = _only_matrix(value) if hasattr(type(value), "data_vars") else value
    matrix_shape("the xarray array", array.shape)
    source = open_object(_lazy_data(array), SourceOptions())
    source.row_dimension = str(array.dims[0])
    return source


def _only_matrix(dataset: Any) -> Any:
    names = [name for name, variable in dataset.data_vars.items() if variable.ndim >= 2]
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
