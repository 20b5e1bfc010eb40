"""The names of a target's rows, in `daskjl/ids/`: a file for each run of rows, so an append rewrites only the last.

A file is three lines: a checksum of the rest, a digest of what the names were read from, and the names as JSON.
"""

import hashlib
import json
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets.claim import Claim

ROWS_PER_FILE = 2**16

APPENDED_ROWS_PER_FILE = 2**10
"""In a target that `append` made, where the last file is written again for every batch."""


def ids_folder(target: Location) -> Location:
    return target / "daskjl/ids"


class StoredIds(NamedTuple):
    """One file of names."""

    origin: str | None
    text: bytes

    def parsed(self) -> tuple[str, Dense]:
        """What the names are called, and the names."""
        stored = json.loads(self.text)
        dtype = np.dtype(stored["dtype"])
        return stored["name"], np.array(stored["values"], np.int64 if dtype.kind == "M" else dtype).view(dtype)


def stored_ids(target: Location, number: int) -> StoredIds | None:
    """None if the file is absent or damaged."""
    return _intact(files.read(ids_folder(target) / str(number)))


def write_ids(
    claim: Claim, number: int, name: str, values: Dense, origin: str | None, *, durable: bool = False
) -> None:
    """Writes nothing if the file holds just this."""
    listed = values.view(np.int64) if values.dtype.kind == "M" else values
    body = (
        f"{origin or ''}\n{json.dumps({'name': name, 'dtype': values.dtype.str, 'values': listed.tolist()})}".encode()
    )
    content, file = _checksum(body) + b"\n" + body, ids_folder(claim.target) / str(number)
    if files.read(file) != content:
        claim.write(file, content, durable=durable)


def read_ids(target: Location, rows: int, *, appended: bool = False) -> tuple[str, Dense] | None:
    """What the names are called, and all of them; None unless each of the rows has one."""
    found = _parsed_files(target, range(-(-rows // _rows_per_file(appended))))
    if not found:
        return None
    # A killed append may have left more.
    values = np.concatenate([values for _, values in found])[: rows if appended else None]
    return (found[0][0], values) if len(values) == rows else None


def take_ids(target: Location, rows: Dense, *, appended: bool) -> tuple[str, Dense] | None:
    """Like `read_ids`, for these rows in their order. Only the files that hold them are read."""
    file_of_row, place = np.divmod(rows, _rows_per_file(appended))
    numbers, position = np.unique(file_of_row, return_inverse=True)
    found = _parsed_files(target, numbers.tolist())
    lengths = np.array([len(values) for _, values in found])
    if not found or (place >= lengths[position]).any():
        return None
    return found[0][0], np.concatenate([values for _, values in found])[(lengths.cumsum() - lengths)[position] + place]


def _rows_per_file(appended: bool) -> int:
    return APPENDED_ROWS_PER_FILE if appended else ROWS_PER_FILE


def _parsed_files(target: Location, numbers: Iterable[int]) -> list[tuple[str, Dense]]:
    """Empty unless all of them are intact, and call their names alike."""
    stored = list(map(_intact, files.read_many([ids_folder(target) / str(number) for number in numbers])))
    found = [file.parsed() for file in stored if file]
    return found if len(found) == len(stored) and len({name for name, _ in found}) == 1 else []


def _intact(content: bytes | None) -> StoredIds | None:
    checksum, _, body = (content or b"").partition(b"\n")
    origin, _, text = body.partition(b"\n")
    return StoredIds(origin.decode() or None, text) if checksum == _checksum(body) else None


def _checksum(body: bytes) -> bytes:
    return hashlib.sha256(body).hexdigest()[:16].encode()
