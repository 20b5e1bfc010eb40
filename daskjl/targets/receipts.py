"""A receipt for each finished band, in `daskjl/bands/`: what it was made from, and the checksum it had."""

import json
from collections.abc import Sequence
from dataclasses import asdict, dataclass, fields

from daskjl.storage.location import Location
from daskjl.targets import files
from daskjl.targets.array import CHECKSUM_BYTES, TargetArray, checksum_of
from daskjl.targets.claim import Claim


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


def write_receipt(claim: Claim, band: int, receipt: Receipt) -> None:
    """Call it only once the chunk is written."""
    claim.write(receipt_file(claim.target, band), json.dumps(asdict(receipt)).encode())


def receipt_file(target: Location, band: int) -> Location:
    return target / f"daskjl/bands/{band}"


def bands_with_receipts(target: Location) -> list[int]:
    return sorted(int(name) for name in files.names(target / "daskjl/bands") if name.isdecimal())


def honoured_receipts(array: TargetArray, bands: Sequence[int], *, thorough: bool) -> list[Receipt | None]:
    """None where a band has no receipt, or its chunk is not the one described.

    Chunks are not synced to disk, so after a power cut a receipt may outlive its chunk. The length and stored checksum
    show most such damage at once; `thorough` reads each chunk and recomputes the checksum.
    """
    receipts = [_parse(text) for text in files.read_many([receipt_file(array.location, band) for band in bands])]
    chunks = [array.chunk(band) for band in bands]
    tails = [_sound_tail(chunk) for chunk in chunks] if thorough else files.read_many(chunks, array.chunk_bytes)
    return [
        receipt if receipt and tail and tail.hex() == receipt.chunk_checksum else None
        for receipt, tail in zip(receipts, tails, strict=True)
    ]


def _sound_tail(chunk: Location) -> bytes | None:
    content = files.read(chunk) or b""
    tail = content[-CHECKSUM_BYTES:]
    return tail if len(content) > CHECKSUM_BYTES and checksum_of(content[:-CHECKSUM_BYTES]) == tail else None


def _parse(text: bytes | None) -> Receipt | None:
    """Unknown keys are passed over. A receipt that lacks one which it needs vouches for nothing."""
    try:
        stored = {"source_files": None, "source_content": None, **json.loads(text or b"")}
        return Receipt(**{field.name: stored[field.name] for field in fields(Receipt) if field.name in stored})
    except (TypeError, ValueError):
        return None
