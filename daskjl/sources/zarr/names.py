"""What a Zarr group says of a matrix in it: xarray's coordinates, or AnnData's tables `obs` and `var`."""

import json
import math
import posixpath
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError, warn
from daskjl.sources.cf_encoding import cf_encoding_of, dimension_names
from daskjl.sources.cf_times import decode_times, is_time
from daskjl.sources.chunks.versions import fingerprints
from daskjl.sources.coded import decoded
from daskjl.sources.files.container import in_pieces
from daskjl.sources.ids import HeldIds, RowIds, as_text, plain_names
from daskjl.sources.limits import check_name_length
from daskjl.sources.memory import foreign_faults
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import with_scalar_time
from daskjl.sources.zarr.metadata import Unfamiliar, parse_layout
from daskjl.spelling import option
from daskjl.storage.faults import DeniedError
from daskjl.storage.finding import find
from daskjl.storage.nodes import Node, read_node

_TABLES = {"X": "obs", "layers": "obs", "obsm": "obs", "obsp": "obs", "varm": "var", "varp": "var"}

Lookup = Callable[[str], Any]
"""From a path, relative to a matrix, to the Node or the zarr object that is there, or None."""


def described(
    open_matrix: Callable[[SourceOptions], Source], matrix: Any, path: str, look: Lookup, options: SourceOptions
) -> Source:
    """The matrix at `path`, a Node or an array of zarr's, with the names of its rows and columns."""
    document = _document(matrix)
    dimensions, attributes = dimension_names(document), document["attributes"]

    def with_labels(options: SourceOptions) -> Source:
        source = decoded(open_matrix(options), attributes)
        _name_rows(source, path, look, options.ids)
        shape, genes = source.row_shape or (source.columns,), _table_of_columns(path)
        if dimensions and None not in dimensions and source.codes is None:
            others = list(dimensions)
            others.remove(source.row_dimension)
            source.schema = Schema(_axes(others, shape, look), units_of(attributes))
            source.beside = partial(_variable, look)
        elif genes and source.schema is None:
            names = _readable(source.columns, lambda: _in_table(genes, look, None))
            source.schema = Schema((Axis(source.columns, None, names),)) if len(shape) == 1 else None
            source.beside = partial(_column_of_var, genes, look, source.columns, source.schema)
        source.attributes = attributes
        return source

    may_be_snapshot = dimensions and (options.is_part or options.row_dimension not in (None, *dimensions))
    return with_scalar_time(with_labels, _scalar_times(attributes, look) if may_be_snapshot else {}, options)


def _axes(dimensions: Any, shape: Any, look: Lookup) -> tuple[Axis, ...]:
    return tuple(
        Axis(length, dimension, _readable(length, partial(_coordinate, dimension, look, None)))
        for dimension, length in zip(dimensions, shape, strict=True)
    )


def _readable(length: int, find: Callable[[], tuple[Any, ...] | None]) -> RowIds | None:
    """Labels that are absent, unreadable or of another length leave the columns to go by position."""
    with suppress(InputError):
        if (found := find()) and _opened(found[1]).shape[0] == length:
            return ZarrIds(*found)
    return None


def _scalar_times(attributes: Mapping[str, Any], look: Lookup) -> dict[str, RowIds]:
    times: dict[str, RowIds] = {}
    for name in dict.fromkeys([*str(attributes.get("coordinates", "")).split(), "time"]):
        with suppress(DeniedError):
            array = look(f"../{name}")
            document = {} if array is None else _document(array)
            if document.get("shape") == [] and is_time(document["attributes"]):
                times[name] = HeldIds(name, ZarrIds(name, array).decoded(_opened(array), ...))
    return times


def _variable(look: Lookup, name: str) -> Labelled | None:
    if (array := look(f"../{name}")) is None or "shape" not in (document := _document(array)):
        return None
    with foreign_faults("Reading", name):
        values = np.asarray(_opened(array)[...])
    if values.dtype.kind in "iuf" and (cf := cf_encoding_of(name, document, values.dtype)):
        values = cf.decode(plain_names(values))
    dimensions = dimension_names(document)
    return Labelled(values, Schema(_axes(dimensions or [None] * values.ndim, values.shape, look)))


