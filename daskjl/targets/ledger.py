"""The batches of a target that `append` made, in `daskjl-batches/`.

The ledger is a numbered list in pages, with an index by name, so neither an append nor a look-up reads all of it. An
append writes its entries, chunks and names first, and the array's new shape last. Whatever lies beyond that shape was
left by a run that was killed: it counts for nothing, and the next append writes over it.

Earlier releases refuse to overwrite an array that has a folder which they do not know. That is why this one does not
lie in `daskjl/`.
"""

import json
from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from daskjl.errors import InputError
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.storage.retries import in_parallel
from daskjl.targets.claim import Claim
from daskjl.targets.record import Record
from daskjl.variables import digest

LEDGER_FOLDER = "daskjl-batches"
_PER_PAGE = 128


class Batch(NamedTuple):
    number: int

    name: str
    """A job's values from the environment are concealed in it."""

    key: str
    """The `key_of` its true name."""

    start: int
    stop: int

    content: str
    """A digest of its rows and their names."""

    version: str | None = None
    key_in_folder: str | None = None
    """Of a file: its size and time or ETag, and the `key_of` its path below the folder that was given."""

    later_key: str | None = None
    """The `key_of` the file's path, if its folder has moved since."""

    non_finite_values: int = 0
    rows_skipped: int = 0
    """The target's totals after the step that added this batch."""


def key_of(name: str) -> str:
    return digest(name)[:32]


def read_batches(target: Location, numbers: range) -> list[Batch]:
    try:
        entries = json.loads(b"[" + b",".join(_lines(target, numbers)) + b"]")
        return [Batch(**{name: entry[name] for name in Batch._fields}) for entry in entries]
    except (KeyError, TypeError, ValueError) as error:
        raise _damaged(target, error) from error


def _lines(target: Location, numbers: range) -> list[bytes]:
    pages = range(numbers.start // _PER_PAGE, -(-numbers.stop // _PER_PAGE)) if numbers else range(0)
    texts = files.read_many([target / LEDGER_FOLDER / str(page) for page in pages])
    lines = [line for text in texts for line in (text or b"").splitlines()][numbers.start % _PER_PAGE :][: len(numbers)]
    if len(lines) < len(numbers) or not all(texts):
        raise _damaged(target, "some entries are missing")
    return lines


def _damaged(target: Location, cause: object) -> InputError:
    return InputError(f"The list of batches of {target} is damaged ({cause}). Restore {LEDGER_FOLDER}/ from a copy.")


def find_batch(target: Location, count: int, name: str) -> Batch | None:
    """Among the first `count`."""
    text = files.read(target / LEDGER_FOLDER / "names" / key_of(name)) or b""
    if not text.isdigit() or (number := int(text)) >= count:
        return None
    (batch,) = read_batches(target, range(number, number + 1))
    # Another batch may have got the number of one that was killed.
    return batch if key_of(name) in (batch.key, batch.later_key) else None


def batch_with_row(target: Location, count: int, row: int) -> Batch:
    def batch(number: int) -> Batch:
        return read_batches(target, range(number, number + 1))[0]

    return batch(bisect_right(range(count), row, key=lambda number: batch(number).stop))


def write_batches(claim: Claim, count: int, batches: Sequence[Batch]) -> None:
    """Adds them after the first `count`, or replaces those among them that have their numbers."""
    folder, pages = claim.target / LEDGER_FOLDER, dict[int, list[bytes]]()
    for batch in batches:
        page, line = divmod(batch.number, _PER_PAGE)
        if page not in pages:
            pages[page] = _lines(claim.target, range(page * _PER_PAGE, min((page + 1) * _PER_PAGE, count)))
        pages[page][line : line + 1] = [json.dumps(batch._asdict()).encode()]
    writes = {folder / "names" / (batch.later_key or batch.key): b"%d" % batch.number for batch in batches}
    writes |= {folder / str(page): b"\n".join([*lines, b""]) for page, lines in pages.items()}
    each = map if folder.is_local else in_parallel
    list(each(lambda file: claim.write(file, writes[file], durable=True), list(writes)))


def as_committed(record: Record, target: Location, rows: int) -> Record:
    """The record for an array of this many rows. In Zarr 2, a killed run may have written the one but not the other."""
    if record.batches is None or (record.source["shape"] or [None])[0] == rows:
        return record
    kept = [batch for batch in read_batches(target, range(record.batches)) if batch.stop <= rows]
    last = kept[-1] if kept else None
    if (last.stop if last else 0) != rows:
        raise InputError(
            f"{target} has {rows:,} rows, but no batch ends there, so another program has resized it. "
            "Restore it from a good copy."
        )
    return replace(
        record,
        source=record.source | {"shape": [rows, record.projection["d"]]},
        batches=len(kept),
        last_batch=last.name if last else None,
        non_finite_values=last.non_finite_values if last else 0,
        rows_skipped=last.rows_skipped if last else 0,
    )
