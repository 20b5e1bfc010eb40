"""From what a user gives as `weights` to one factor for each column."""

import io
import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.objects.xarray import labelled_array
from daskjl.sources.schema import Axis, Labelled, Schema, column_order
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.transforms.preprocess import Weights


def read_weights(given: Any, source: Source, storage_options: Mapping[str, Any] | None = None) -> Weights | None:
    """`given` is an array, a `.npy` file, or the name of a column of `var` or of a variable on the source's grid."""
    own = source.description
    if isinstance(given, str) and not given.lower().endswith(".npy"):
        if own.beside is None or (found := own.beside(given)) is None:
            raise InputError(
                f"{option('weights', given)} is no .npy file, no column of var and no variable on the grid of "
                f"{source.name}. Check the name."
            )
        given = found
    schema = own.schema or Schema(tuple(map(Axis, own.row_shape or (source.columns,))))
    return weights_for(given, schema, source.name, storage_options)


def weights_for(
    given: Any, schema: Schema, owner: str, storage_options: Mapping[str, Any] | None = None
) -> Weights | None:
    """For the columns of `owner`. Labelled weights are matched by name, and those on some axes are broadcast."""
    if given is None:
        return None
    if isinstance(given, Weights) and len(given.values) == math.prod(schema.shape):
        return given
    if isinstance(given, Labelled):  # a file marks masked cells as missing
        values, own = _numbers(given.values, missing_is_zero=True), given.schema
    elif hasattr(given, "dims"):
        values, own = _numbers(given.values), labelled_array(given).schema
    elif hasattr(given, "iloc") and given.ndim == 1:
        values, own = _numbers(given.to_numpy()), Schema.named(given.index)
    elif isinstance(given, str | os.PathLike):
        values, own = _numbers(_loaded(Location.parse(given, storage_options))), None
    else:
        values, own = _numbers(given.values if isinstance(given, Weights) else given), None
    spread = None if own is None else _by_labels(values, own, schema, owner)
    return Weights(np.broadcast_to(_by_shape(values, schema, owner) if spread is None else spread, schema.shape))


def _loaded(file: Location) -> Any:
    if not file.name.lower().endswith(".npy") or (content := files.read(file)) is None:
        raise InputError(f"The weights {file} do not exist, or are no .npy file. Check the path.")
    try:
        return np.load(io.BytesIO(content), allow_pickle=False)
    except (ValueError, EOFError, MemoryError) as error:
        raise InputError(f"The weights {file} cannot be read ({error}). Save them again with numpy.save.") from error


def _numbers(given: Any, missing_is_zero: bool = False) -> Dense:
    try:
        values = np.ma.filled(given, 0)
        if values.dtype.kind not in "biufO" or (values.dtype == object and any(map(_is_text, values.flat))):
            raise TypeError(f"such as {values.flat[0]!r}")
        values = values.astype(np.float64)
    except (TypeError, ValueError, IndexError) as error:
        raise InputError(f"The weights must be real numbers or booleans, not other values ({error}).") from error
    values = np.where(np.isnan(values), 0, values) if missing_is_zero else values
    if not np.isfinite(values).all():
        raise InputError("The weights hold NaN or infinity. To leave those columns out, give them the weight 0.")
    if not values.any():
        raise InputError("The weights are all 0, which leaves no column to project. Give some column a weight.")
    return values


def _is_text(value: object) -> bool:
    return isinstance(value, str | bytes)


def _by_labels(values: Dense, own: Schema, schema: Schema, owner: str) -> Dense | None:
    """In a shape that broadcasts to a row's. None if nothing tells which axes they lie on."""
    axes, names = [axis for axis in own.axes if axis.length > 1], [axis.dimension for axis in schema.axes]
    if all(axis.dimension and axis.dimension in names for axis in axes):
        places = sorted(names.index(axis.dimension) for axis in axes)
    elif len(axes) == len(names) == 1:
        places = [0]
    elif any(names) and all(axis.dimension for axis in axes):
        raise InputError(
            f"The weights lie on {', '.join(str(axis.dimension) for axis in axes)}, but a row of {owner} on "
            f"{', '.join(map(str, names))}. Give weights on some of the row's dimensions, and on no others."
        )
    else:
        return None
    wanted = Schema(tuple(schema.axes[place] for place in places))
    order = column_order(Schema(tuple(axes)), wanted, "The array of weights", owner, "Give a weight for each column.")
    shape = [axis.length if place in places else 1 for place, axis in enumerate(schema.axes)]
    return (values if order is None else values.ravel()[order]).reshape(shape)


def _by_shape(values: Dense, schema: Schema, owner: str) -> Dense:
    """In a shape that broadcasts to a row's. A vector may lie on any axis, if only one has its length."""
    shape = schema.shape
    if values.size == math.prod(shape) and (values.ndim == 1 or len(shape) == 1):
        return values.reshape(shape)
    if values.ndim == 1 and shape.count(len(values)) == 1:
        return values.reshape([length if length == len(values) else 1 for length in shape])
    lengths = zip(values.shape[::-1], shape[::-1], strict=False)
    if 1 < values.ndim <= len(shape) and all(own in (1, length) for own, length in lengths):
        return values
    cure = "Give one for each column" + ", or a shape that broadcasts, as in weights[:, None]" * (len(shape) > 1)
    raise InputError(f"The weights have shape {values.shape}, but a row of {owner} has shape {shape}. {cure}.")
