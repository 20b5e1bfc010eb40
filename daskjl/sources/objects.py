"""From an object of NumPy, SciPy, Zarr, Dask, xarray, AnnData or pandas to a Source."""

import mmap
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.limits import matrix_shape, real_type
from daskjl.sources.memory import ArraySource
from daskjl.sources.npy import Header, NpySource, read_header
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location


def open_object(value: Any, open_path: Callable[[Location], Source]) -> Source:
    if _is(value, "zarr", "Array", "Group"):
        from daskjl.sources.zarr.fallback import through_zarr

        origin = origin_of(value)
        return open_path(origin) if origin else through_zarr(value)
    if _is(value, "scipy.sparse", "spmatrix", "sparray"):
        from daskjl.sources.sparse.from_scipy import open_scipy

        return open_scipy(value)
    if _is(value, "dask.array", "Array"):
        from daskjl.sources.lazy.dask_array import DaskSource

        return DaskSource(value)
    if _is(value, "xarray", "Dataset", "DataArray", "Variable"):
        variable = _only_matrix(value) if _is(value, "xarray", "Dataset") else value
        matrix_shape("the xarray array", variable.shape)
        source = open_object(_lazy_data(variable), open_path)
        source.row_dimension = str(variable.dims[0])
        return source
    if _is(value, "anndata", "AnnData"):
        return open_object(value.X, open_path)
    return _open_array(value)


def _is(value: object, module: str, *classes: str) -> bool:
    """Imports nothing: whoever holds such an object has imported its module."""
    loaded = sys.modules.get(module)
    return loaded is not None and isinstance(value, tuple(getattr(loaded, name) for name in classes))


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


def _open_array(value: Any) -> Source:
    name = "the array in memory"
    if isinstance(value, np.memmap) and (mapped := _open_mapped(value)):
        return mapped
    if np.ma.is_masked(value):
        value = value.astype(np.result_type(real_type(name, value.dtype), np.float32)).filled(np.nan)
    if not _is(value, "h5py", "Dataset"):
        if not (hasattr(value, "__array__") or isinstance(value, list | tuple)):
            raise InputError(
                f"A source cannot be a {type(value).__name__}. "
                "Give a path, or a NumPy, SciPy, Zarr, Dask or xarray array."
            )
        try:
            value = np.asarray(value)
        except (TypeError, ValueError, RuntimeError) as error:
            raise InputError(f"The source cannot be made a NumPy array ({error}). Convert it first.") from error
    matrix_shape(name, value.shape)
    return ArraySource(name, value, origins=[origin] if (origin := origin_of(value)) else [])


def _open_mapped(array: "np.memmap[Any, Any]") -> Source | None:
    """None for a view, a private copy or a file that is gone."""
    origin = origin_of(array)
    if origin is None or not isinstance(array.base, mmap.mmap) or array.mode == "c" or not Path(origin.path).is_file():
        return None
    matrix_shape(str(origin), array.shape)
    path = Path(origin.path)
    folder = folder_at(Location.parse(path.parent))
    header = Header(array.shape, not array.flags.c_contiguous, array.dtype, array.offset)
    if array.mode != "r":
        array.flush()
    return NpySource(folder, path.name, header, raw=read_header(folder, path.name) != header)
