"""Opening an HDF5 file, and the layouts in which single-cell tools write one: AnnData, MuData and Loom."""

from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.sources.files.container import Array, ArrayInFile, layout_of
from daskjl.sources.files.stored import StoredFile
from daskjl.sources.hdf5.datasets import DecodedChunks, Handle, Hdf5Ids, attribute, checked_chunks, opened
from daskjl.sources.hdf5.file import Hdf5File
from daskjl.sources.ids import RowIds
from daskjl.sources.limits import matrix_shape, real_type, row_axis
from daskjl.sources.schema import Axis, Schema
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option
from daskjl.storage.faults import Damage
from daskjl.storage.folder import Folder

_BY_OBSERVATION = ("X", "layers", "obsm", "obsp", "raw/X", "raw.X")
_BY_VARIABLE = ("varm", "varp")
_COLUMNS = {"X": "var", "layers": "var", "raw/X": "raw/var", "raw.X": "raw.var"}
_LOOM_NAMES = {
    "cell": ("col_attrs", ("CellID", "obs_names", "cell_names")),
    "gene": ("row_attrs", ("Gene", "var_names", "gene_names", "Accession")),
}
_FRAME_CHUNK = (1 << 14, 64)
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
        raise InputError(
            f"{handle.location} is a MuData file with several modalities: {', '.join(names)}. "
            f"Name one by its path, as in {handle.location}/mod/{names[0]}."
        )
    return f"mod/{names[0]}" if names else ""


class _AnnDataFile(Hdf5File):
    """`X` is the matrix, and the tables `obs` and `var` name its rows and columns."""

    def __init__(self, file: StoredFile, handle: Handle, base: str) -> None:
        """`base` is empty, or the path of one modality of a MuData file and a slash."""
        super().__init__(file, handle)
        self._base = base

    def open(self, inside: str, options: SourceOptions) -> Source:
        own = f"{inside}/".removeprefix(self._base).strip("/")
        for name in {"": ("X",), "raw": ("raw/X", "raw.X")}.get(own, ()):
            if self.find(self._base + name) is not None:
                source = super().open(self._base + name, options)
                source.notes = (f"{self.name} is an AnnData file: reading {source.name}.", *source.notes)
                return source
        slot, _, key = own.partition("/")
        if slot in ("obsm", "varm") and key and (source_of_table := self._open_table(inside, options)):
            return source_of_table
        return super().open(inside, options)

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        source = super().open_array(array, options)
        if source.ids is None:
            source.ids = self._column(self._row_table(array.path), None, source.rows)
        if genes := self._column(_COLUMNS.get(self._slot(array.path)), None, source.columns):
            source.schema = Schema((Axis(source.columns, None, genes),))
        return source

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        if (table := self._row_table(matrix.path)) is None:
            return super().chosen_ids(matrix, source, name)
        column = name.removeprefix(self._base).removeprefix(f"{table}/")
        if (ids := self._column(table, column, source.rows)) is None:
            known = [column for column in self._columns(self._base + table) if not column.startswith("_")]
            cure = f"Choose among {', '.join(known)}, or leave it out" if known else "Leave it out"
            raise InputError(f"{option('ids', name)} is no column of {table} in {self.name}. {cure} for its index.")
        return ids

    def _open_table(self, path: str, options: SourceOptions) -> Source | None:
        """An entry of `obsm` or `varm` that is a data frame or, before AnnData 0.7, a field of their records."""
        holder, _, key = path.rpartition("/")
        if self.handle.is_group(path) and attribute(self.handle[path], "encoding-type") == "dataframe":
            source = self._open_frame(path)
        elif not self.handle.is_group(holder) and key in self._columns(holder):
            source = self._open_field(holder, key)
        else:
            return None
        row_axis(source.name, (), options)
        if options.ids is None:
            source.ids = self._column(self._row_table(path), None, source.rows)
        else:
            source.ids = self.chosen_ids(Array(path, (source.rows, source.columns), source.dtype), source, options.ids)
        return source

    def _open_frame(self, path: str) -> Source:
        name, types, paths, lengths = f"{self.name}/{path}", {}, [], set()
        listed = [str(column) for column in np.ravel(self.handle[path].attrs.get("column-order", ()))]
        for column in listed:
            node = self.handle[own := f"{path}/{column}"]
            is_nullable = self.handle.get(f"{own}/mask") is not None
            if is_nullable or not (self.handle.is_group(own) or "categories" in node.attrs):
                values = self.handle.dataset(f"{own}/values" if is_nullable else own)
                if values.dtype.kind in "biuf":
                    checked_chunks(f"{name}/{column}", values, self.file.folder.remote)
                    types[column] = np.promote_types(values.dtype, np.float32) if is_nullable else values.dtype
                    paths.append(own)
                    lengths.add(values.shape)
        if not types:
            raise InputError(f"The data frame {name} has no column of numbers. Name another entry.")
        if len(lengths) > 1 or len(length := lengths.pop()) != 1:
            raise Damage(f"the columns of {path} are not vectors of one length")
        shape, dtype = matrix_shape(name, (*length, len(types))), real_type(name, np.result_type(*types.values()))
        chunk = tuple(map(min, shape, _FRAME_CHUNK))
        source = ArrayInFile(_Frame(self.file, path, dtype, chunk, paths), layout_of(shape, dtype, chunk))
        source.schema = Schema.named(list(types))
        if others := [column for column in listed if column not in types]:
            source.notes = (f"The columns of {name} that hold no numbers are left out: {', '.join(others)}.",)
        return source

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
        return "obs" if self._slot(path) in _BY_OBSERVATION else "var" if self._slot(path) in _BY_VARIABLE else None

    def _columns(self, path: str) -> list[str]:
        if self.handle.is_group(path):
            return list(self.handle.children(path))
        return [] if (records := self.handle.get(path)) is None else list(records.dtype.names or ())

    def _column(self, table: str | None, name: str | None, length: int) -> RowIds | None:
        """Without a name, the index. None unless it is there, with that length."""
        if table is None or not (columns := self._columns(path := self._base + table)):
            return None
        in_records = not self.handle.is_group(path)
        key = name or (columns[0] if in_records else attribute(self.handle[path], "_index"))
        if key not in columns:
            return None
        values = self.handle[column := path if in_records else f"{path}/{key}"]
        if self.handle.is_group(column):
            values = self.handle.get(f"{column}/codes") or self.handle.get(f"{column}/values")
        if values is None or values.shape != (length,):
            return None
        label = f"{table}_names" if key in ("_index", "index") and name is None else key
        categories = f"{self._base}uns/{key}_categories"
        has_codes = in_records and values.dtype[key].kind in "iu" and self.handle.get(categories) is not None
        ids = Hdf5Ids(label, self.file, column, key if in_records else None, categories if has_codes else None)
        ids.dtype()  # names that are past a limit are to be refused now
        return ids


