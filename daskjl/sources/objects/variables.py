"""A variable of an open HDF5 or netCDF file. It is read in this process, and gives what slicing it gives."""

import math
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import decode_times, plain_attributes
from daskjl.sources.chunks.layout import divide_up
from daskjl.sources.hdf5.datasets import attributes_of, checked_chunks
from daskjl.sources.hdf5.file import BROKEN_REFERENCE, is_bare_dimension
from daskjl.sources.ids import HeldIds, plain_names
from daskjl.sources.limits import (
    CHUNKS,
    MOST_UNWRITTEN_COLUMNS,
    NAME_BYTES,
    Limit,
    matrix_shape,
    real_type,
    row_axis,
    rows_first,
)
from daskjl.sources.memory import ArraySource
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.sliced import Sliced, foreign_faults
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.transforms.inputs import dense_rows

# The netCDF libraries do not tell how much of a variable was written.
_COLUMNS = Limit(MOST_UNWRITTEN_COLUMNS, "{name} has {count} columns, past the limit of {most}. Give its file's path.")


def open_variable(variable: Any, options: SourceOptions) -> Source:
    name = f"the {type(variable).__module__.partition('.')[0]} {type(variable).__name__.lower()}"
    with foreign_faults("Reading", name):
        dimensions, masks = getattr(variable, "dimensions", ()), hasattr(variable, "chunking")
        axis = row_axis(name, dimensions, options)
        _COLUMNS.check(name, matrix_shape(name, rows_first(variable.shape, axis))[1])
        if hasattr(variable, "id"):  # h5py's
            checked_chunks(name, variable)
        chunks = variable.chunking() if masks else variable.chunks
        if isinstance(chunks, list | tuple):
            CHUNKS.check(name, math.prod(map(divide_up, variable.shape, chunks)))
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
        axes = _axes(variable) if masks else [_scale(variable, at) for at in range(variable.ndim)]
        units, along = units_of(attributes), dimensions[axis] if dimensions else None
        return source.described(
            row_dimension=along,
            ids=_coordinate(variable.group(), along, options.ids) if masks and along else None,
            schema=Schema(rows_first(axes, axis)[1:], units) if units or any(axis.dimension for axis in axes) else None,
            beside=partial(_beside, variable.group()) if masks else None,
            attributes=attributes,
        )


def _axes(variable: Any) -> list[Axis]:
    """The axes of a netCDF4 variable, with their coordinates."""
    lengths = zip(variable.dimensions, variable.shape, strict=True)
    return [Axis(length, along, _coordinate(variable.group(), along, None)) for along, length in lengths]


def _scale(variable: Any, axis: int) -> Axis:
    """Of h5py's dataset, or of the one behind h5netcdf's variable. netCDF keeps a coordinate as a dimension scale."""
    length, scales = variable.shape[axis], getattr(variable, "_h5ds", variable).dims[axis]
    with suppress(*BROKEN_REFERENCE, IndexError):
        name, is_bare = scales[0].name.rpartition("/")[2], is_bare_dimension(scales[0])
        if scales[0].shape != (length,) or scales[0].dtype.kind not in "iuf" or is_bare:
            return Axis(length, name)
        return Axis(length, name, HeldIds(name, decode_times(scales[0][...], attributes_of(scales[0]))))
    return Axis(length)


def _beside(group: Any, name: str) -> Labelled | None:
    if (found := group.variables.get(name)) is None:
        return None
    return Labelled(found[...], Schema(tuple(_axes(found))))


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
        if is_text := found.dtype == "S1":
            NAME_BYTES.check(name, math.prod(found.shape[1:]))
        if found.ndim <= 1 + is_text:
            return HeldIds(name, decode_times(plain_names(np.ma.getdata(found[:])), vars(found)))
    if chosen is not None:
        raise InputError(f"{option('ids', chosen)} is no variable with one value for each {dimension}. Check the name.")
    return None
