"""A Zarr array, version 2 or 3, and the ChunkLayout that its metadata describes."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from daskjl.errors import InputError
from daskjl.sources.cf_encoding import (
    BFLOAT16,
    BFLOAT16_NAME,
    CfEncoding,
    bfloat16_bits,
    cf_encoding_of,
    dimension_names,
)
from daskjl.sources.chunks import versions
from daskjl.sources.chunks.decoding import Decoder
from daskjl.sources.chunks.layout import ChunkLayout, ShardIndex, Step, inverse
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.chunks.versions import value_rules
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type, row_axis, rows_first
from daskjl.sources.source import SourceOptions
from daskjl.storage.faults import changed
from daskjl.storage.nodes import Node, damaged_metadata, read_node

_V3_FIELDS = {
    *("zarr_format", "node_type", "shape", "data_type", "chunk_grid", "chunk_key_encoding", "fill_value", "codecs"),
    *("attributes", "dimension_names", "storage_transformers"),
}
_V3_TYPES = {"bool", *(f"{kind}{bits}" for kind in ("int", "uint") for bits in (8, 16, 32, 64))}
_V3_TYPES |= {f"{kind}{bits}" for kind, sizes in (("float", (16, 32, 64)), ("complex", (64, 128))) for bits in sizes}
# Their streams say all that a decoder needs, so whatever else a writer put in the configuration does no harm.
_SELF_DESCRIBING = {"zstd", "blosc", "gzip", "zlib", "lz4", "bz2"}
_BYTE_CODECS = _SELF_DESCRIBING | {"crc32c", "crc32", "adler32", "fletcher32", "jenkins_lookup3", "lzma", "shuffle"}


class Unfamiliar(Exception):
    """Metadata that only zarr itself may be able to read."""


class ZarrSource(ChunkedSource):
    """Raises Unfamiliar for an array that has to be left to zarr."""

    def __init__(self, node: Node, options: SourceOptions | None = None) -> None:
        """Without `options`, it may be a vector."""
        dimensions = dimension_names(node.document)
        self._axis = row_axis(node.name, dimensions, options) if options else 0
        shape = rows_first(node.shape, self._axis)
        if options:
            matrix_shape(node.name, shape)
        layout, cf = _describe(node, self._axis)
        super().__init__(node.name, node.folder, layout, cf)
        Decoder(layout, node.name)  # a missing codec is to show now, not on a worker
        along = dimensions[self._axis] if dimensions else None
        notes = flattening_notes(node.name, shape, along) + ((cf.note(node.name),) if cf else ())
        if cf is None and (unused := sorted(node.attributes.keys() & {"scale_factor", "add_offset"})):
            notes += (f"{node.name} does not name its dimensions, so its {' and '.join(unused)} is not applied.",)
        self.description = replace(self.description, row_dimension=along, notes=notes)

    def stamp(self) -> str | None:
        """The fingerprints of shards read their indexes, to count the absent chunks."""
        return None if self._layout.index is None else self.files_digest()

    def files_digest(self) -> str | None:
        return versions.stamp(self._folder, f"{self.rows} {self._meaning}")

    def has_grown(self) -> bool:
        node = read_node(self._folder)
        if node is None or not node.is_array:
            raise changed(self.name, "vanished")
        layout, cf = _describe(node, self._axis)
        if layout.shape[0] < self.rows or value_rules(layout, cf) != self._meaning:
            raise changed(self.name, "changed")
        return layout.shape[0] > self.rows


def _describe(node: Node, axis: int) -> tuple[ChunkLayout, CfEncoding | None]:
    try:
        dtype = real_type(node.name, stored := stored_type(node.document))
        layout = parse_layout(node.document, stored if isinstance(stored, str) else dtype)
    except (LookupError, TypeError, AttributeError, OverflowError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise damaged_metadata(node.name, f"{type(error).__name__}: {error}") from error
    # Before version 2 had `dimension_separator`, only the folders showed that keys are nested.
    may_be_nested = layout.key.startswith("{}.") and "dimension_separator" not in node.document
    if may_be_nested and node.folder.location.is_local and Path(node.name, "0").is_dir():
        layout = replace(layout, key=layout.key.replace(".", "/"))
    cf = cf_encoding_of(node.name, node.document, dtype)
    if stored == BFLOAT16_NAME:
        cf = replace(cf, from_bfloat16=True) if cf else BFLOAT16
    return layout.with_rows_on(axis) if axis < len(layout.shape) else layout, cf


def stored_type(document: Mapping[str, Any]) -> np.dtype[Any] | str:
    """The type of the values, or its name if NumPy has no such type."""
    if "data_type" in document:
        name = document["data_type"]
        name = str(name["name"] if isinstance(name, Mapping) else name)
        return np.dtype(name) if name in _V3_TYPES else name
    if document["dtype"] == BFLOAT16_NAME:  # which NumPy knows only once ml_dtypes is imported
        return BFLOAT16_NAME
    try:
        return np.dtype(document["dtype"]) if isinstance(document["dtype"], str) else "structured"
    except TypeError:
        return str(document["dtype"])


def parse_layout(document: Mapping[str, Any], dtype: np.dtype[Any] | str) -> ChunkLayout:
    """Raises Unfamiliar, or for nonsense KeyError, TypeError, ValueError and their like. Text stands for bfloat16."""
    if isinstance(dtype, str):
        fill, dtype = document.get("fill_value"), np.dtype("<u2")
        if not str(fill).startswith("0x"):
            fill = int(bfloat16_bits(float(fill or 0)))
        document = {**document, "fill_value": fill, **({"data_type": "uint16"} if "data_type" in document else {})}
    layout = _version_3(document, dtype) if "data_type" in document else _version_2(document, dtype)
    if len(layout.shape) > 1:
        return layout
    index = layout.index and replace(layout.index, order=(0, 1))
    shape, chunk, file = (*layout.shape, 1), (*layout.chunk, 1), (*layout.file, 1)
    return replace(layout, shape=shape, chunk=chunk, file=file, order=(0, 1), index=index)


def _version_2(document: Mapping[str, Any], dtype: np.dtype[Any]) -> ChunkLayout:
    shape = tuple(document["shape"])
    chunk = _extents(document["chunks"], len(shape))
    axes = tuple(range(len(shape)))
    codecs = [document.get("compressor"), *reversed(document.get("filters") or [])]
    return ChunkLayout(
        shape=shape,
        stored_type=dtype,
        chunk=chunk,
        file=chunk,
        order={"C": axes, "F": axes[::-1]}[document.get("order", "C")],
        key={".": ".", "/": "/"}[document.get("dimension_separator") or "."].join(["{}"] * len(shape)),
        steps=tuple(_step(codec["id"], _with_numbers(codec, dtype)) for codec in codecs if codec),
        fill=_fill(document.get("fill_value"), dtype),
    )


def _with_numbers(codec: Mapping[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    """netCDF-C writes numbers as text, and for the size of what it shuffles 0, which means that of a value."""
    settings = {
        name: int(value) if isinstance(value, str) and value.isdecimal() else value for name, value in codec.items()
    }
    if codec["id"] == "shuffle" and settings.get("elementsize") == 0:
        settings["elementsize"] = dtype.itemsize
    return settings


def _version_3(document: Mapping[str, Any], dtype: np.dtype[Any]) -> ChunkLayout:
    grid, grid_settings = _named(document["chunk_grid"])
    extensions = [value for name, value in document.items() if name not in _V3_FIELDS]
    optional = all(isinstance(value, Mapping) and value.get("must_understand") is False for value in extensions)
    if grid != "regular" or document.get("storage_transformers") or not optional:
        raise Unfamiliar
    shape = tuple(document["shape"])
    chunk = file = _extents(grid_settings["chunk_shape"], len(shape))
    order, codecs = _transposed(tuple(range(len(shape))), document["codecs"])
    index = None
    if len(codecs) == 1 and (index := _shard_index(codecs[0], order)):
        sharding = _named(codecs[0])[1]
        chunk = tuple(_extents(sharding["chunk_shape"], len(shape))[axis] for axis in inverse(order))
        if any(outer % inner for outer, inner in zip(file, chunk, strict=True)):
            raise ValueError(f"chunks of {chunk} do not divide shards of {file}")
        order, codecs = _transposed(order, sharding["codecs"])
    steps = []
    while (name := _named(codecs[-1])[0].removeprefix("numcodecs.")) in _BYTE_CODECS:
        steps.append(_step(name, _named(codecs.pop())[1]))
    if len(codecs) == 1 and name in ("bytes", "endian"):
        endian = _named(codecs[0])[1].get("endian") or "little"
        dtype = dtype.newbyteorder("<" if {"little": True, "big": False}[endian] else ">")
    else:
        steps.append(_last_step(document, codecs, [chunk[axis] for axis in order]))
    key = _key(document["chunk_key_encoding"], len(shape))
    return ChunkLayout(
        shape, dtype, chunk, file, order, key, tuple(steps), _fill(document.get("fill_value"), dtype), index
    )


def _last_step(document: Mapping[str, Any], codecs: list[Any], chunk: list[int]) -> Step:
    """The remaining codecs, as an array that is a single chunk: an inner shard, or else something to leave to zarr."""
    single = {
        **{name: document[name] for name in ("zarr_format", "node_type", "data_type", "fill_value")},
        "shape": chunk,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
        "codecs": codecs,
    }
    if len(codecs) == 1 and _shard_index(codecs[0], ()):
        return {"id": "shard", "layout": parse_layout(single, stored_type(single))}
    return {"id": "zarr", "metadata": single}


def _named(extension: Any) -> tuple[str, Mapping[str, Any]]:
    return (extension, {}) if isinstance(extension, str) else (extension["name"], extension.get("configuration") or {})


def _step(name: str, settings: Mapping[str, Any]) -> Step:
    return {"id": name} if name in _SELF_DESCRIBING else {**settings, "id": name}


def _extents(values: Sequence[Any], axes: int) -> tuple[int, ...]:
    if len(values) != axes or not all(isinstance(value, int) and value > 0 for value in values):
        raise ValueError(f"{values} is no chunk shape for {axes} dimensions")
    return tuple(values)


def _transposed(order: tuple[int, ...], codecs: Sequence[Any]) -> tuple[tuple[int, ...], list[Any]]:
    """The order of the axes after the leading transpositions, and the codecs that follow them."""
    name, settings = _named(codecs[0])
    if name != "transpose":
        return order, list(codecs)
    axes = list(range(len(order)))
    given = settings["order"]
    permutation = {"C": axes, "F": axes[::-1]}[given] if isinstance(given, str) else given
    if sorted(permutation) != axes:
        raise ValueError(f"{given} is no order of {len(axes)} dimensions")
    return _transposed(tuple(order[axis] for axis in permutation), codecs[1:])


def _shard_index(codec: Any, order: tuple[int, ...]) -> ShardIndex | None:
    name, settings = _named(codec)
    if name != "sharding_indexed":
        return None
    (serializer, serializing), *others = map(_named, settings["index_codecs"])
    if serializer not in ("bytes", "endian") or [name for name, _ in others] not in ([], ["crc32c"]):
        return None
    at_start = {"start": True, "end": False}[settings.get("index_location", "end")]
    return ShardIndex(at_start, bool(others), ">u8" if serializing.get("endian") == "big" else "<u8", order)


def _key(encoding: Any, axes: int) -> str:
    name, settings = _named(encoding)
    if name not in ("default", "v2"):
        raise Unfamiliar
    separator = {".": ".", "/": "/"}[settings.get("separator", "/" if name == "default" else ".")]
    return separator.join(["c"] * (name == "default") + ["{}"] * axes)


def _fill(value: Any, dtype: np.dtype[Any]) -> Any:
    if isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(bytes.fromhex(value[2:]), dtype.newbyteorder(">"))[0]
    with np.errstate(over="ignore"):
        return dtype.type(float(value) if isinstance(value, str) else value or 0)