def _column_of_var(table: str, look: Lookup, length: int, schema: Schema | None, name: str) -> Labelled | None:
    if schema is None or (found := _in_table(table, look, name)) is None:
        return None
    column = ZarrIds(*found)
    if column.categories is not None:
        return Labelled(column.read(0, length), schema)
    with foreign_faults("Reading", name):
        values = np.asarray(_opened(column.values)[...])
        values = values[column.field] if column.field else values
        return Labelled(values if column.mask is None else np.where(_opened(column.mask)[...], 0, values), schema)


def _table_of_rows(path: str) -> str | None:
    """Its path from the matrix, if that is part of an AnnData."""
    *_, above, own = ["", *path.split("/")]
    name = _TABLES.get(above if above != "X" else "") or (own in ("X", "raw.X") and "obs")
    return f"{'../' * (1 + (above in _TABLES or above == 'raw'))}{name}" if name else None


def _table_of_columns(path: str) -> str | None:
    *_, above, own = ["", *path.split("/")]
    if above in _TABLES and above != "X":
        return "../../var" if above == "layers" else None
    return {"X": "../var", "raw.X": "../raw.var"}.get(own)


def _name_rows(source: Source, path: str, look: Lookup, chosen: str | None) -> None:
    """Names that are absent or unreadable are no fault, unless they were chosen."""
    try:
        found = _in_table(_table_of_rows(path), look, chosen) or _coordinate(source.row_dimension, look, chosen)
        ids = found and ZarrIds(*found)
        covered = ids and ids.covers(source.rows)
    except InputError as error:
        if chosen is not None:
            raise
        # A bucket that may not be listed denies what it does not have.
        if not (isinstance(error, DeniedError) and source.location and not source.location.is_local):
            warn(f"The rows of {source.name} go without their names. {error}")
        return
    if ids and covered:
        source.ids = ids
    elif chosen is not None:
        raise InputError(
            f"{option('ids', chosen)} is neither an array beside {source.name} nor a column of its AnnData table, with "
            f"one value for each of the {source.rows:,} rows. Check the name, or leave it out."
        )
    elif ids:
        source.notes += (f"{ids.name} has fewer values than {source.name} has rows, so it does not name them.",)


def in_files(matrix: Node) -> Lookup:
    def look(path: str) -> Node | None:
        place: Any = matrix.folder.location
        for step in path.split("/"):
            place = place and (place.parent if step == ".." else place / step)
        found = place and find(place)
        return read_node(found.folder) if found and found.file is None else None

    return look


def in_store(array: Any) -> Lookup:
    import zarr

    def look(path: str) -> Any:
        if not (path := posixpath.normpath(f"{array.path}/{path}".lstrip("/"))).startswith(".."):
            with suppress(FileNotFoundError, zarr.errors.NodeNotFoundError):
                return zarr.open_array(array.store, path=path, mode="r")
        return None

    return look


def _coordinate(dimension: str | None, look: Lookup, chosen: str | None) -> tuple[Any, ...] | None:
    name = chosen or dimension
    if not name or (array := look(f"../{name}")) is None or not (document := _document(array)).get("shape"):
        return None
    along = next(iter(dimension_names(document)), None)
    is_vector = len(document["shape"]) == 1 or (len(document["shape"]) == 2 and str(document.get("dtype"))[1:] == "S1")
    fits = along == dimension or (chosen and None in (along, dimension))
    return (name, array) if is_vector and fits else None


