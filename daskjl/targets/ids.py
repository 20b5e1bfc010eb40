"""The names of a target's rows, in `daskjl/ids/`: a file for each run of rows, so an append rewrites only the last.

A file is three lines: a checksum of the rest, a digest of what the names were read from, and the names as JSON.
"""

import hashlib
import json

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.claim import Claim

ROWS_PER_FILE = 2**16


def ids_folder(target: Location) -> Location:
    return target / "daskjl/ids"


def ids_origin(target: Location, number: int) -> str | None:
    """The digest that a file was written with; None if it has none, or is absent or damaged."""
    lines = _intact_lines(files.read(ids_folder(target) / str(number)))
    return (lines[0].decode() or None) if lines else None


def write_ids(claim: Claim, number: int, name: str, values: Dense, origin: str | None) -> None:
    """Writes nothing if the file holds just this."""
    listed = values.view(np.int64) if values.dtype.kind == "M" else values
    body = (
        f"{origin or ''}\n{json.dumps({'name': name, 'dtype': values.dtype.str, 'values': listed.tolist()})}".encode()
    )
    content, file = _checksum(body) + b"\n" + body, ids_folder(claim.target) / str(number)
    if files.read(file) != content:
        claim.write(file, content)


def read_ids(target: Location, rows: int) -> tuple[str, Dense] | None:
    """What the names are called, and all of them; None unless each of the rows has one."""
    numbers, pieces, names = range(-(-rows // ROWS_PER_FILE)), [], set()
    for content in files.read_many([ids_folder(target) / str(number) for number in numbers]):
        if not (lines := _intact_lines(content)):
            return None
        stored = json.loads(lines[1])
        dtype = np.dtype(stored["dtype"])
        pieces.append(np.array(stored["values"], np.int64 if dtype.kind == "M" else dtype).view(dtype))
        names.add(stored["name"])
    return (names.pop(), np.concatenate(pieces)) if len(names) == 1 and sum(map(len, pieces)) == rows else None


def _intact_lines(content: bytes | None) -> list[bytes]:
    checksum, _, body = (content or b"").partition(b"\n")
    return body.split(b"\n") if checksum == _checksum(body) else []


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest()[:16].encode()
