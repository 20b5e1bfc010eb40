"""Fingerprints of bands from the sizes and times, or ETags, of the files that they touch."""

import hashlib
import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product

from daskjl.checks import check_deadline
from daskjl.sources.chunks.counting import Unlisted, Version, count_chunks, listed_files
from daskjl.sources.chunks.layout import ChunkLayout, divide_up
from daskjl.sources.source import ChunkCount, Fingerprint
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import METADATA_FILES
from daskjl.storage.folder import UNKNOWN_VERSION, Folder

_LISTING_PAGE = 1000
_KEYS_AT_ONCE = 10_000
_FEW_FILES = 256
_FEW_TO_LOOK_UP = 10_000


def fingerprints(folder: Folder, layout: ChunkLayout, meaning: str, bands: Sequence[range]) -> list[Fingerprint]:
    """`meaning` is whatever else decides the values."""
    height = layout.file[0]
    touched = [range(band.start // height, divide_up(band.stop, height)) if band else range(0) for band in bands]
    files = _versions(folder, layout, touched)
    results = []
    for band, file_rows in zip(bands, touched, strict=True):
        digest, known, missing = hashlib.sha256(meaning.encode()), True, 0
        own_files = islice(files, len(file_rows) * layout.files_across)
        while batch := list(islice(own_files, _KEYS_AT_ONCE)):
            versions = [version for _, version in batch]
            digest.update(repr(versions).encode())
            known = known and UNKNOWN_VERSION not in versions
            missing += count_chunks(folder, layout, band, batch).absent
        results.append(Fingerprint(digest.hexdigest()[:32] if known else None, missing))
    return results


def chunk_counts(folder: Folder, layout: ChunkLayout, stop: int) -> Iterator[ChunkCount]:
    """Many files are listed and not looked up, since few of them may exist."""
    file_rows, left = (
        range(divide_up(stop, layout.file[0])),
        math.prod(map(divide_up, (stop, *layout.shape[1:]), layout.chunk)),
    )

    def counts(files: Iterator[Version]) -> Iterator[ChunkCount]:
        while batch := list(islice(files, _KEYS_AT_ONCE)):
            check_deadline()
            yield count_chunks(folder, layout, range(stop), batch)

    if len(file_rows) * layout.files_across > _FEW_TO_LOOK_UP:
        with suppress(Unlisted):
            for count in counts(listed_files(folder, layout, stop)):
                left -= sum(count)
                yield count
            yield ChunkCount(0, left)
            return
    yield from counts(_versions(folder, layout, [file_rows]))


def largest_file(folder: Folder, layout: ChunkLayout) -> int | None:
    """The size of the largest chunk file, where there are few enough to look at them all."""
    if layout.file_count > _FEW_FILES:
        return None
    found = [version for _, version in _versions(folder, layout, [range(divide_up(layout.shape[0], layout.file[0]))])]
    if UNKNOWN_VERSION in found:
        return None
    return max((int(version.partition(":")[0]) for version in found if version), default=0)


def stamp(folder: Folder, meaning: str) -> str | None:
    """Of every chunk file that there is."""
    digest = hashlib.sha256(meaning.encode())
    with storage_faults(folder.location, "list"):
        for key, version in folder.walk():
            if version == UNKNOWN_VERSION:
                return None
            if key not in METADATA_FILES:
                digest.update(repr((key, version)).encode())
    return digest.hexdigest()[:32]


def _versions(folder: Folder, layout: ChunkLayout, touched: Sequence[range]) -> Iterator[Version]:
    """Of the files of each band in turn, asked for in batches that run across bands."""
    across = [range(count) for count in map(divide_up, layout.shape[1:], layout.file[1:])]
    positions = ((row, *others) for rows in touched for row in rows for others in product(*across))
    while batch := list(islice(positions, _KEYS_AT_ONCE)):
        check_deadline()
        distinct = list(dict.fromkeys(batch))
        keys = [layout.key.format(*position) for position in distinct]
        prefixes = _prefixes(layout, {row for row, *_ in distinct}) if folder.remote else []
        with storage_faults(folder.location, "look at the chunks of"):
            found = dict(zip(distinct, folder.versions(keys, prefixes), strict=True))
        yield from ((position, found[position]) for position in batch)


def _prefixes(layout: ChunkLayout, file_rows: set[int]) -> list[str]:
    """Starts of keys that cover these rows of files in about a page of listing each."""
    if layout.header is not None:
        return []
    before, _, after = layout.key.partition("{")
    starts_with_row, after = after.startswith("}"), after[1:]
    if not starts_with_row or layout.file_count <= _LISTING_PAGE * (1 + len(file_rows) // 100):
        return [before]
    dropped = max(int(math.log10(min(_LISTING_PAGE / layout.files_across, 10 * len(file_rows)))), 0)
    starts = {str(row)[: max(len(str(row)) - dropped, 1)] if dropped else f"{row}{after[:1]}" for row in file_rows}
    return [before + start for start in starts if not any(start[:cut] in starts for cut in range(1, len(start)))]
