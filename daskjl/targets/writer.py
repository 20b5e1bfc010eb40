"""The changes that a run makes to a target as a whole, each in an order that is safe to interrupt."""

from dataclasses import dataclass
from typing import Any

from daskjl.storage.nodes import node_at
from daskjl.targets import files
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.groups import ANNDATA_ARRAY, ParentGroups
from daskjl.targets.guard import CHUNK_NAME
from daskjl.targets.metadata import METADATA_FILES, array_documents
from daskjl.targets.receipts import bands_with_receipts, receipt_file
from daskjl.targets.record import Record


@dataclass(frozen=True)
class TargetWriter:
    claim: Claim
    parents: ParentGroups
    dimensions: tuple[str, str]

    def start_afresh(self, array: TargetArray, record: Record, *, keep_attributes: bool = False) -> None:
        """Replace whatever array is there by one whose rows all read as NaN."""
        target = self.claim.target
        # The receipts go first and the old array stops saying `complete` before any chunk goes.
        self.claim.require()
        files.remove(target / "daskjl/bands")
        own = self._publish(array, record, self._attributes() if keep_attributes else {})
        for name in files.names(target):
            if CHUNK_NAME.fullmatch(name) or (name in METADATA_FILES and name not in own):
                files.remove(target / name)

    def save(self, array: TargetArray, record: Record) -> None:
        """Write the shape and the record, keeping the attributes and keys that others have added."""
        self._publish(array, record, self._attributes())

    def drop_bands_beyond(self, array: TargetArray, bands_before: int) -> None:
        """Otherwise removed rows would come back when the array grows again."""
        self.claim.require()
        beyond = {*range(array.bands, bands_before), *bands_with_receipts(array.location)}
        for band in sorted(band for band in beyond if band >= array.bands):
            chunk = array.chunk(band)
            files.remove(chunk if array.zarr_format == 2 else chunk.parent or chunk)
            files.remove(receipt_file(array.location, band))

    def _attributes(self) -> dict[str, Any]:
        node = node_at(self.claim.target)
        return node.attributes if node else {}

    def _publish(self, array: TargetArray, record: Record, attributes: dict[str, Any]) -> list[str]:
        attributes = {**attributes, **(ANNDATA_ARRAY if self.parents.in_anndata else {})}
        attributes["daskjl"] = {**attributes.get("daskjl", {}), **record.to_attribute()}
        shape = array.rows, array.k
        documents = array_documents(array.zarr_format, shape, array.band_rows, array.dtype, self.dimensions, attributes)
        self.parents.publish(self.claim, documents)
        return list(documents)
