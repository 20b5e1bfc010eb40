"""An AnnData object, and the sparse matrices that a backed one leaves in its file."""

import os
from functools import partial
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.objects.frames import held_ids
from daskjl.sources.opening import open_object, open_path
from daskjl.sources.origins import origin_of
from daskjl.sources.registry import is_instance
from daskjl.sources.schema import Labelled, Schema
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.storage.location import Location


def is_anndata(value: object) -> bool:
    return is_instance(value, "anndata", "AnnData")


def schema_of_cells(cells: Any) -> Schema:
    return Schema.named(cells.var_names)


def open_anndata(cells: Any, options: SourceOptions) -> Source:
    with foreign_faults("Reading X of", "the AnnData"):
        matrix, obs = cells.X, cells.obs
    if matrix is None:
        raise InputError("The AnnData has no X. Pass one of its layers, or an entry of its obsm.")
    source = open_object(matrix, SourceOptions())
    if options.ids is None:
        ids = held_ids(cells.obs_names.name or "obs_names", cells.obs_names)
    elif options.ids in obs.columns:
        ids = held_ids(options.ids, obs[options.ids])
    else:
        cure = f"Choose among {', '.join(map(str, obs.columns))}" if len(obs.columns) else "Leave it out"
        raise InputError(f"{option('ids', options.ids)} is no column of the AnnData's obs. {cure}.")
    return source.described(ids=ids, schema=schema_of_cells(cells), beside=partial(_column_of_var, cells))


def _column_of_var(cells: Any, name: str) -> Labelled | None:
    name = name.removeprefix("var/")
    if name not in cells.var.columns:
        return None
    column = cells.var[name]
    return Labelled(np.where(np.asarray(column.isna()), 0, np.asarray(column)), schema_of_cells(cells))


def open_backed(matrix: Any, options: SourceOptions) -> Source:
    """As its path, so that workers read it themselves, if that path still leads to it."""
    group, name = matrix.group, "the backed sparse matrix"
    with foreign_faults("Reading", name):
        place = origin_of(group) if matrix.backend == "zarr" else _place_of(group)
        return open_object(matrix.to_memory(), options) if place is None else open_path(place, options)


def open_hdf5_group(group: Any, options: SourceOptions) -> Source:
    """An open file, or a group in it such as a sparse matrix."""
    with foreign_faults("Reading", "the h5py group"):
        place = _place_of(group)
    if place is None:
        raise InputError(f"The h5py group {group.name} is in no file that a path leads to. Pass one of its datasets.")
    return open_path(place, options)


def _place_of(group: Any) -> Location | None:
    file = group.file
    if file.driver != "sec2" or not os.path.exists(file.filename):  # noqa: PTH110 - never raises
        return None
    if not os.path.samestat(os.fstat(file.id.get_vfd_handle()), os.stat(file.filename)):  # noqa: PTH116
        return None
    if file.mode != "r":
        file.flush()
    return Location.parse(file.filename) / str(group.name).lstrip("/")
