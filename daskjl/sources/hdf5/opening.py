"""An HDF5 file, which may be AnnData's or netCDF's."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.files.array import ArrayBytes, ArrayInFile
from daskjl.sources.files.container import Array, Container
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.hdf5.datasets import stored_values
from daskjl.sources.hdf5.handles import Handle, opened
from daskjl.sources.hdf5.names import Hdf5Ids
from daskjl.sources.ids import RowIds
from daskjl.sources.limits import matrix_shape, real_type, row_axis
from daskjl.sources.netcdf.conventions import ATTRIBUTES
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.faults import Damage
from daskjl.storage.folder import Folder

_MOST_ARRAYS = 2000
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"


def open_hdf5(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    from daskjl.sources.hdf5.anndata import AnnDataFile, is_anndata

    stored = StoredFile.at(folder, file)
    with opened(stored) as handle:
        return (AnnDataFile if is_anndata(handle.root) else Hdf5File)(stored, handle).open(inside.strip("/"), options)


def attribute(node: Any, name: str) -> Any:
    """Text as `str`, and a single number as a NumPy scalar; None if it is absent or empty."""
    value = node.attrs[name] if name in node.attrs else None  # noqa: SIM401 - a miss in `get` is slow
    if isinstance(value, np.ndarray):
        value = value.reshape(-1)[0] if value.size == 1 else value if value.size else None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    return value if isinstance(value, str | np.ndarray | np.generic) else None


def sparse_format(node: Any) -> str | None:
    """Cell Ranger's matrix of genes by cells in CSC is one of cells by genes in CSR."""
    if "barcodes" in node and "indptr" in node and "shape" in node:
        return "10x"
    spelled = str(attribute(node, "encoding-type") or attribute(node, "h5sparse_format")).removesuffix("_matrix")
    return spelled if spelled in ("csr", "csc") else None


class Hdf5File(Container):
    """Lives only while the source is opened. A sparse matrix, which is a group, counts as an array."""

    def __init__(self, file: StoredFile, handle: Handle) -> None:
        super().__init__(file)
        self.handle = handle
        self._found: dict[str, Array | None] = {}

    def arrays(self) -> Mapping[str, Array]:
        """By links: h5py's `visit` would read each dataset's whole index of chunks."""
        found: dict[str, Array] = {}
        h5py, groups, seen = self.handle.h5py, ["/"], set()
        for group in groups:
            links = self.handle[group].id.links
            for name in sorted(self.handle[group]):
                link, path = links.get_info(name.encode()), f"{group}/{name}".lstrip("/")
                if link.type != h5py.h5l.TYPE_HARD or link.u in seen:
                    continue
                seen.add(link.u)
                self._found[path] = array = self._describe(path, self.handle[path])
                if array is not None:
                    found[path] = array
                elif isinstance(self.handle[path], h5py.Group):
                    groups.append(path)
                if len(found) > _MOST_ARRAYS:
                    raise InputError(
                        f"{self.name} holds over {_MOST_ARRAYS:,} arrays, too many to search. "
                        f"Name one by its whole path, as in {self.name}/{next(iter(found))}."
                    )
        return dict(sorted(found.items()))

    def find(self, path: str) -> Array | None:
        if path not in self._found:
            self._found[path] = self._look_up(path)
        return self._found[path]

    def _look_up(self, path: str) -> Array | None:
        root, steps = self.handle.root, path.split("/")
        for depth in range(1, len(steps) + 1):
            link = root.get("/".join(steps[:depth]), getlink=True)
            if isinstance(link, self.handle.h5py.ExternalLink):
                raise InputError(f"{self.name}/{path} is a link into {link.filename}. Give that file as the source.")
            if link is None:
                return None
        try:
            return self._describe(path, self.handle[path])
        except KeyError:  # a link to nothing
            return None

    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]:
        return stored_values(self.file, array.path)

    def names_in(self, array: Array) -> RowIds:
        is_text = array.dtype.kind in "SO"
        return Hdf5Ids(array.path.rpartition("/")[2], self.file, array.path) if is_text else super().names_in(array)

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        node = self.handle[array.path]
        if isinstance(node, self.handle.h5py.Group):
            return self._open_sparse(array, sparse_format(node), options)
        source = super().open_array(array, options)
        if not array.dimensions and (unused := [key for key in ("scale_factor", "_FillValue") if key in node.attrs]):
            source.notes += (f"{source.name} is no netCDF variable, so its {' and '.join(unused)} is not applied.",)
        return source

    def _open_sparse(self, array: Array, form: str | None, options: SourceOptions) -> Source:
        from daskjl.sources.hdf5.sparse import CscInFile, CsrInFile

        name, vectors = f"{self.name}/{array.path}", []
        row_axis(name, (), options)
        matrix_shape(name, array.shape)
        for key in ("indptr", "indices", "data"):
            if (vector := self.find(f"{array.path}/{key}")) is None or len(vector.shape) != 1:
                raise Damage(f"the sparse matrix {array.path} lacks its vector {key!r}")
            real_type(f"{name}/{key}", vector.dtype)
            vectors.append(ArrayInFile(*self.stored(vector)))
        source = (CscInFile if form == "csc" else CsrInFile)(name, self.file.on_disk, array.shape, vectors)
        if form == "10x":
            source.ids = self.chosen_ids(array, source, f"{array.path}/barcodes")
            genes = self.find(f"{array.path}/features/id") or self.find(f"{array.path}/genes")
            source.labels = ((self.names_in(genes), source.columns),) if genes else ()
            source.notes += (f"{name} is Cell Ranger's: its barcodes are the rows, and its features the columns.",)
        if options.ids is not None:
            source.ids = self.chosen_ids(array, source, options.ids)
        return source

    def _describe(self, path: str, node: Any) -> Array | None:
        if isinstance(node, self.handle.h5py.Group) and (form := sparse_format(node)):
            shape = (
                node["shape"][:][::-1] if form == "10x" else node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
            )
            if np.shape(shape) != (2,):
                raise Damage(f"{shape} is no shape for the sparse matrix {path}")
            return Array(path, (int(shape[0]), int(shape[1])), np.dtype(float))
        if not isinstance(node, self.handle.h5py.Dataset) or node.shape is None:
            return None
        is_scale = node.is_scale
        if is_scale and str(attribute(node, "NAME")).startswith(_NO_VARIABLE):
            return None
        # A coordinate is itself the scale of its first axis.
        own = (path.rpartition("/")[2], *[""] * (node.ndim - 1))
        if not (dimensions := own if is_scale and node.shape else self._dimensions(node)):
            return Array(path, node.shape, node.dtype)
        present = set(node.attrs).intersection(ATTRIBUTES)
        attributes = {key: value for key in present if (value := attribute(node, key)) is not None}
        return Array(path, node.shape, node.dtype, dimensions, attributes)

    def _dimensions(self, node: Any) -> tuple[str, ...]:
        """netCDF keeps them as dimension scales."""
        scales = node.attrs["DIMENSION_LIST"] if "DIMENSION_LIST" in node.attrs else ()  # noqa: SIM401
        if len(scales) != node.ndim or not all(map(len, scales)):
            return ()
        paths = (self.handle.h5py.h5r.get_name(references[-1], node.id) for references in scales)
        return tuple(path.decode(errors="replace").rpartition("/")[2] for path in paths)