class _Frame(DecodedChunks):
    """Columns that are a dataset each, or a group of values and of a mask for those that are missing."""

    def __init__(
        self, file: StoredFile, path: str, dtype: np.dtype[Any], chunk: tuple[int, ...], columns: list[str]
    ) -> None:
        super().__init__(file, path, dtype, chunk)
        self._columns = columns

    def decode(self, handle: Handle, corner: tuple[int, ...], out: Dense) -> None:
        top, left = corner
        rows = slice(top, top + len(out))
        for path, column in zip(self._columns[left:], out.T, strict=False):
            values = handle[f"{path}/values" if handle.is_group(path) else path][rows]
            column[: len(values)] = values
            if handle.is_group(path):
                column[: len(values)][handle.dataset(f"{path}/mask")[rows]] = np.nan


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
            source = super().open_array(array, options)
            source.caution = (
                f"The cells of the Loom file {self.name} would now be the rows. The target keeps its rows, which are "
                "the genes. For a row for each cell, project into a new target."
            )
            return source
        along = options.row_dimension or "cell"
        source = self.open_with_axes(array, ("gene", "cell"), replace(options, row_dimension=along))
        across = "gene" if along == "cell" else "cell"
        source.ids = source.ids or self._names(along, source.rows)
        if names := self._names(across, source.columns):
            source.schema = Schema((Axis(source.columns, None, names),))
        source.notes += (f"{self.name} is a Loom file: its {along}s are the rows, and its {across}s the columns.",)
        return source

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        table, _ = _LOOM_NAMES[source.row_dimension or "gene"]
        return super().chosen_ids(matrix, source, f"{table}/{name}" if self.find(f"{table}/{name}") else name)

    def _names(self, dimension: str, length: int) -> RowIds | None:
        table, usual = _LOOM_NAMES[dimension]
        found = (self.find(f"{table}/{name}") for name in usual)
        return next((self.names_in(array) for array in found if array and array.shape == (length,)), None)
