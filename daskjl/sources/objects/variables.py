"""A variable of an open HDF5 or netCDF file. It is read in this process, and gives what slicing it gives."""

import math
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import plain_attributes
from daskjl.sources.cf_times import decode_times
from daskjl.sources.chunks.layout import divide_up
from daskjl.sources.hdf5.datasets import attributes_of, checked_chunks
from daskjl.sources.ids import HeldIds
from daskjl.sources.limits import (
    check_chunk_count,
    check_dense_columns,
    check_name_length,
    matrix_shape,
    real_type,
    row_axis,
    rows_first,
)
from daskjl.sources.memory import ArraySource, Sliced, foreign_faults
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.transforms.inputs import dense_rows


def open_variable(variable: Any, options: SourceOptions) -> Source:
    name = f"the {type(variable).__module__.partition('.')[0]} {type(variable).__name__.lower()}"
    with foreign_faults("Reading", name):
        dimensions, masks = getattr(variable, "dimensions", ()), hasattr(variable, "chunking")
        axis = row_axis(name, dimensions, options)
        matrix_shape(name, rows_first(variable.shape, axis))
        check_dense_columns(name, math.prod(rows_first(variable.shape, axis)[1:]))
        if hasattr(variable, "id"):  # h5py's
            checked_chunks(name, variable)
        chunks = variable.chunking() if masks else variable.chunks
        if isinstance(chunks, list | tuple):
            check_chunk_count(name, math.prod(map(divide_up, variable.shape, chunks)))
        chunks = chunks if isinstance(chunks, list | tuple) else [1] * variable.ndim
        # netCDF4 unpacks as it reads, so only a value tells the type.
        dtype = real_type(name, variable[(slice(1),) * variable.ndim].dtype).newbyteorder("=")
        reading = partial(Sliced, name, variable, stored_chunks=chunks, axis=axis, thread_safe=not masks)
        if masks and dtype.kind != "f":
            masked = ArraySource(name, reading(np.dtype(bool), decode=np.ma.getmaskarray))
            if any(np.any(tile.values) for tile in masked.tiles(0, masked.rows)):  # type: ignore[arg-type]
                dtype = np.result_type(dtype, np.float32)
        source = ArraySource(name, reading(dtype, decode=partial(_with_gaps, dtype)))
        attributes = plain_attributes(vars(variable) if masks else attributes_of(variable))
        axes = [
            Axis(length, dimension, _coordinate(variable.group(), dimension, None) if masks else None)
            for length, dimension in zip(variable.shape, dimensions or [None] * variable.ndim, strict=True)
        ]
        units, along = units_of(attributes), dimensions[axis] if dimensions else None
        return source.described(
            row_dimension=along,
            ids=_coordinate(variable.group(), along, options.ids) if masks and along else None,
            schema=Schema(rows_first(axes, axis)[1:], units) if units or dimensions else None,
            beside=partial(_beside, variable.group()) if masks else None,
            attributes=attributes,
        )


def _beside(group: Any, name: str) -> Labelled | None:
    if (found := group.variables.get(name)) is None:
        return None
    axes = (
        Axis(length, along, _coordinate(group, along, None))
        for along, length in zip(found.dimensions, found.shape, strict=True)
    )
    return Labelled(found[...], Schema(tuple(axes)))


def _with_gaps(dtype: np.dtype[Any], stored: Any) -> Dense:
    if dtype.kind != "f" and np.ma.is_masked(stored):
        raise InputError("The netCDF variable has gained masked values since it was opened. Run it again.")
    values = dense_rows(stored)
    return values.astype(dtype) if dtype.kind == "f" and values.dtype.itemsize < 8 else values


def _coordinate(group: Any, dimension: str, chosen: str | None) -> HeldIds | None:
    name = chosen or dimension
    while name not in group.variables and group.parent is not None:
        group = group.parent
    if (found := group.variables.get(name)) is not None and found.dimensions[:1] == (dimension,):
        if found.dtype == "S1":
            check_name_length(name, math.prod(found.shape[1:]))
        values = np.ma.getdata(found[:])
        if values.ndim == 2 and values.dtype == "S1":
            values = values.view(f"S{values.shape[1]}")[:, 0]
        if values.ndim == 1:
            return HeldIds(name, decode_times(values, vars(found)))
    if chosen is not None:
        raise InputError(f"{option('ids', chosen)} is no variable with one value for each {dimension}. Check the name.")
    return None