def _in_table(place: str | None, look: Lookup, chosen: str | None) -> tuple[Any, ...] | None:
    if not place or not isinstance(table := look(place), Node):
        return None
    name = place.rpartition("/")[2]
    if table.is_array:  # records, in early versions of AnnData
        fields = (
            [field[0] for field in table.document["dtype"]] if isinstance(table.document.get("dtype"), list) else []
        )
        field = chosen or next(iter(fields), None)
        categories = chosen and field in fields and look(f"{place}/../uns/{field}_categories")
        return (chosen or f"{name}_names", table, categories or None, None, field) if field in fields else None
    key = chosen.removeprefix(f"{name}/") if chosen else table.attributes.get("_index")
    if not key or (column := table.child(key)) is None:
        return None
    label = f"{name}_names" if chosen is None and key in ("_index", "index") else key
    if column.is_array:
        categories = column.attributes.get("categories")
        return label, column, table.child(categories) if isinstance(categories, str) else None
    categories = column.child("categories")
    if categories and not categories.is_array:
        categories = categories.child("values")
    values = column.child("codes") or column.child("values")
    return (label, values, categories, column.child("mask")) if values else None


@dataclass(frozen=True)
class ZarrIds(RowIds):
    """`values` are codes where there are `categories`. Each array is a Node, or one of zarr's own."""

    name: str
    values: Any
    categories: Any = None
    mask: Any = None
    field: str | None = None

    def covers(self, rows: int) -> bool:
        """Names are appended a moment before or after their rows. Text and times can be left blank meanwhile."""
        return self.read(0, 1).dtype.kind in "OM" or _document(self.values)["shape"][0] >= rows

    def read(self, start: int, stop: int) -> Dense:
        with foreign_faults("Reading the names in", self.name):
            array = _opened(self.values)
            width = array.dtype.itemsize * math.prod(array.shape[1:])
            check_name_length(self.name, width)
            names = in_pieces(lambda first, last: self.decoded(array, slice(first, last)), start, stop, width)
        if lacking := stop - start - len(names):
            if names.dtype.kind not in "OM":
                raise InputError(f"{self.name} has fewer than {stop:,} values. Give each row a name.")
            names = np.append(names, np.full(lacking, "", names.dtype))  # as a time, that is NaT
        return names

    def version(self, start: int, stop: int) -> str | None:
        if not isinstance(self.values, Node) or self.categories or self.mask:
            return None
        node = self.values.reread()
        meaning = json.dumps({**node.document, "shape": min(node.shape[0], stop)}, sort_keys=True)
        with suppress(Unfamiliar):
            layout = parse_layout({**node.document, "fill_value": 0}, np.dtype(np.uint8))
            return fingerprints(node.folder, layout, meaning, [range(start, stop)])[0].digest
        return None

    def part(self, start: int, stop: int) -> RowIds:
        return self if isinstance(self.values, Node) else HeldIds(self.name, self.read(start, stop), start)

    def decoded(self, array: Any, rows: Any) -> Dense:
        values = np.atleast_1d(array[rows])
        values = values[self.field] if self.field else values
        if self.categories is not None:  # a missing value has the code -1
            names, known = np.full(len(values), "", object), values >= 0
            if known.any():
                distinct, places = np.unique(values[known], return_inverse=True)
                names[known] = as_text(np.asarray(_opened(self.categories)[distinct]))[places]
            return names
        if self.mask is not None:
            return np.where(_opened(self.mask)[rows][: len(values)], "", as_text(values))
        if values.ndim == 2:  # netCDF has text as a matrix of single characters
            values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
        values, document = plain_names(values), _document(self.values)
        attributes = document["attributes"]
        cf = cf_encoding_of(self.name, document, values.dtype) if values.dtype.kind in "iuf" else None
        if cf and attributes.keys() & {"scale_factor", "add_offset"}:
            values = cf.decode(values)
        # The fill value 0 is Zarr's default, and here stands for the first moment rather than for none.
        missing = [] if cf is None or cf.zero_fill_masks else list(cf.missing)
        return decode_times(values, {**attributes, "_FillValue": None, "missing_value": missing})


def _document(array: Any) -> dict[str, Any]:
    if isinstance(array, Node):
        return array.document
    from daskjl.sources.zarr.any_store import document_of

    return document_of(array)


def _opened(array: Any) -> Any:
    from daskjl.sources.zarr.opening import with_zarr

    if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps({**_document(array), "attributes": None})):
        raise InputError("They are stored with pickle, which could run code when read. Store them as plain text.")
    return with_zarr(array) if isinstance(array, Node) else array
