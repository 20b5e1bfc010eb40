"""A Zarr array, version 2 or 3."""

from dataclasses import replace
from pathlib import Path

from daskjl.errors import InputError
from daskjl.sources.cf_encoding import BFLOAT16, BFLOAT16_NAME, CfEncoding, cf_encoding_of, dimension_names
from daskjl.sources.chunks import versions
from daskjl.sources.chunks.decoding import Decoder
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.chunks.versions import value_rules
from daskjl.sources.limits import flattening_notes, matrix_shape, real_type, row_axis, rows_first
from daskjl.sources.source import SourceOptions
from daskjl.sources.zarr.metadata import parse_layout, stored_type
from daskjl.storage.faults import changed
from daskjl.storage.nodes import Node, damaged_metadata, read_node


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
