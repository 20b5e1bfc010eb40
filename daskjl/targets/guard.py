"""Where a target may go: refusing places whose writing would destroy something, and warning of misleading names."""

import os
import re
from collections.abc import Iterable, Mapping
from contextlib import suppress
from pathlib import Path, PurePath
from typing import Any

from daskjl.errors import InputError, warn
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.nodes import Node, look_at
from daskjl.targets.array import METADATA_FILES
from daskjl.targets.ledger import LEDGER_FOLDER

# Chunks under either key encoding, and the drafts that zarr leaves when it is killed.
CHUNK_NAME = re.compile(r"c|(c\.)?\d+(\.\d+)*|.*\.partial")
LITTER = {".DS_Store", "Thumbs.db"}

MADE_WITH_ARRAY = {"bands", "ids"}
"""The folders in `daskjl/` that describe the array, and go when it is replaced."""


def target_location(target: object, storage_options: Mapping[str, Any] | None) -> Location:
    if not isinstance(target, str | os.PathLike):
        raise InputError(f"The target must be a path or a URL, not {type(target).__name__}.")
    return Location.parse(target, storage_options)


def refuse_overlap(target: Location, sources: Iterable[Location]) -> None:
    for source in sources:
        inside, around = lies_in(target, source), lies_in(source, target)
        if inside or around:
            relation = "is" if inside and around else "lies inside" if inside else "contains"
            raise InputError(f"The target {target} {relation} the source {source}. Choose another target.")


def lies_in(inner: Location, outer: Location) -> bool:
    return inner.protocol == outer.protocol and any(_same(place, outer) for place in [inner, *inner.ancestors])


def _same(one: Location, other: Location) -> bool:
    try:
        # Bind mounts and case-blind file systems give one folder several resolved paths.
        return one.path == other.path or (one.is_local and Path(one.path).samefile(other.path))
    except OSError:
        return False


def existing_array(target: Location) -> Node | None:
    """The array at the target, or None if the place is free. Anything else there is refused."""
    if target.is_web:
        raise InputError(f"The target {target} is a web address, which cannot be written. Give a folder or a bucket.")
    if target.is_local:
        _refuse_files([target, *target.ancestors])
    if target.path.lower().endswith(".zip"):  # readers would take it for an archive
        raise InputError(f"A target is a Zarr folder, so {target} would mislead. End its name in .zarr instead.")
    node, names = look_at(target)
    if node is None and not names and not target.is_local:
        with suppress(DeniedError):  # users are often allowed below their target's prefix only
            _refuse_files([target])
    if node is not None and not node.is_array:
        raise InputError(
            f"The target {target} is a Zarr group, which daskjl never replaces. "
            f"Name an array inside it, such as {target / 'projected'}."
        )
    if node is None and (strangers := _strangers(target, names)):
        raise InputError(
            f"The target {target} is a folder that holds other files ({_few(strangers)}), "
            "which daskjl never replaces. Choose a new or empty folder."
        )
    return node


def _refuse_files(places: list[Location]) -> None:
    if file := next(filter(files.is_file, places), None):
        raise InputError(f"Cannot write the target {places[0]}: {file} is a file, and a target is a Zarr folder.")


def _strangers(target: Location, names: list[str]) -> set[str]:
    """What a folder without an array holds, apart from the remains of a run that was killed as it began."""
    found = set(names) - LITTER
    if "daskjl" in found and set(files.names(target / "daskjl")) <= {"runs", "attached", *MADE_WITH_ARRAY, *LITTER}:
        return found - {"daskjl", ".zattrs"}
    return found


def refuse_strangers_in_array(target: Location) -> None:
    own = {*METADATA_FILES, *LITTER, "daskjl", LEDGER_FOLDER}
    if strangers := [name for name in files.names(target) if name not in own and not CHUNK_NAME.fullmatch(name)]:
        raise InputError(
            f"The target {target} holds other files beside its array ({_few(strangers)}), "
            f"and {option('overwrite', True)} replaces only an array. Move them away, or choose another target."
        )


def _few(names: Iterable[str]) -> str:
    listed = sorted(names)
    return ", ".join(listed[:3]) + (", ..." if len(listed) > 3 else "")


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
