"""The arrays in an HDF5 file, which may be netCDF's variables."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.anndata import sparse_format
from daskjl.sources.cf_encoding import ATTRIBUTES, default_fill, missing_values, text_of
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.files.container import Array, ArrayBytes, ArrayInFile, Container
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.hdf5.datasets import Handle, Hdf5Ids, attribute, attributes_of, opened, stored_values
from daskjl.sources.ids import RowIds
from daskjl.sources.limits import matrix_shape, real_type, row_axis
from daskjl.sources.schema import Axis, Labelled, Schema
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.storage.faults import Damage

_MOST_ARRAYS = 2000
_NO_VARIABLE = "This is a netCDF dimension but not a netCDF variable"
_NO_COORDINATE = "_nc4_non_coord_"
"""netCDF puts this before the name of a variable that is called like a dimension, but is not its coordinate."""

BROKEN_REFERENCE = (OSError, KeyError, ValueError, RuntimeError)


class Hdf5File(Container):
    """Lives only while the source is opened. A sparse matrix, which is a group, counts as an array."""

    def __init__(self, file: StoredFile, handle: Handle) -> None:
        super().__init__(file)
        self.handle = handle
        self._found: dict[str, Array | None] = {}
        self._renamed: dict[str, str] = {}
        """The paths of the datasets that netCDF stores under another name than their variable's."""
        self._unlimited_lengths: dict[str, int] = {}

    def arrays(self) -> Mapping[str, Array]:
        """Follows the links itself, since h5py's `visit` would read each dataset's whole index of chunks."""
        found: dict[str, Array] = {}
        groups, seen = [""], set[int | None]([None])
        for group in groups:
            for name, address in self.handle.children(group).items():
                if address in seen or name == "#refs#":  # the contents of MATLAB's cell arrays
                    continue
                seen.add(address)
                path = f"{group}/{name.removeprefix(_NO_COORDINATE)}".lstrip("/")
                if (array := self.find(path)) is not None:
                    found[path] = array
                elif self.handle.is_group(path):
                    groups.append(path)
                if len(found) > _MOST_ARRAYS:
                    raise InputError(
                        f"{self.name} holds over {_MOST_ARRAYS:,} arrays, too many to search. "
                        f"Name one by its whole path, as in {self.name}/{next(iter(found))}."
                    )
        return dict(sorted(found.items()))

    def find(self, path: str) -> Array | None:
        if path not in self._found:
            group, slash, name = path.rpartition("/")
            if self.handle.get(renamed := f"{group}{slash}{_NO_COORDINATE}{name}") is not None:
                self._renamed[path] = renamed
            self._found[path] = self._describe(path, self.handle.get(self._renamed.get(path, path)))
        return self._found[path]

    def stored(self, array: Array) -> tuple[ArrayBytes, ChunkLayout]:
        fill = next(iter(missing_values(array.attributes.get("_FillValue"))), np.nan)
        if "_FillValue" not in array.attributes or array.dtype.kind not in "iuf":
            fill = default_fill(array.dtype)
        return stored_values(self.file, self._dataset_path(array), array.shape, fill if array.dimensions else None)

    def attributes(self, array: Array) -> Mapping[str, Any]:
        return attributes_of(self.handle[self._dataset_path(array)])

    def names_in(self, array: Array) -> RowIds:
        if array.dtype.kind not in "SO":
            return super().names_in(array)
        names = Hdf5Ids(array.path.rpartition("/")[2], self.file, self._dataset_path(array))
        names.width()  # names that are past a limit are to be refused now
        return names

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        node = self.handle[self._dataset_path(array)]
        if self.handle.is_group(array.path):
            return self._open_sparse(array, options)
        if "MATLAB_class" in node.attrs and len(array.shape) == 2:
            return self._open_matlab(array, options)
        source = super().open_array(array, options)
        if not array.dimensions and (unused := [key for key in ("scale_factor", "_FillValue") if key in node.attrs]):
            return source.noted(f"{source.name} is no netCDF variable, so its {' and '.join(unused)} is not applied.")
        return source

    def variable_reader(self, matrix: Array) -> Callable[[str], Labelled | None]:
        return partial(_variable_in, self.file, matrix)

    def open_with_axes(self, array: Array, dimensions: tuple[str, str], options: SourceOptions) -> Source:
        """Opens a plain dataset whose axes have names only so that `row_dimension` can choose between them."""
        return super().open_array(replace(array, dimensions=dimensions), options).described(schema=None)

    def _open_matlab(self, array: Array, options: SourceOptions) -> Source:
        if options.row_dimension is not None:
            return self.open_with_axes(array, ("column", "row"), options)
        source = super().open_array(array, options)
        return source.noted(
            f"MATLAB stores a matrix by columns, so its {source.rows:,} columns are the rows here, as in h5py. "
            f"For MATLAB's own rows, give {option('row_dimension', 'row')}."
        )

    def _open_sparse(self, array: Array, options: SourceOptions) -> Source:
        from daskjl.sources.sparse.by_rows import CsrSource  # SciPy is slow to import
        from daskjl.sources.sparse.scanned import CscSource

        name, form, vectors = f"{self.name}/{array.path}", self._sparse_format(array.path), []
        row_axis(name, (), options)
        matrix_shape(name, array.shape)
        for key in ("indptr", "indices", "data"):
            if (vector := self.find(f"{array.path}/{key}")) is None or len(vector.shape) != 1:
                raise Damage(f"the sparse matrix {array.path} lacks its vector {key!r}")
            real_type(f"{name}/{key}", vector.dtype)
            vectors.append(ArrayInFile(*self.stored(vector)))
        source = (CscSource if form == "csc" else CsrSource)(name, self.file.on_disk, array.shape, vectors)
        if form == "10x":
            genes = self.find(f"{array.path}/features/id") or self.find(f"{array.path}/genes")
            names = self.names_in(genes) if genes and genes.shape == (source.columns,) else None
            source = source.described(
                ids=self.chosen_ids(array, source, f"{array.path}/barcodes"),
                schema=Schema((Axis(source.columns, None, names),)),
            ).noted(f"{name} is Cell Ranger's: its barcodes are the rows, and its features the columns.")
        return source if options.ids is None else source.described(ids=self.chosen_ids(array, source, options.ids))

    def _dataset_path(self, array: Array) -> str:
        return self._renamed.get(array.path, array.path)

    def _sparse_format(self, path: str) -> str | None:
        """Cell Ranger's matrix of genes by cells in CSC is one of cells by genes in CSR."""
        group = self.handle[path]
        if all(name in group for name in ("barcodes", "indptr", "shape")):
            return "10x"
        return sparse_format({key: attribute(group, key) for key in group.attrs})

    def _describe(self, path: str, node: Any) -> Array | None:
        if isinstance(node, self.handle.h5py.Group) and (form := self._sparse_format(path)):
            if form == "10x":
                shape = self.handle.dataset(f"{path}/shape")[:3][::-1]
            else:
                shape = node.attrs.get("shape", node.attrs.get("h5sparse_shape"))
            if np.shape(shape) != (2,):
                raise Damage(f"{shape} is no shape for the sparse matrix {path}")
            return Array(path, (int(shape[0]), int(shape[1])), np.dtype(float))
        if not isinstance(node, self.handle.h5py.Dataset) or node.shape is None:
            return None
        if is_bare_dimension(node):
            return None
        scales, keys = self._scales(path, node), set(node.attrs)
        if node.ndim and not scales:
            return Array(path, node.shape, node.dtype)
        attributes = {
            key: value for key in keys.intersection(ATTRIBUTES) if (value := attribute(node, key)) is not None
        }
        shape = tuple(
            max(length, self._unlimited_length(scale)) if scale and most is None else length
            for length, most, scale in zip(node.shape, node.maxshape, scales, strict=True)
        )
        is_netcdf = "_Netcdf4Coordinates" in keys or (
            node.dtype.kind in "iuf" and node.fillvalue == default_fill(node.dtype)
        )
        dimensions = tuple(scale.rpartition("/")[2] for scale in scales)
        return Array(path, shape, node.dtype, dimensions, attributes, bool(is_netcdf))

    def _scales(self, path: str, node: Any) -> list[str]:
        """The path of each axis's dimension scale, as which netCDF keeps a dimension. Empty for a plain dataset.

        A variable that was copied from another file has references to nothing. An axis whose scale is lost gets "".
        """
        if node.is_scale and node.ndim:  # a coordinate is itself the scale of its first axis
            scales = [path, *[""] * (node.ndim - 1)]
        else:
            lists = node.attrs["DIMENSION_LIST"] if "DIMENSION_LIST" in node.attrs else ()  # noqa: SIM401
            if len(lists) != node.ndim or not all(map(len, lists)):
                return []
            scales = [self._scale_at(references[-1], node, axis) for axis, references in enumerate(lists)]
        if not all(scales) and len(numbers := np.ravel(node.attrs.get("_Netcdf4Coordinates", ()))) == node.ndim:
            numbered = self._numbered_scales(path)
            scales = [scale or numbered.get(number, "") for scale, number in zip(scales, numbers, strict=True)]
        return scales

    def _scale_at(self, reference: Any, node: Any, axis: int) -> str:
        with suppress(*BROKEN_REFERENCE):
            path = text_of(self.handle.h5py.h5r.get_name(reference, node.id) or b"").lstrip("/")
            if getattr(scale := self.handle.get(path), "is_scale", False) and scale.ndim:
                return path if scale.maxshape[0] is None or scale.shape[0] == node.shape[axis] else ""
        return ""

    def _numbered_scales(self, path: str) -> dict[int, str]:
        """The dimensions that a variable at this path can see, by netCDF's numbers for them."""
        steps, numbered = path.split("/"), {}
        for group in ("/".join(steps[:depth]) for depth in range(len(steps))):
            for name, address in self.handle.children(group).items():
                node = address and self.handle[child := f"{group}/{name}".lstrip("/")]
                if getattr(node, "is_scale", False) and (number := attribute(node, "_Netcdf4Dimid")) is not None:
                    numbered[int(number)] = child
        return numbered

    def _unlimited_length(self, path: str) -> int:
        """In netCDF an unlimited dimension is as long as its longest variable. 0 for any other dimension scale."""
        if path not in self._unlimited_lengths:
            scale, lengths = self.handle[path], [0]
            if scale.maxshape[:1] == (None,) and (
                "_Netcdf4Dimid" in scale.attrs or "_NCProperties" in scale.file.attrs
            ):
                lengths.append(scale.shape[0])
                for reference, axis in scale.attrs.get("REFERENCE_LIST", ()):
                    with suppress(*BROKEN_REFERENCE, IndexError, AttributeError):
                        variable = self.handle.root[reference]
                        lengths.append(variable.shape[axis] if variable.maxshape[axis] is None else 0)
            self._unlimited_lengths[path] = max(lengths)
        return self._unlimited_lengths[path]


def is_bare_dimension(dataset: Any) -> bool:
    """Whether it stands for a netCDF dimension that has no coordinate."""
    return bool(dataset.is_scale) and str(attribute(dataset, "NAME")).startswith(_NO_VARIABLE)


def _variable_in(file: StoredFile, matrix: Array, name: str) -> Labelled | None:
    with opened(file) as handle:
        return Hdf5File(file, handle).variable(matrix, name)
