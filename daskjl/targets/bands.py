"""Writing bands: each one's chunk, and then its receipt."""

import threading
from collections import deque
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from dataclasses import replace
from functools import partial
from typing import Any, Self

from daskjl.arrays import Dense
from daskjl.storage.retries import REQUESTS_AT_ONCE, in_parallel
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, write_receipt

_BYTES_UNDER_WAY = 4 << 20


class BandWriter:
    """A context manager, at whose end all is written. It holds two chunks at most, or a few small ones.

    To an object store bands travel in waves while the next are computed. A wave checks the claim, and at once sends the
    chunks that are ready and the receipts of the wave before. So one check serves several uploads, and yet no upload
    begins later than one request after a check.
    """

    def __init__(self, array: TargetArray, claim: Claim) -> None:
        self._array, self._claim = array, claim
        self._ready: deque[tuple[int, bytes, Receipt]] = deque()
        self._room = threading.Semaphore(min(max(_BYTES_UNDER_WAY // array.chunk_bytes, 2), REQUESTS_AT_ONCE // 2))
        self._uploader = ThreadPoolExecutor(1, thread_name_prefix="daskjl-upload")
        self._failure: Exception | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        self._uploader.shutdown()
        if kind is None and self._failure:
            raise self._failure

    def write(self, band: int, values: Dense, **made_from: Any) -> None:
        """`made_from` are the other fields of its Receipt. `values` may be reused as soon as this returns."""
        if not self._array.location.is_local:
            self._room.acquire()
        if self._failure:
            raise self._failure
        body, checksum = self._array.encode(values)
        receipt = Receipt(rows=len(values), chunk_checksum=checksum.hex(), **made_from)
        if self._array.location.is_local:
            self._claim.write(self._array.chunk(band), body, checksum)
            write_receipt(self._claim, band, receipt)
        else:
            self._ready.append((band, b"".join((body, checksum)), receipt))
            self._uploader.submit(copy_context().run, self._send_waves)

    def _send_waves(self) -> None:
        due: list[tuple[int, Receipt]] = []
        try:
            while not self._failure and (self._ready or due):
                self._claim.require()
                uploads = [partial(self._send_chunk, *self._ready.popleft()) for _ in range(len(self._ready))]
                receipts = [partial(write_receipt, self._claim, *each, checked=True) for each in due]
                due = [sent for sent in in_parallel(lambda send: send(), [*uploads, *receipts]) if sent]
                count = len(uploads)
                del uploads  # and with them the chunks, before there is room for more
                for _ in range(count):
                    self._room.release()
        except Exception as error:
            self._failure = error
            self._room.release()

    def _send_chunk(self, band: int, content: bytes, receipt: Receipt) -> tuple[int, Receipt]:
        version = self._claim.write(self._array.chunk(band), content, checked=True)
        return band, replace(receipt, chunk_version=version)
