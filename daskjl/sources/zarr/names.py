"""What a Zarr group says of a matrix in it: xarray's coordinates, or AnnData's tables `obs` and `var`."""

import json
import math
import posixpath
import re
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError, warn
from daskjl.sources.anndata import ROW_TABLES, Column, Elements, Frame, column_of, with_genes
from daskjl.sources.cf_encoding import cf_encoding_of, decode_times, dimension_names, is_time
from daskjl.sources.chunks.versions import fingerprints
from daskjl.sources.ids import HeldIds, RowIds, StoredIds, plain_names
from daskjl.sources.limits import NAME_BYTES
from daskjl.sources.schema import Axis, Labelled, Schema, units_of
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Source, SourceOptions
from daskjl.sources.views import decoded, with_scalar_time
from daskjl.sources.zarr.array import Unfamiliar, parse_layout
from daskjl.spelling import option
from daskjl.storage.faults import DeniedError
from daskjl.storage.finding import find
from daskjl.storage.nodes import Node, read_node

Lookup = Callable[[str], Any]
"""From a path, relative to a matrix, to the Node or the zarr object that is there, or None."""


def described(
    open_matrix: Callable[[SourceOptions], Source], matrix: Any, path: str, look: Lookup, options: SourceOptions
) -> Source:
    """The matrix at `path`, a Node or an array of zarr's, with the names of its rows and columns."""
    document = _document(matrix)
    dimensions, attributes = dimension_names(document), document["attributes"]

    def with_labels(options: SourceOptions) -> Source:
        source = decoded(open_matrix(options), attributes).described(attributes=attributes)
        slot, root = _slot(path) if isinstance(matrix, Node) else ("", "")
        elements = _ZarrElements(matrix, root)
        source = _with_row_names(source, elements, ROW_TABLES.get(slot), look, options.ids)
        if not dimensions or None in dimensions or source.codes is not None:
            with suppress(InputError):  # labels that cannot be read leave the columns to go by position
                return with_genes(source, elements, slot)
            return source
        others = list(dimensions)
        others.remove(source.description.row_dimension)
        schema = Schema(_axes(others, source.description.row_shape, look), units_of(attributes))
        return source.described(schema=schema, beside=partial(_variable, look))

    may_be_one_map = dimensions and (options.is_part or options.row_dimension not in (None, *dimensions))
    return with_scalar_time(with_labels, _scalar_times(attributes, look) if may_be_one_map else {}, options)


def open_frame(frame: Node) -> Source:
    return Frame(frame.name, frame.folder.on_disk, _ZarrElements(frame, ".."), frame.folder.location.name)


def _axes(dimensions: Any, shape: Any, look: Lookup) -> tuple[Axis, ...]:
    """A coordinate that is absent, unreadable or of another length leaves its axis to go by position."""

    def labels(dimension: str | None, length: int) -> RowIds | None:
        with suppress(InputError):
            if (found := _coordinate(dimension, look, None)) and _opened(found.values).shape[0] == length:
                return found
        return None

    return tuple(Axis(length, name, labels(name, length)) for name, length in zip(dimensions, shape, strict=True))


def _scalar_times(attributes: Mapping[str, Any], look: Lookup) -> dict[str, RowIds]:
    times: dict[str, RowIds] = {}
    for name in dict.fromkeys([*str(attributes.get("coordinates", "")).split(), "time"]):
        with suppress(DeniedError):
            array = look(f"../{name}")
            document = {} if array is None else _document(array)
            if document.get("shape") == [] and is_time(document["attributes"]):
                times[name] = HeldIds(name, ZarrIds(name, array).read(0, 1))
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


def _slot(path: str) -> tuple[str, str]:
    """Which of AnnData's slots a matrix would be in, and the way from there to the AnnData. Empty for none."""
    *_, above, own = ["", *path.split("/")]
    for slot, root in ((f"{above}/{own}", "../.."), ("" if above == "X" else above, "../.."), (own, "..")):
        if slot in ROW_TABLES and (slot != own or own in ("X", "raw.X")):
            return slot, root
    return "", ""


def _with_row_names(source: Source, elements: Elements, table: str | None, look: Lookup, chosen: str | None) -> Source:
    """Names that are absent or unreadable are no fault, unless they were chosen."""
    try:
        ids: Column | ZarrIds | None = column_of(elements, table, chosen) if table else None
        ids = ids or _coordinate(source.description.row_dimension, look, chosen)
        # Names are appended a moment before or after their rows. Text and times can be left blank meanwhile.
        covered = ids and (ids.read(0, 1).dtype.kind in "OM" or ids.length >= source.rows)
    except InputError as error:
        if chosen is not None:
            raise
        # A bucket that may not be listed denies what it does not have.
        if not (isinstance(error, DeniedError) and source.location and not source.location.is_local):
            warn(f"The rows of {source.name} go without their names. {error}")
        return source
    if ids and covered:
        return source.described(ids=ids)
    if chosen is not None:
        raise InputError(
            f"{option('ids', chosen)} is neither an array beside {source.name} nor a column of its AnnData table, with "
            f"one value for each of the {source.rows:,} rows. Check the name, or leave it out."
        )
    if ids:
        return source.noted(f"{ids.name} has fewer values than {source.name} has rows, so it does not name them.")
    return source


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


