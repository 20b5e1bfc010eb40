"""Every kind of source, a line each. An opener is `module:function` below this package, imported on use."""

from importlib import import_module
from typing import Any, NamedTuple


class FileFormat(NamedTuple):
    """Known by its first bytes, or else by its name. `opener(folder, file, inside, options)` returns a Source."""

    opener: str
    label: str
    magic: bytes
    """A regular expression for the start of the first 16 bytes."""

    suffixes: tuple[str, ...]


class ObjectFormat(NamedTuple):
    """`opener(value, options)` returns a Source, or None to leave the value to later lines."""

    module: str
    classes: tuple[str, ...]
    opener: str


FILES = (FileFormat("npy:open_npy", ".npy or .npz", b"\x93NUMPY", ()),)

FOLDERS = ("zarr.opening:open_zarr", "npz:open_npz")
"""`opener(folder, options)` returns a Source, or None to leave it to later ones. The folder need not exist."""

OBJECTS = (
    ObjectFormat("zarr", ("Array", "Group"), "zarr.opening:open_zarr_object"),
    ObjectFormat("scipy.sparse", ("spmatrix", "sparray"), "sparse.from_scipy:open_scipy_object"),
    ObjectFormat("dask.array", ("Array",), "lazy.dask_array:open_dask"),
    ObjectFormat("xarray", ("Dataset", "DataArray", "Variable"), "objects.xarray:open_xarray"),
    ObjectFormat("anndata", ("AnnData",), "objects.anndata:open_anndata"),
    ObjectFormat("numpy", ("memmap",), "objects.memmap:open_memmap"),
    ObjectFormat("builtins", ("object",), "objects.arrays:open_array"),
)


def opener(name: str) -> Any:
    module, function = name.split(":")
    return getattr(import_module(f"daskjl.sources.{module}"), function)
