"""Names of targets that were probably meant otherwise."""

import os
from pathlib import PurePath

from daskjl.errors import warn
from daskjl.storage.location import Location

_FILE_SUFFIXES = (
    *(".parquet", ".pq", ".arrow", ".feather", ".csv", ".tsv", ".txt", ".json", ".gz", ".tar"),
    *(".npy", ".npz", ".bin", ".pkl", ".pickle", ".pt", ".pth", ".safetensors", ".mat", ".mtx", ".fvecs", ".faiss"),
    *(".h5", ".hdf5", ".hdf", ".h5ad", ".loom", ".nc", ".nc4", ".cdf"),
)


def warn_of_misleading_name(source: object, target: Location) -> None:
    """For a new target that lies in no AnnData store."""
    if (suffix := PurePath(target.name).suffix.lower()) in _FILE_SUFFIXES:
        warn(
            f"The target {target} will be a Zarr folder, not a {suffix} file, so end its name in .zarr. "
            "To save it in another format, read it with daskjl.open_target."
        )
    elif target.parent is not None and target.parent.name == "obsm":
        name = target.name
        if not _is_zarr_path(source):
            meant = f'adata.obsm["{name}"] = daskjl.project(adata, "{name}.zarr", ...).array.compute()'
        else:
            meant = f"the target {str(source).rstrip('/').removesuffix('/X')}/obsm/{name}"
        warn(f"The target {target} makes a folder named obsm, and adds nothing to an AnnData. For that: {meant}")


def _is_zarr_path(source: object) -> bool:
    return isinstance(source, str | os.PathLike) and ".zarr" in str(source) and "://" not in str(source)
