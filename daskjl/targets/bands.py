"""Writing bands: each one's chunk and its receipt."""

import time
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, Self

from daskjl.arrays import Dense
from daskjl.storage import files
from daskjl.storage.retries import REQUESTS_AT_ONCE, in_parallel
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, write_receipt

_BATCH_BYTES = 2 << 20
_BATCH_SECONDS = 1.0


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
