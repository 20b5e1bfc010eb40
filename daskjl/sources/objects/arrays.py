"""Whatever NumPy can make an array of."""

from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.memory import ArraySource
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions


def open_array(value: Any, options: SourceOptions) -> Source | None:
    name = "the array in memory"
    if not (hasattr(value, "__array__") or isinstance(value, list | tuple)):
        return None
    if np.ma.is_masked(value):
        value = value.astype(np.result_type(real_type(name, value.dtype), np.float32)).filled(np.nan)
    if not type(value).__module__.startswith("h5py"):
        try:
            value = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The source cannot be made a NumPy array ({error}). Convert it first.") from error
    matrix_shape(name, value.shape)
    return ArraySource(name, value, origins=[origin] if (origin := origin_of(value)) else [])
