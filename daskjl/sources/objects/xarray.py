"""An xarray Dataset, DataArray or Variable."""

from functools import partial
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.cf_encoding import auxiliary_names, decode_times
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import flattening_notes, matrix_shape, row_axis, rows_first
from daskjl.sources.opening import open_object
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import with_scalar_time
from daskjl.spelling import option

_NAME = "the xarray array"
_DURATIONS: dict[str, Any] = {"days": "D", "hours": "h", "minutes": "m", "seconds": "s"}


def open_xarray(value: Any, options: SourceOptions) -> Source:
    array = _only_matrix(value) if hasattr(type(value), "data_vars") else value
    return with_scalar_time(partial(_open_array, array, value), scalar_times(array), options)


def scalar_times(array: Any) -> dict[str, HeldIds]:
    scalars = {str(name): found for name, found in getattr(array, "coords", {}).items() if not found.dims}
    return {name: HeldIds(name, _labels(found)) for name, found in scalars.items() if _holds_times(found)}


def schema_of_array(array: Any, row_dimension: Any = None) -> Schema:
    """The schema of all dimensions but that of the rows."""
    axes = (axis for dimension in array.dims if dimension != row_dimension for axis in _axes_of(array, dimension))
    return Schema(tuple(axes), units_of(array.attrs))


def _axes_of(array: Any, dimension: Any) -> list[Axis]:
    """A whole grid that `stack` has made one dimension counts as the axes that it had, also after `reset_index`."""
    along = {name: found for name, found in getattr(array, "coords", {}).items() if found.dims == (dimension,)}
    own = along.pop(dimension, None)
    if len(along) > 1 and (own is None or hasattr(array.indexes.get(dimension), "levels")) and (grid := _grid(along)):
        return grid
    return [Axis(array.sizes[dimension], str(dimension), None if own is None else _axis_labels(own))]


def _grid(coordinates: dict[Any, Any]) -> list[Axis] | None:
    """The axes of which these coordinates list every point, in C order. None if there are no such axes."""
    import pandas as pd  # type: ignore[import-untyped]

    numbered = {name: pd.factorize(found.values) for name, found in coordinates.items()}
    axes, step = list[Axis](), 1
    positions = np.arange(len(next(iter(coordinates.values()))))
    # The last axis is the one whose value changes most often. A coordinate that fits no axis only describes others.
    for name in sorted(numbered, key=lambda name: -np.count_nonzero(np.diff(numbered[name][0]))):
        numbers, labels = numbered[name]
        if 1 < len(labels) < len(positions) and np.array_equal(numbers, positions // step % len(labels)):
            axes.insert(0, Axis(len(labels), str(name), HeldIds(str(name), labels)))
            step *= len(labels)
    return axes if step == len(positions) else None


def labelled_array(array: Any) -> Labelled:
    return Labelled(array.values, schema_of_array(array))


def _open_array(array: Any, value: Any, options: SourceOptions) -> Source:
    """`value` is the array, or the dataset that holds it."""
    axis = row_axis(_NAME, array.dims, options)
    shape = rows_first(array.shape, axis)
    matrix_shape(_NAME, shape)
    with foreign_faults("Reading", _NAME):
        data = _lazy_data(array)
        if not hasattr(data, "dask"):
            source = open_object(np.moveaxis(data, axis, 0) if axis else data, SourceOptions())
        else:
            from daskjl.sources.objects.dask_array import DaskSource

            source = DaskSource(data, axis=axis)
        along = array.dims[axis]
        return source.described(
            row_dimension=str(along),
            ids=_coordinate(value, along, options.ids),
            schema=schema_of_array(array, along),
            beside=partial(_beside, value),
            attributes=dict(array.attrs),
            notes=flattening_notes(source.name, shape, str(along)),
        )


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
    """The wrapped array. One that was opened without Dask is chunked first, since `data` would load it."""
    if array.chunks is None and not getattr(getattr(array, "variable", array), "_in_memory", True):
        preferred = array.encoding.get("preferred_chunks", {})
        array = array.chunk({dimension: preferred.get(dimension, "auto") for dimension in array.dims})
    return array.data


def _coordinate(value: Any, dimension: Any, chosen: str | None) -> HeldIds | None:
    variables = getattr(value, "variables", None) or getattr(value, "coords", {})
    fitting = {str(name): found for name, found in variables.items() if found.dims == (dimension,)}
    if (name := chosen or str(dimension)) in fitting:
        return HeldIds(name, _labels(fitting[name]))
    if chosen is not None:
        cure = f"Choose among {', '.join(fitting)}" if fitting else "It has none: leave that out"
        raise InputError(f"{option('ids', chosen)} is no coordinate of {_NAME} along {dimension}. {cure}.")
    return None


def _beside(value: Any, name: str) -> Labelled | None:
    is_there = name in (getattr(value, "variables", None) or getattr(value, "coords", {}))
    return labelled_array(value[name]) if is_there else None


def _holds_times(coordinate: Any) -> bool:
    is_model_time = coordinate.dtype == object and hasattr(coordinate.values.flat[0], "calendar")
    return bool(coordinate.dtype.kind == "M" or is_model_time)


def _labels(coordinate: Any) -> Any:
    values = np.atleast_1d(coordinate.values)
    is_model_time = values.dtype == object and _holds_times(coordinate)
    return np.array([date.isoformat() for date in values], object) if is_model_time else values


def _axis_labels(coordinate: Any) -> HeldIds | None:
    """As they are read from a file: times are decoded, and durations are counts of their stored unit."""
    if coordinate.ndim != 1 or not coordinate.size:
        return None
    if coordinate.dtype.kind != "m":
        return HeldIds(str(coordinate.name), decode_times(_labels(coordinate), coordinate.attrs))
    unit = _DURATIONS.get(coordinate.encoding.get("units"))
    return None if unit is None else HeldIds(str(coordinate.name), coordinate.values / np.timedelta64(1, unit))
