"""An `.h5ad` file: `X` is the matrix, and the tables `obs` and `var` name its rows and columns."""

from typing import Any

from daskjl.errors import InputError
from daskjl.sources.files.array import Labelled
from daskjl.sources.files.container import Array
from daskjl.sources.hdf5.names import Hdf5Ids
from daskjl.sources.hdf5.opening import Hdf5File, attribute
from daskjl.sources.ids import RowIds
from daskjl.sources.source import Source, SourceOptions
from daskjl.spelling import option

_BY_OBSERVATION = ("X", "layers", "obsm", "obsp", "raw/X", "raw.X")
_BY_VARIABLE = ("varm", "varp")
_COLUMNS = {"X": "var", "layers": "var", "raw/X": "raw/var", "raw.X": "raw.var"}


def is_anndata(root: Any) -> bool:
    """Early versions wrote no attributes."""
    return attribute(root, "encoding-type") == "anndata" or all(name in root for name in ("X", "obs", "var"))


class AnnDataFile(Hdf5File):
    def open(self, inside: str, options: SourceOptions) -> Source:
        matrix = f"{inside}/X".lstrip("/")
        if inside not in ("", "raw") or self.find(matrix) is None:
            return super().open(inside, options)
        source = super().open(matrix, options)
        source.notes = (f"{self.name} is an AnnData file: reading {source.name}.", *source.notes)
        return source

    def open_array(self, array: Array, options: SourceOptions) -> Source:
        source = super().open_array(array, options)
        if source.ids is None:
            source.ids = self._column(_row_table(array), None, source.rows)
        genes = self._column(_COLUMNS.get(_slot(array)), None, source.columns)
        if genes and isinstance(source, Labelled):
            source.labels = ((genes, source.columns),)
        return source

    def chosen_ids(self, matrix: Array, source: Source, name: str) -> RowIds:
        if (table := _row_table(matrix)) is None:
            return super().chosen_ids(matrix, source, name)
        if (ids := self._column(table, name.removeprefix(f"{table}/"), source.rows)) is None:
            known = [column for column in self._columns(table) if not column.startswith("_")]
            cure = f"Choose among {', '.join(known)}, or leave it out" if known else "Leave it out"
            raise InputError(f"{option('ids', name)} is no column of {table} in {self.name}. {cure} for its index.")
        return ids

    def _columns(self, table: str) -> list[str]:
        node = self.handle.root.get(table, ())
        return list(node.dtype.names or () if isinstance(node, self.handle.h5py.Dataset) else node)

    def _column(self, table: str | None, name: str | None, length: int) -> RowIds | None:
        """Without a name, the index. None unless it is there, with that length."""
        if table is None or not (columns := self._columns(table)):
            return None
        node = self.handle[table]
        in_records = isinstance(node, self.handle.h5py.Dataset)
        key = name or (columns[0] if in_records else attribute(node, "_index"))
        if key not in columns:
            return None
        values = node if in_records else node[key]
        if isinstance(values, self.handle.h5py.Group):
            values = values.get("codes", values.get("values"))
        if values is None or values.shape != (length,):
            return None
        label = f"{table}_names" if key in ("_index", "index") and name is None else key
        return Hdf5Ids(label, self.file, table, key) if in_records else Hdf5Ids(label, self.file, f"{table}/{key}")


def _slot(array: Array) -> str:
    return array.path if array.path == "raw/X" else array.path.partition("/")[0]


def _row_table(array: Array) -> str | None:
    return "obs" if _slot(array) in _BY_OBSERVATION else "var" if _slot(array) in _BY_VARIABLE else None