def _coordinate(dimension: str | None, look: Lookup, chosen: str | None) -> "ZarrIds | None":
    name = chosen or dimension
    if not name or (array := look(f"../{name}")) is None or not (document := _document(array)).get("shape"):
        return None
    along = next(iter(dimension_names(document)), None)
    is_vector = len(document["shape"]) == 1 or (len(document["shape"]) == 2 and str(document.get("dtype"))[1:] == "S1")
    fits = along == dimension or (chosen and None in (along, dimension))
    return ZarrIds(name, array) if is_vector and fits else None


class _ZarrElements(Elements):
    """`root` is the way from the matrix to the AnnData."""

    def __init__(self, matrix: Node, root: str) -> None:
        self._matrix, self._root = matrix, root
        self._nodes: dict[str, Node | None] = {}

    def array(self, path: str) -> tuple[tuple[int, ...], np.dtype[Any]] | None:
        if (node := self._node(path)) is None or not node.is_array:
            return None
        fields = node.document.get("dtype")
        return node.shape, np.dtype(object) if not isinstance(fields, list) else _opened(node).dtype

    def attributes(self, path: str) -> Mapping[str, Any]:
        return node.attributes if (node := self._node(path)) else {}

    def vector(self, path: str, field: str | None = None) -> StoredIds:
        return ZarrIds(path, self._node(path), field)

    def check_unchanged(self) -> None:
        self._matrix.check_unchanged()

    def _node(self, path: str) -> Node | None:
        if path not in self._nodes:
            above, _, name = path.rpartition("/")
            if above in self._nodes:
                self._nodes[path] = (group := self._nodes[above]) and group.child(name)
            else:
                self._nodes[path] = in_files(self._matrix)(f"{self._root}/{path}")
        return self._nodes[path]


@dataclass(frozen=True)
class ZarrIds(StoredIds):
    """`values` is a Node, or an array of zarr's own. `field` is for an array of records."""

    name: str
    values: Any
    field: str | None = None

    _array: Any = None
    """zarr's array, while one `read` lasts. It is opened anew for each, since names may have been appended."""

    @property
    def length(self) -> int:
        return int(_document(self.values)["shape"][0])

    @property
    def travels(self) -> bool:
        return isinstance(self.values, Node)

    def read(self, start: int, stop: int) -> Dense:
        with foreign_faults("Reading the names in", self.name):
            return StoredIds.read(replace(self, _array=_opened(self.values)), start, stop)

    def stored(self, start: int, stop: int) -> Dense:
        with foreign_faults("Reading the names in", self.name):
            array = _opened(self.values) if self._array is None else self._array
            self._width_of(array)
            values = np.atleast_1d(array[start:stop] if array.ndim else array[...])
            return values[self.field] if self.field else values

    def width(self) -> int:
        return self._width_of(_opened(self.values) if self._array is None else self._array)

    def _width_of(self, array: Any) -> int:
        return NAME_BYTES.check(self.name, array.dtype.itemsize * math.prod(array.shape[1:]))

    def decoded(self, values: Dense) -> Dense:
        document = _document(self.values)
        attributes = document["attributes"]
        cf = cf_encoding_of(self.name, document, values.dtype) if values.dtype.kind in "iuf" else None
        if cf and attributes.keys() & {"scale_factor", "add_offset"}:
            values = cf.decode(values)
        # The fill value 0 is Zarr's default, and here stands for the first moment rather than for none.
        missing = [] if cf is None or cf.zero_fill_masks else list(cf.missing)
        return decode_times(values, {**attributes, "_FillValue": None, "missing_value": missing})

    def version(self, start: int, stop: int) -> str | None:
        if not isinstance(self.values, Node):
            return None
        node = self.values.reread()
        meaning = json.dumps({**node.document, "shape": min(node.shape[0], stop)}, sort_keys=True)
        with suppress(Unfamiliar):
            layout = parse_layout({**node.document, "fill_value": 0}, np.dtype(np.uint8))
            return fingerprints(node.folder, layout, meaning, [range(start, stop)])[0].digest
        return None


def _document(array: Any) -> dict[str, Any]:
    if isinstance(array, Node):
        return array.document
    from daskjl.sources.zarr.any_store import document_of

    return document_of(array)


def _opened(array: Any) -> Any:
    from daskjl.sources.zarr.any_store import with_zarr

    if re.search(r'"(id|name)": "(numcodecs\.)?pickle"', json.dumps({**_document(array), "attributes": None})):
        raise InputError("They are stored with pickle, which could run code when read. Store them as plain text.")
    return with_zarr(array) if isinstance(array, Node) else array
