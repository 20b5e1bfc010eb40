"""Refusing a run that would replace good vectors by fill values, or fill the disk."""

import os
from pathlib import Path
from typing import Any

from daskjl.errors import InputError
from daskjl.operations.absent_chunks import count_chunks
from daskjl.operations.project.survey import Survey
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage import files
from daskjl.targets.array import TargetArray
from daskjl.targets.record import Record
from daskjl.units import size_text


def vanished(source: Source, now: dict[str, Any], record: Record, found: Survey) -> str | None:
    """What is gone, if that is most of what the target was made from. `now` describes the source as a record does."""
    was, rows = record.source, (record.source["shape"] or [source.rows])[0]
    had, has = was.get("file_count", 0), now.get("file_count", 0)
    if 0 < 2 * has < had and source.rows < rows:
        return f"{had - has:,} of the {had:,} files"
    had, has = was.get("chunks_present", 0), now.get("chunks_present")
    if has is not None and 2 * has < had and count_chunks(source).absent > has:
        return f"{had - has:,} of the {had:,} chunks"
    # A complete target without receipts does not tell which rows have changed.
    untold = record.complete and not found.rows_reached and found.unwritten
    if not (found.absent_in_changed or untold):
        return None
    present, absent = count_chunks(source, rows if untold else found.rows_reached)
    gone = min(absent - record.missing_chunks, absent if untold else found.absent_in_changed)
    # An entry of a sparse matrix lies in two chunks, and is lost with either.
    return f"{gone:,} of the {gone + present:,} chunks" if gone * (1 + source.sparse) > present else None


def vanished_error(source: Source, what: str) -> InputError:
    return InputError(
        f"{what} that {source.name} had have vanished, as in a half-restored copy or on a purged disk. The target's "
        f"vectors are kept. Restore the source or, if that is intended, give {option('accept_vanished', True)}."
    )


def refuse_low_space(array: TargetArray, bands_to_write: int) -> None:
    free, band_bytes = files.free_space(array.location), array.chunk_bytes + 4
    if free is None or bands_to_write * band_bytes <= free:
        return
    # Chunks that are there already are replaced.
    held = sum(
        Path(folder, name).lstat().st_size for folder, _, names in os.walk(array.location.path) for name in names
    )
    if (needed := array.bands * band_bytes - held) > free:
        raise InputError(
            f"The target {array.location} needs {size_text(needed)}, but its disk has only {size_text(free)} free. "
            f"Make room, choose another place or a smaller k, or insist with {option('accept_low_space', True)}."
        )
