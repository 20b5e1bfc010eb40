"""Opening an HDF5 file, and the layouts in which single-cell tools write one: AnnData, MuData and Loom."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.anndata import ROW_TABLES, Elements, Frame, column_of, is_frame, with_genes
from daskjl.sources.files.container import Array, ArrayInFile, layout_of
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.hdf5.datasets import DecodedChunks, Handle, Hdf5Ids, attribute, checked_chunks, opened
from daskjl.sources.hdf5.file import Hdf5File
from daskjl.sources.ids import RowIds, StoredIds
from daskjl.sources.limits import SeveralMatrices, few, matrix_shape, real_type, row_axis
from daskjl.sources.schema import Axis, Labelled, Schema
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.storage.folder import Folder

_LOOM_NAMES = {
    "cell": ("col_attrs", ("CellID", "obs_names", "cell_names")),
    "gene": ("row_attrs", ("Gene", "var_names", "gene_names", "Accession")),
}
_RECORD_BYTES_AT_ONCE = 1 << 20


def open_hdf5(folder: Folder, file: str, inside: str, options: SourceOptions) -> Source:
    stored, inside = StoredFile.at(folder, file), inside.strip("/")
    with opened(stored) as handle:
        root = handle.root
        if "mod" in root and (attribute(root, "encoding-type") == "MuData" or "obs" in root):
            inside = inside or _only_modality(handle)
            base = "/".join(inside.split("/")[:2]) + "/" if inside.startswith("mod/") else ""
            return _AnnDataFile(stored, handle, base).open(inside, options)
        # Early versions of AnnData wrote no attributes.
        if attribute(root, "encoding-type") == "anndata" or all(name in root for name in ("X", "obs", "var")):
            return _AnnDataFile(stored, handle, "").open(inside, options)
        is_loom = all(name in root for name in ("matrix", "row_attrs", "col_attrs"))
        return (_LoomFile if is_loom else Hdf5File)(stored, handle).open(inside, options)


def _only_modality(handle: Handle) -> str:
    names = list(handle.children("mod"))
    if len(names) > 1:
        cause = f"{handle.location} is a MuData file with several modalities: {few(names)}"
        raise SeveralMatrices.such_as(f"{handle.location}/mod/{names[0]}", cause)
    return f"mod/{names[0]}" if names else ""


class _AnnDataFile(Hdf5File):
    """`X` is the matrix, and the tables `obs` and `var` name its rows and columns."""

    def __init__(self, file: StoredFile, handle: Handle, base: str) -> None:
        """`base` is empty, or the path of one modality of a MuData file and a slash."""
        super().__init__(file, handle)
        self._base, self._elements = base, _Hdf5Elements(file, base)

    def open(self, inside: str, options: SourceOptions) -> Source:
        own = f"{inside}/".removeprefix(self._base).strip("/")
        for name in {"": ("X",), "raw": ("raw/X", "raw.X")}.get(own, ()):
            if self.find(self._base + name) is not None:
                source = super().open(self._base + name, options)
                return source.noted(f"{self.name} is an AnnData file: reading {source.name}.")
        slot, _, key = own.partition("/")
        if slot in ("obsm", "varm") and key and (source_of_table := self._open_table(inside, options)):
            return source_of_table
        return super().open(inside, options)

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        source = super().open_array(array, options)
        if source.ids is None:
            source = source.described(ids=self._column(self._row_table(array.path), None, source.rows))
        return with_genes(source, self._elements, self._slot(array.path))

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        if (table := self._row_table(matrix.path)) is None:
            return super().chosen_ids(matrix, source, name)
        if (ids := self._column(table, name.removeprefix(self._base), source.rows)) is None:
            known = [column for column in self._columns(self._base + table) if not column.startswith("_")]
            cure = f"Choose among {', '.join(known)}, or leave it out" if known else "Leave it out"
            raise InputError(f"{option('ids', name)} is no column of {table} in {self.name}. {cure} for its index.")
        return ids

    def _open_table(self, path: str, options: SourceOptions) -> Source | None:
        """An entry of `obsm` or `varm` that is a data frame or, before AnnData 0.7, a field of their records."""
        holder, _, key = path.rpartition("/")
        if is_frame(self._elements.attributes(own := path.removeprefix(self._base))):
            source: Source = Frame(f"{self.name}/{path}", self.file.on_disk, self._elements, own)
        elif not self.handle.is_group(holder) and key in self._columns(holder):
            source = self._open_field(holder, key)
        else:
            return None
        row_axis(source.name, (), options)
        if options.ids is None:
            return source.described(ids=self._column(self._row_table(path), None, source.rows))
        matrix = Array(path, (source.rows, source.columns), source.dtype)
        return source.described(ids=self.chosen_ids(matrix, source, options.ids))

    def _open_field(self, path: str, field: str) -> Source:
        name, records = f"{self.name}/{path}/{field}", self.handle.dataset(path)
        shape = matrix_shape(name, (*records.shape, *records.dtype[field].shape))
        dtype = real_type(name, records.dtype[field].base)
        checked_chunks(name, records, self.file.folder.remote)
        chunk = min(max(_RECORD_BYTES_AT_ONCE // records.dtype.itemsize, 1), shape[0]), shape[1]
        return ArrayInFile(_Field(self.file, f"{path}/{field}", dtype, chunk), layout_of(shape, dtype, chunk))

    def _slot(self, path: str) -> str:
        own = path.removeprefix(self._base)
        return own if own == "raw/X" else own.partition("/")[0]

    def _row_table(self, path: str) -> str | None:
        return ROW_TABLES.get(self._slot(path))

    def _columns(self, path: str) -> list[str]:
        if self.handle.is_group(path):
            return list(self.handle.children(path))
        return [] if (records := self.handle.get(path)) is None else list(records.dtype.names or ())

    def _column(self, table: str | None, name: str | None, length: int) -> RowIds | None:
        """A column of the table, or without a name its index. None unless it exists and has that length."""
        column = None if table is None else column_of(self._elements, table, name)
        return column if column is not None and column.length == length else None


class _Hdf5Elements(Elements):
    def __init__(self, file: StoredFile, base: str) -> None:
        self._file, self._base = file, base

    def array(self, path: str) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
        with opened(self._file) as handle:
            shape = getattr(node := handle.get(self._base + path), "shape", None)
            return None if shape is None else (shape, node.dtype)

    def attributes(self, path: str) -> Mapping[str, Any]:
        with opened(self._file) as handle:
            node = handle.get(self._base + path)
            return {} if node is None else {key: attribute(node, key) for key in node.attrs}

    def vector(self, path: str, field: str | None = None) -> StoredIds:
        vector = Hdf5Ids(path, self._file, self._base + path, field)
        vector.width()
        with opened(self._file) as handle:
            checked_chunks(str(self._file.location / path), handle[self._base + path], self._file.folder.remote)
        return vector

    def check_unchanged(self) -> None:
        self._file.check_unchanged()

    def version(self, what: str) -> str | None:
        return self._file.digest(self._base + what)


class _Field(DecodedChunks):
    """Its path is that of a dataset of records, and then the name of the field."""

    def decode(self, handle: Handle, corner: tuple[int, ...], out: Dense) -> None:
        records, _, field = self.path.rpartition("/")
        values = handle[records][corner[0] : corner[0] + len(out)][field]
        out[: len(values)] = values.reshape(len(values), -1)


class _LoomFile(Hdf5File):
    """Its matrices have a row for each gene and a column for each cell. The cells are the points."""

    def open(self, inside: str, options: SourceOptions) -> Source:
        return super().open(inside or "matrix", options)

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        if array.path.partition("/")[0] not in ("matrix", "layers") or len(array.shape) != 2:
            return super().open_array(array, options)
        if options.row_dimension is None and options.recorded_rows == "":
            caution = (
                f"The cells of the Loom file {self.name} would now be the rows. The target keeps its rows, which are "
                "the genes. For a row for each cell, project into a new target."
            )
            return super().open_array(array, options).described(caution=caution)
        along = options.row_dimension or "cell"
        source = self.open_with_axes(array, ("gene", "cell"), replace(options, row_dimension=along))
        across = "gene" if along == "cell" else "cell"
        schema = Schema((Axis(source.columns, None, self._names(across, source.columns)),))
        return source.described(
            ids=source.ids or self._names(along, source.rows),
            schema=schema,
            beside=partial(_in_loom_table, source.description.beside, _LOOM_NAMES[across][0]),
        ).noted(f"{self.name} is a Loom file: its {along}s are the rows, and its {across}s the columns.")

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        table, _ = _LOOM_NAMES[source.description.row_dimension or "gene"]
        return super().chosen_ids(matrix, source, f"{table}/{name}" if self.find(f"{table}/{name}") else name)

    def _names(self, dimension: str, length: int) -> RowIds | None:
        table, usual = _LOOM_NAMES[dimension]
        found = (self.find(f"{table}/{name}") for name in usual)
        return next((self.names_in(array) for array in found if array and array.shape == (length,)), None)


def _in_loom_table(read: Any, table: str, name: str) -> Labelled | None:
    found: Labelled | None = read(f"{table}/{name}") or read(name)
    return found
