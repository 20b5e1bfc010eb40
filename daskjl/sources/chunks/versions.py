"""Which chunk files a store has, and fingerprints of bands from their sizes and times, or ETags."""

import hashlib
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product
from string import Formatter
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.checks import check_deadline
from daskjl.sources.cf_encoding import CfEncoding, WithDefaultFill
from daskjl.sources.chunks.layout import (
    ABSENT,
    ChunkLayout,
    Position,
    ShardIndex,
    Step,
    divide_up,
    index_place,
    read_index,
)
from daskjl.sources.source import ChunkCount, Fingerprint
from daskjl.storage.cache import ExpiringCache
from daskjl.storage.faults import storage_faults
from daskjl.storage.finding import METADATA_FILES
from daskjl.storage.folder import UNKNOWN_VERSION, Folder
from daskjl.storage.retries import in_parallel

_LISTING_PAGE = 1000
_KEYS_AT_ONCE = 10_000
_FEW_FILES = 256
_FEW_TO_LOOK_UP = 10_000

Version = tuple[Position, str | None]
"""A file's place in the grid, and its version; None if it is absent."""

_present: ExpiringCache[Dense] = ExpiringCache(capacity=4096, seconds=600)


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
    """A digest of the versions of all chunk files that exist."""
    digest = hashlib.sha256(meaning.encode())
    with storage_faults(folder.location, "list"):
        for key, version in folder.walk():
            if version == UNKNOWN_VERSION:
                return None
            if key not in METADATA_FILES:
                digest.update(repr((key, version)).encode())
    return digest.hexdigest()[:32]


def _versions(folder: Folder, layout: ChunkLayout, touched: Sequence[range]) -> Iterator[Version]:
    """The versions of each band's files in turn. They are asked for in batches that run across bands."""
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


def count_chunks(folder: Folder, layout: ChunkLayout, rows: range, files: Sequence[Version]) -> ChunkCount:
    """Counts the chunks in these files whose first row is one of `rows`."""
    if layout.index is None:
        absent = [version is None for position, version in files if position[0] * layout.file[0] in rows]
        return ChunkCount(len(absent) - sum(absent), sum(absent))

    def in_shard(file: Version) -> ChunkCount:
        position, version = file
        counted = chunks_within(layout, rows, position)
        total, present = math.prod(part.stop - part.start for part in counted), 0
        if total and version is not None:
            present = int(_presence(folder, layout, layout.key.format(*position), version)[counted].sum())
        return ChunkCount(present, total - present)

    counts = in_parallel(in_shard, files) if folder.remote else list(map(in_shard, files))
    return ChunkCount(sum(count.present for count in counts), sum(count.absent for count in counts))


def _presence(folder: Folder, layout: ChunkLayout, key: str, version: str) -> Dense:
    """Which chunks a shard holds. A run asks several times, and over a network each look costs a request."""

    def look() -> Dense:
        with storage_faults(folder.location / key, "read"):
            if (shard := folder.open_reading(key, index_place(layout))) is None:
                return np.packbits(np.zeros(layout.chunks_in_file, bool))
            with shard:
                return np.packbits(read_index(layout, shard)[..., 0] != ABSENT)

    may_keep = folder.remote and version not in ("", UNKNOWN_VERSION)
    bits = (
        _present.share((folder.location, key, version, layout.index, layout.chunks_in_file), look)
        if may_keep
        else look()
    )
    return np.unpackbits(bits, count=math.prod(layout.chunks_in_file)).reshape(layout.chunks_in_file)


def chunks_within(layout: ChunkLayout, rows: range, position: Position) -> tuple[slice, ...]:
    """The chunks of one shard that lie in the array and start in `rows`."""
    starts, stops = (rows.start, *[0] * len(layout.shape[1:])), (rows.stop, *layout.shape[1:])
    return tuple(
        slice(divide_up(max(start - at * size, 0), chunk), divide_up(min(stop - at * size, size), chunk))
        for start, stop, at, size, chunk in zip(starts, stops, position, layout.file, layout.chunk, strict=True)
    )


class Unlisted(Exception):
    """A store that can be read but not listed."""


def listed_files(folder: Folder, layout: ChunkLayout, stop: int) -> Iterator[Version]:
    """The files that there are for rows 0:stop, without a look for any that is absent."""
    pieces = list(Formatter().parse(layout.key))
    pattern = re.compile("".join(re.escape(text) + "(0|[1-9][0-9]*)" * (axis is not None) for text, axis, *_ in pieces))
    axes = [int(axis or place) for place, (_, axis, *_) in enumerate(pieces) if axis is not None]
    grid = list(map(divide_up, (stop, *layout.shape[1:]), layout.file))
    with storage_faults(folder.location, "list"):
        for key, version in folder.walk():
            if (key, version) == ("", UNKNOWN_VERSION):
                raise Unlisted
            if found := pattern.fullmatch(key):
                numbers = dict(zip(axes, map(int, found.groups()), strict=True))
                position = tuple(numbers.get(axis, 0) for axis in range(len(grid)))
                if all(at < count for at, count in zip(position, grid, strict=True)):
                    yield position, version


def value_rules(layout: ChunkLayout, cf: CfEncoding | None) -> str:
    """The text that a fingerprint hashes for all that turns stored bytes into values, but for the number of rows.

    Receipts hold these digests, so one changed character would make every stored target stale. The text reads like the
    `repr` of classes, but names none of today's: it is part of the stored format.
    """
    plain = layout.shape[1:], str(layout.fill), layout.stored_type.str, layout.chunk, layout.file, layout.order
    parts = *map(repr, plain), repr(layout.key), _steps(layout.steps), _index(layout.index), repr(layout.header)
    return f"({', '.join(parts)}) {_cf_rules(cf)}"


def type_text(dtype: np.dtype[Any]) -> str:
    return f"dtype('{dtype.name if dtype.byteorder in '=|' else dtype.str}')"


def _steps(steps: tuple[Step, ...]) -> str:
    texts = [_inner_shard(step["layout"]) if step["id"] == "shard" else repr(step) for step in steps]
    return f"({', '.join(texts)}{',' * (len(texts) == 1)})"


def _inner_shard(layout: ChunkLayout) -> str:
    return (
        f"{{'id': 'shard', 'layout': Layout(shape={layout.shape}, stored_type={type_text(layout.stored_type)}, "
        f"chunk={layout.chunk}, file={layout.file}, order={layout.order}, key={layout.key!r}, "
        f"steps={_steps(layout.steps)}, fill={layout.fill!r}, index={_index(layout.index)}, header={layout.header})}}"
    )


def _index(index: ShardIndex | None) -> str:
    if index is None:
        return "None"
    return (
        f"ShardIndex(at_start={index.at_start}, checksum={index.checksum}, entry_type={index.entry_type!r}, "
        f"order={index.order})"
    )


def _cf_rules(rules: CfEncoding | None) -> str:
    if rules is None or (isinstance(rules, WithDefaultFill) and rules.is_otherwise_plain):
        return "None"
    return (
        f"Packing(stored_as={type_text(rules.stored_as)}, dtype={type_text(rules.dtype)}, missing={rules.missing}, "
        f"scale={rules.scale}, offset={rules.offset}, zero_fill_masks={rules.zero_fill_masks})"
        f"{' from bfloat16' * rules.from_bfloat16}"
    )
