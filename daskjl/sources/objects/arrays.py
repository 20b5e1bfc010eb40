"""Whatever NumPy can make an array of."""

from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape
from daskjl.sources.memory import ArraySource
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.transforms.inputs import dense_rows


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
