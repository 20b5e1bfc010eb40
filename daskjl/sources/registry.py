"""Every kind of source, a line each. An opener is `module:function` below this package, imported on use."""

import re
import sys
from importlib import import_module
from typing import Any, NamedTuple

from daskjl.errors import InputError


class FileFormat(NamedTuple):
    """Known by its first bytes, or else by its name. `opener(folder, file, inside, options)` returns a Source."""

    opener: str
    label: str
    magic: bytes
    """A regular expression for the start of the first 16 bytes."""

    suffixes: tuple[str, ...]
    has_footer: bool = False
    """Whether it is described at its end."""


class ObjectFormat(NamedTuple):
    """`opener(value, options)` returns a Source, or None to leave the value to later lines."""

    module: str
    classes: tuple[str, ...]
    opener: str


HDF5 = FileFormat(
    "hdf5.opening:open_hdf5",
    "HDF5 or .h5ad",
    b"\x89HDF|MATLAB 7\\.3|MuData",
    (".h5", ".hdf5", ".hdf", ".he5", ".h5ad", ".h5mu", ".loom"),
)

FILES = (
    FileFormat("numpy_files:open_npy", ".npy or .npz", b"\x93NUMPY", (".npy",)),
    FileFormat("parquet.opening:open_parquet", "Parquet", b"PAR1", (".parquet", ".parq", ".pq"), has_footer=True),
    HDF5,
    FileFormat("netcdf3:open_classic", "netCDF", b"CDF[\1\2\5]", (".nc", ".nc4", ".cdf")),
    FileFormat("safetensors:open_safetensors", "safetensors", b".{4}\0{4}\\{", (".safetensors",)),
)

_NPZ = FileFormat("", ".npz", b"PK", (".npz",))
"""A zip file is opened as a folder."""

FOLDERS = ("zarr.opening:open_zarr", "numpy_files:open_npz", "files.opening:open_folder")
"""`opener(folder, options)` returns a Source, or None to leave it to later ones. The folder need not exist."""

OBJECTS = (
    ObjectFormat("zarr", ("Array", "Group"), "objects.arrays:open_zarr_object"),
    ObjectFormat("scipy.sparse", ("spmatrix", "sparray"), "sparse.by_rows:open_scipy_object"),
    ObjectFormat("dask.array", ("Array",), "objects.dask_array:open_dask"),
    ObjectFormat("dask.dataframe", ("DataFrame", "Series"), "objects.dask_frames:open_dask_frame"),
    ObjectFormat("xarray", ("Dataset", "DataArray", "Variable"), "objects.xarray:open_xarray"),
    ObjectFormat("anndata", ("AnnData",), "objects.anndata:open_anndata"),
    ObjectFormat("anndata.abc", ("CSRDataset", "CSCDataset"), "objects.anndata:open_backed"),
    ObjectFormat("h5py", ("Dataset",), "objects.variables:open_variable"),
    ObjectFormat("h5py", ("Group",), "objects.anndata:open_hdf5_group"),
    ObjectFormat("h5netcdf", ("Variable",), "objects.variables:open_variable"),
    ObjectFormat("netCDF4", ("Variable",), "objects.variables:open_variable"),
    ObjectFormat("sparse", ("SparseArray",), "sparse.by_rows:open_pydata"),
    ObjectFormat("pandas", ("DataFrame", "Series"), "objects.frames:open_frame"),
    ObjectFormat("polars", ("DataFrame",), "objects.frames:open_frame"),
    ObjectFormat("pyarrow", ("Table", "RecordBatch"), "objects.frames:open_frame"),
    ObjectFormat("numpy", ("memmap",), "numpy_files:open_memmap"),
    ObjectFormat("builtins", ("list", "tuple"), "files.opening:open_list"),
    ObjectFormat("builtins", ("list", "tuple"), "objects.arrays:open_objects"),
    ObjectFormat("builtins", ("object",), "objects.arrays:open_array"),
)


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Imports no library: whoever holds an object has imported its module."""
    return isinstance(value, tuple(getattr(sys.modules.get(module), name, ()) for name in classes))


def kind_by_name(name: str) -> FileFormat | None:
    name = name.lower()
    return next((kind for kind in (*FILES, _NPZ) if name.endswith(kind.suffixes)), None)


def kinds_by_content(start: bytes) -> list[FileFormat]:
    return [kind for kind in FILES if re.match(kind.magic, start, re.DOTALL)]


def opener(name: str) -> Any:
    module, function = name.split(":")
    return getattr(import_module(f"daskjl.sources.{module}"), function)


def require(module: str, extra: str | None, name: object) -> Any:
    """The module, or an error with the line that installs it. `name` is what needs it."""
    try:
        return import_module(module)
    except ImportError as error:
        package = module.partition(".")[0]
        line = f"pip install 'daskjl[{extra}]' (or just: pip install {package})" if extra else f"pip install {package}"
        raise InputError(
            f"{name} needs {package}, which cannot be imported here ({error}). Install it on every host: {line}"
        ) from None
