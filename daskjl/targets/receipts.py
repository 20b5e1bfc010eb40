"""A receipt for each finished band, in `daskjl/bands/`: what it was made from, and the checksum it had."""

import json
from collections.abc import Callable, Iterable, Sequence
from dataclasses import asdict, dataclass, fields
from typing import Any

from daskjl.storage import files
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import folder_at
from daskjl.storage.folder import UNKNOWN_VERSION
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.encodings import CHECKSUM_BYTES

RECEIPTS_FOLDER = "daskjl/bands"

# One entry of a listing costs about this many times less than a request of its own.
_LISTING_GAIN = 50
_BYTES_AT_ONCE = 16 << 20

_remembered: ExpiringCache[bytes] = ExpiringCache(capacity=4096, seconds=600)
"""Receipts by the checksum under which a store would list them, so an entry cannot be out of date."""


@dataclass(frozen=True)
class Receipt:
    rows: int
    matrix: str
    """A digest of the projection."""

    source_files: str | None
    source_content: str | None
    """Only taken under `checksum`."""

    chunk_checksum: str
    non_finite: str
    non_finite_values: int
    rows_with_gaps: int

    chunk_version: str | None = None
    """On S3, the size and ETag that the store gave the chunk."""

    def to_bytes(self) -> bytes:
        stored = asdict(self)
        if self.chunk_version is None:
            del stored["chunk_version"]  # release 1 disowns a receipt with a key that it does not know
        return json.dumps(stored).encode()


def write_receipt(claim: Claim, band: int, receipt: Receipt, *, checked: bool = False) -> None:
    claim.write(receipt_file(claim.target, band), receipt.to_bytes(), checked=checked)


def remember_receipts(target: Location, texts: Iterable[bytes]) -> None:
    """Spares this process a request for each, for as long as the store holds just that text."""
    for text in texts:
        if version := files.expected_version(target, text):
            _remembered.put(version, text)


def receipt_file(target: Location, band: int) -> Location:
    return target / _receipt_key(band)


def _receipt_key(band: int) -> str:
    return f"{RECEIPTS_FOLDER}/{band}"


def has_receipts(target: Location) -> bool:
    return any(name.isdecimal() for name in files.names(target / RECEIPTS_FOLDER, limit=100))


def honoured_receipts(array: TargetArray, bands: Sequence[int], *, thorough: bool) -> list[Receipt | None]:
    """None where a band has no receipt, or its chunk is not the one described.

    Chunks are not synced to disk, so after a power cut a receipt may outlive its chunk. The length and stored checksum
    show most such damage at once; `thorough` reads each chunk and recomputes the checksum.
    Neither is needed where an object store's own checksum is still the one on the receipt.
    """
    versions = _versions(array, bands, array.chunk_key)
    sizes = (str(array.chunk_bytes + CHECKSUM_BYTES), UNKNOWN_VERSION)
    texts = _receipt_texts(array, [band for band in bands if (versions[band] or "").partition(":")[0] in sizes])
    receipts = {band: receipt for band, text in texts.items() if (receipt := _parse(text))}
    doubtful = [band for band, receipt in receipts.items() if receipt.chunk_version != versions[band]]
    chunks = [array.chunk(band) for band in doubtful]
    tails = _sound_tails(array, chunks) if thorough else files.read_many(chunks, array.chunk_bytes)
    for band, tail in zip(doubtful, tails, strict=True):
        if not tail or tail.hex() != receipts[band].chunk_checksum:
            del receipts[band]
    return [receipts.get(band) for band in bands]


def _receipt_texts(array: TargetArray, bands: Sequence[int]) -> dict[int, bytes | None]:
    texts: dict[int, bytes | None] = dict.fromkeys(bands)
    if files.expected_version(array.location, b"") and _prefixes(array, bands, _receipt_key):
        listed = _versions(array, bands, _receipt_key)
        texts = {band: _remembered.get(version) for band, version in listed.items() if version}
    unknown = [band for band, text in texts.items() if text is None]
    texts.update(zip(unknown, files.read_many([receipt_file(array.location, band) for band in unknown]), strict=True))
    remember_receipts(array.location, filter(None, texts.values()))
    return texts


def _versions(array: TargetArray, bands: Sequence[int], key: Callable[[int], str]) -> dict[int, str | None]:
    with storage_faults(array.location, "look at the bands of"):
        found = folder_at(array.location).versions([key(band) for band in bands], _prefixes(array, bands, key))
    return dict(zip(bands, found, strict=True))


def _prefixes(array: TargetArray, bands: Sequence[int], key: Callable[[int], str]) -> list[str]:
    """What to list for these bands' files; nothing if asking for each is cheaper.

    Keys are listed in the order of text, so bands 123000 to 123999 come with all others that begin with 123.
    """
    starts, before = {band // 1000 for band in bands}, key(0).partition("0")[0]
    listed = sum(_count_beginning_with(start, array.bands) for start in starts)
    if len(bands) < 3 or listed > _LISTING_GAIN * len(bands):
        return []
    return [before] if 0 in starts else [f"{before}{start}" for start in starts]


def _count_beginning_with(start: int, stop: int) -> int:
    """Of the numbers below `stop`; all of them for 0."""
    scales = [10**digits for digits in range(len(str(stop)))]
    return sum(len(range(start * scale, min((start + 1) * scale, stop))) for scale in scales) if start else stop


def _sound_tails(array: TargetArray, chunks: list[Location]) -> list[bytes | None]:
    def tail(chunk: Location) -> bytes | None:
        content = files.read(chunk) or b""
        whole = len(content) == array.chunk_bytes + CHECKSUM_BYTES
        return content[-CHECKSUM_BYTES:] if whole and array.encoding.is_sound(content) else None

    step = 1 if array.location.is_local else max(_BYTES_AT_ONCE // array.chunk_bytes, 1)
    return [found for first in range(0, len(chunks), step) for found in in_parallel(tail, chunks[first : first + step])]


def _parse(text: bytes | None) -> Receipt | None:
    """Unknown keys are passed over. A receipt that lacks one which it needs vouches for nothing."""
    try:
        stored: dict[str, Any] = {"source_files": None, "source_content": None, **json.loads(text or b"")}
        return Receipt(**{field.name: stored[field.name] for field in fields(Receipt) if field.name in stored})
    except (TypeError, ValueError):
        return None


def lost_bands(array: TargetArray) -> list[int]:
    """Those whose chunk is absent or cut short. This serves an appended target, which has no receipts."""
    sizes, found = (
        (str(array.chunk_bytes + CHECKSUM_BYTES), UNKNOWN_VERSION),
        _versions(array, range(array.bands), array.chunk_key),
    )
    return [band for band, version in found.items() if (version or "").partition(":")[0] not in sizes]
