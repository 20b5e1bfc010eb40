"""A Zarr array, version 2 or 3."""

from dataclasses import replace
from pathlib import Path

from daskjl.errors import InputError
from daskjl.sources.cf_encoding import CfEncoding, cf_encoding_of, dimension_names
from daskjl.sources.chunks import versions
from daskjl.sources.chunks.decoding import Decoder
from daskjl.sources.chunks.layout import ChunkLayout
from daskjl.sources.chunks.source import ChunkedSource
from daskjl.sources.chunks.value_rules import value_rules
from daskjl.sources.limits import flattening_notes, real_type
from daskjl.sources.zarr.metadata import parse_layout, stored_type
from daskjl.storage.faults import changed
from daskjl.storage.nodes import Node, damaged_metadata, read_node


class ZarrSource(ChunkedSource):
    """Raises Unfamiliar for an array that has to be left to zarr."""

    def __init__(self, node: Node) -> None:
        layout, cf = _describe(node)
        super().__init__(node.name, node.folder, layout, cf)
        Decoder(layout, node.name)  # a missing codec is to show now, not on a worker
        self.row_dimension = next(iter(dimension_names(node.document)), None)
        self.notes = flattening_notes(node.name, node.shape) + ((cf.note(node.name),) if cf else ())

    def stamp(self) -> str | None:
        """The fingerprints of shards read their indexes, to count the gaps."""
        return None if self._layout.index is None else self.files_digest()

    def files_digest(self) -> str | None:
        return versions.stamp(self._folder, f"{self.rows} {self._meaning}")

    def check_unchanged(self) -> None:
        self.has_grown()

    def has_grown(self) -> bool:
        node = read_node(self._folder)
        if node is None or not node.is_array:
            raise changed(self.name, "vanished")
        layout, cf = _describe(node)
        if layout.shape[0] < self.rows or value_rules(layout, cf) != self._meaning:
            raise changed(self.name, "changed")
        return layout.shape[0] > self.rows


def _describe(node: Node) -> tuple[ChunkLayout, CfEncoding | None]:
    try:
        dtype = real_type(node.name, stored_type(node.document))
        layout = parse_layout(node.document, dtype)
    except (LookupError, TypeError, AttributeError, OverflowError, ValueError) as error:
        if isinstance(error, InputError):
            raise
        raise damaged_metadata(node.name, f"{type(error).__name__}: {error}") from error
    # Before version 2 had `dimension_separator`, only the folders showed that keys are nested.
    may_be_nested = layout.key.startswith("{}.") and "dimension_separator" not in node.document
    if may_be_nested and node.folder.location.is_local and Path(node.name, "0").is_dir():
        layout = replace(layout, key=layout.key.replace(".", "/"))
    return layout, cf_encoding_of(node.name, node.document, dtype)
