"""The changes that a run makes to a target as a whole, each in an order that is safe to interrupt."""

from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.storage.retries import in_parallel
from daskjl.targets.array import METADATA_FILES, TargetArray
from daskjl.targets.attached import ATTACHED_FOLDER, attached_text, text_digest
from daskjl.targets.claim import Claim
from daskjl.targets.groups import ANNDATA_ARRAY, ParentGroups
from daskjl.targets.guard import CHUNK_NAME, MADE_WITH_ARRAY
from daskjl.targets.ledger import LEDGER_FOLDER
from daskjl.targets.receipts import RECEIPTS_FOLDER
from daskjl.targets.record import Record

_BANDS_AT_ONCE = 1000


@dataclass(frozen=True)
class TargetWriter:
    claim: Claim
    parents: ParentGroups
    dimensions: tuple[str, str]

    _texts: dict[str, str] = field(default_factory=dict)

    def attach(self, text: str) -> str:
        """Returns its digest. The text is written with the first record that names it."""
        self._texts[digest := text_digest(text)] = text
        return digest

    def start_afresh(self, array: TargetArray, record: Record, *, keep_attributes: bool = False) -> None:
        """Replace whatever array is there by one whose rows all read as NaN."""
        target = self.claim.target
        own, inside = in_parallel(files.names, [target / "daskjl", target])
        attributes = self._attributes() if keep_attributes and set(inside) & set(METADATA_FILES) else {}
        # The receipts go first and the old array stops saying `complete` before any chunk goes.
        self._remove(target / "daskjl", [name for name in own if name in MADE_WITH_ARRAY])
        others = set(METADATA_FILES) - set(self._publish(array, record, attributes))
        self._remove(
            target, [name for name in inside if name in (*others, LEDGER_FOLDER) or CHUNK_NAME.fullmatch(name)]
        )
        if "attached" in own:
            self._remove_other_texts(record)

    def save(self, array: TargetArray, record: Record) -> None:
        """Write the shape and the record, keeping the attributes and keys that others have added."""
        attributes = self._attributes()
        self._publish(array, record, attributes)
        if (old := attributes.get("daskjl")) and _digests(Record.from_attribute(old, "")) - _digests(record):
            self._remove_other_texts(record)

    def drop_bands_beyond(self, array: TargetArray, bands_before: int) -> None:
        """Otherwise removed rows would come back when the array grows again."""
        for first in range(array.bands, bands_before, _BANDS_AT_ONCE):
            bands = range(first, min(first + _BANDS_AT_ONCE, bands_before))
            self.claim.require()
            files.remove_files(array.location / RECEIPTS_FOLDER, [str(band) for band in bands])
            files.remove_files(array.location, [array.chunk_key(band) for band in bands])
            files.remove_if_empty([array.location / f"c/{band}" for band in bands])

    def _remove(self, folder: Location, names: list[str]) -> None:
        if names:
            self.claim.require()
            # Only a name without a dot can be a folder of chunks or receipts.
            in_parallel(files.remove, [folder / name for name in names if "." not in name])
            files.remove_files(folder, [name for name in names if "." in name])

    def _remove_other_texts(self, record: Record) -> None:
        folder = self.claim.target / ATTACHED_FOLDER
        with suppress(DeniedError):  # They are mere litter, and a bucket may forbid deleting.
            files.remove_files(folder, sorted(set(files.names(folder)) - _digests(record)))

    def _attributes(self) -> dict[str, Any]:
        node = node_at(self.claim.target)
        return node.attributes if node else {}

    def _publish(self, array: TargetArray, record: Record, attributes: dict[str, Any]) -> list[str]:
        for digest in _digests(record) & self._texts.keys():
            if attached_text(self.claim.target, digest) != (text := self._texts.pop(digest)):
                self.claim.write(self.claim.target / ATTACHED_FOLDER / digest, text.encode(), durable=True)
        attributes = {**attributes, **(ANNDATA_ARRAY if self.parents.in_anndata else {})}
        attributes["daskjl"] = {**attributes.get("daskjl", {}), **record.to_attribute()}
        documents = array.documents(self.dimensions, attributes)
        self.parents.publish(self.claim, documents)
        return list(documents)


def _digests(record: Record) -> set[str]:
    """Of the attached texts that it names."""
    return {*record.attached.values(), record.source.get("listing") or ""} - {""}
