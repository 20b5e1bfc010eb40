"""Writing a target's metadata and its bands, each change in an order that is safe to interrupt."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from contextvars import copy_context
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

from daskjl.arrays import Dense
from daskjl.storage import files
from daskjl.storage.faults import DeniedError
from daskjl.storage.location import Location
from daskjl.storage.nodes import node_at
from daskjl.storage.retries import REQUESTS_AT_ONCE, in_parallel
from daskjl.targets.array import METADATA_FILES, TargetArray
from daskjl.targets.attached import ATTACHED_FOLDER, attached_text, text_digest
from daskjl.targets.claim import Claim
from daskjl.targets.groups import ANNDATA_ARRAY, ParentGroups
from daskjl.targets.guard import CHUNK_NAME, MADE_WITH_ARRAY
from daskjl.targets.ledger import LEDGER_FOLDER
from daskjl.targets.receipts import RECEIPTS_FOLDER, Receipt, write_receipt
from daskjl.targets.record import Record

_BANDS_AT_ONCE = 1000
_BATCH_BYTES = 2 << 20
_BATCH_SECONDS = 1.0


@dataclass(frozen=True)
class TargetWriter:
    """Makes the changes that concern a target as a whole."""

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


class BandWriter:
    """A context manager, at whose end all is written. It holds two chunks at most, or a few small ones.

    To an object store bands travel in batches while the next are computed. A batch checks the claim and then sends all
    its files at once, so no upload begins later than one request after a check. A receipt may thus arrive before its
    chunk, which is safe: it counts only beside a chunk with its checksum.
    """

    def __init__(self, array: TargetArray, claim: Claim) -> None:
        self._array, self._claim = array, claim
        self.uploaded_receipts: list[bytes] = []
        """For `remember_receipts` in the process that will check them."""
        self._batch: dict[int, tuple[bytes, Receipt | None]] = {}
        self._batch_size = min(_BATCH_BYTES // array.chunk_bytes, REQUESTS_AT_ONCE // 2)
        self._uploader = ThreadPoolExecutor(1, thread_name_prefix="daskjl-upload")
        self._upload: Future[None] | None = None
        self._last_sent = time.monotonic()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        """Finished bands are kept even if the next one failed, whose error is then the one to report."""
        with self._uploader:
            try:
                if self._batch:
                    self._send(self._batch)  # beside the one under way
                self._wait()
            except Exception:
                if kind is None:
                    raise

    def write(self, band: int, values: Dense, **made_from: Any) -> None:
        """`made_from` are the other fields of its Receipt. `values` may be reused as soon as this returns.

        An appended band has no receipt, since it cannot be made again. For the same reason it is synced to disk.
        """
        body, checksum = self._array.encode(values)
        receipt = Receipt(rows=len(values), chunk_checksum=checksum.hex(), **made_from) if made_from else None
        if self._array.location.is_local:
            self._claim.write(self._array.chunk(band), body, checksum, durable=receipt is None)
            if receipt is not None:
                write_receipt(self._claim, band, receipt)
            return
        self._batch[band] = b"".join((body, checksum)), receipt
        if len(self._batch) >= self._batch_size or time.monotonic() > self._last_sent + _BATCH_SECONDS:
            self._send_batch()

    def _wait(self) -> None:
        if self._upload is not None:
            self._upload.result()

    def _send_batch(self) -> None:
        batch, self._batch = self._batch, {}
        self._wait()
        self._upload = self._uploader.submit(copy_context().run, self._send, batch)
        self._last_sent = time.monotonic()

    def _send(self, batch: dict[int, tuple[bytes, Receipt | None]]) -> None:
        array, claim = self._array, self._claim
        receipts = {
            band: replace(receipt, chunk_version=files.expected_version(array.location, content))
            for band, (content, receipt) in batch.items()
            if receipt is not None
        }
        chunks = [partial(claim.write, array.chunk(band), content) for band, (content, _) in batch.items()]
        versions = self._at_once([*chunks, *(partial(write_receipt, claim, *each) for each in receipts.items())])
        self.uploaded_receipts.extend([receipt.to_bytes() for receipt in receipts.values()])
        # Where the store encrypts with a managed key, its checksum cannot be foreseen.
        self._at_once([
            partial(write_receipt, claim, band, replace(receipt, chunk_version=version))
            for (band, receipt), version in zip(receipts.items(), versions, strict=False)
            if version != receipt.chunk_version
        ])  # fmt: skip

    def _at_once(self, writes: list[Callable[..., Any]]) -> list[Any]:
        if writes:
            self._claim.require()
        return in_parallel(lambda write: write(checked=True), writes)
