"""What runs on the workers: read tiles, project them, write bands and their receipts."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.operations.scan import CleanTile, RowReader, scan
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.receipts import Receipt, write_receipt
from daskjl.transforms.screening import first_non_finite


@dataclass(frozen=True)
class Work:
    """What all tasks of a run share. It pickles to about a kilobyte."""

    array: TargetArray
    spec: dict[str, Any]
    non_finite: str
    checksum: bool = False
    min_rows: int = 1

    @property
    def matrix_digest(self) -> str:
        return hashlib.sha256(json.dumps(self.spec, sort_keys=True).encode()).hexdigest()[:16]

    def reader(self, source: Source) -> RowReader:
        """Under `error` the input is not searched at all: NaN and infinity show in the much smaller output."""
        return RowReader(source, self.non_finite, searches=False)


class Strip(NamedTuple):
    """Consecutive projected rows, and how many non-finite values each had in the source.

    One that an iterator has yielded may be overwritten by the next.
    """

    values: Dense
    gaps: Dense


class Share(NamedTuple):
    """The projection of some rows over some columns, as one partial sum for each segment."""

    sums: list[Dense]
    gaps: Dense


class Origin(NamedTuple):
    """Digests of what a band is made from. Taken before reading, so that a change meanwhile shows later."""

    files: str | None
    content: str | None


def project_bands(work: Work, claim: Claim, source: Source, bands: range) -> int:
    claim.require()
    origins = origins_of(work, source, bands)
    return write_bands(work, claim, source, bands, origins, project_rows(work, source, work.array.rows_of(bands)))


def origins_of(work: Work, source: Source, bands: Sequence[int]) -> list[Origin]:
    rows = [work.array.rows_of(band) for band in bands]
    files = [found.digest for found in source.fingerprints(rows)]
    if not work.checksum:
        return [Origin(digest, None) for digest in files]
    return list(map(Origin, files, (found.digest for found in source.fingerprints(rows, checksum=True))))


class Projector:
    """Listens to a pass. `strip` is the projection of the rows that the last tile completed, if it completed any."""

    def __init__(self, work: Work) -> None:
        self._transform, self._dtype = Projection.from_dict(work.spec).transform, work.array.dtype
        self._spare: Dense = np.empty(0)
        self.strip: Strip | None = None

    def add(self, tile: CleanTile) -> None:
        height, width = tile.values.shape
        if not isinstance(tile.values, np.ndarray):
            self.strip = Strip(self._transform.apply_sparse(tile.values, self._dtype), tile.non_finite)
            return
        if tile.column == 0:
            self.strip, self._gaps = None, np.zeros(height, np.int64)
            self._sums = self._transform.accumulator(height, self._dtype)
            self._sums.spare = self._spare if len(self._spare) == height else None
        self._sums.add(tile.values)
        self._gaps += tile.non_finite
        if tile.column + width == self._transform.d:
            self._spare = self._sums.finish()
            self.strip = Strip(self._spare, self._gaps)
            del self._sums


def project_rows(work: Work, source: Source, rows: range) -> Iterator[Strip]:
    projector = Projector(work)
    for _ in scan(work.reader(source), rows, [projector], min_rows=work.min_rows):
        if projector.strip is not None:
            yield projector.strip


def project_share(work: Work, source: Source, rows: range, columns: range) -> Share:
    transform, dtype = Projection.from_dict(work.spec).transform, work.array.dtype
    segment = transform.segment
    share = Share(
        [np.empty((len(rows), transform.k), dtype) for _ in columns[::segment]], np.zeros(len(rows), np.int64)
    )
    for tile in scan(work.reader(source), rows, min_rows=work.min_rows, columns=columns):
        height, width = tile.values.shape
        strip = slice(tile.row - rows.start, tile.row - rows.start + height)
        share.gaps[strip] += tile.non_finite
        values, column = np.asarray(tile.values), tile.column
        while column < tile.column + width:
            if column % segment == 0:
                accumulator = transform.accumulator(height, dtype, column)
            stop = min(column - column % segment + segment, tile.column + width)
            accumulator.add(values[:, column - tile.column : stop - tile.column])
            if stop % segment == 0 or stop == columns.stop:
                share.sums[(column - columns.start) // segment][strip] = accumulator.finish()
            column = stop
    return share


def write_shares(
    work: Work, claim: Claim, source: Source, bands: range, origins: list[Origin], shares: list[Share]
) -> int:
    """Adds the segments from left to right, exactly as one accumulator would have."""
    first, *others = (partial for share in shares for partial in share.sums)
    total = first.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        for partial in others:
            total += partial
    return write_bands(work, claim, source, bands, origins, [Strip(total, np.sum([s.gaps for s in shares], axis=0))])


def write_bands(
    work: Work, claim: Claim, source: Source, bands: range, origins: list[Origin], strips: Iterable[Strip]
) -> int:
    """Each band is written as soon as its rows are there, so an interrupted task keeps what it finished."""
    array = work.array
    upload: Future[None] | None = None
    with ThreadPoolExecutor(1) as uploader:
        for band, origin, strip in zip(bands, origins, as_bands(array, bands, strips), strict=True):
            if (found := first_non_finite(strip.values)) is not None:
                raise _explain_non_finite(work, source, array.rows_of(band)[found[0]])
            if array.location.is_local:
                _write_band(work, claim, band, origin, strip)
                continue
            # One band travels while the next is computed.
            if upload is not None:
                upload.result()
            upload = uploader.submit(_write_band, work, claim, band, origin, Strip(*map(np.copy, strip)))
    if upload is not None:
        upload.result()
    return len(array.rows_of(bands))


def _write_band(work: Work, claim: Claim, band: int, origin: Origin, strip: Strip) -> None:
    body, checksum = encode_band(work, strip)
    claim.write(work.array.chunk(band), body, checksum)
    receipt = Receipt(
        rows=len(strip.values),
        matrix=work.matrix_digest,
        source_files=origin.files,
        source_content=origin.content,
        chunk_checksum=checksum.hex(),
        non_finite=work.non_finite,
        non_finite_values=int(strip.gaps.sum()),
        rows_with_gaps=int(np.count_nonzero(strip.gaps)),
    )
    write_receipt(claim, band, receipt)


def encode_band(work: Work, band: Strip) -> tuple[memoryview, bytes]:
    if work.non_finite == "skip" and band.gaps.any():
        return work.array.encode(np.where(band.gaps[:, None] > 0, np.nan, band.values))
    return work.array.encode(band.values)


def as_bands(array: TargetArray, bands: range, strips: Iterable[Strip]) -> Iterator[Strip]:
    """The same rows, recut at the edges of the bands."""
    heights = (len(array.rows_of(band)) for band in bands)
    joined: Strip | None = None
    height = filled = 0
    for strip in strips:
        used = 0
        while used < len(strip.values):
            if filled == height:
                height, filled = next(heights), 0
            count = min(height - filled, len(strip.values) - used)
            piece = Strip(strip.values[used : used + count], strip.gaps[used : used + count])
            used, filled = used + count, filled + count
            if count == height:
                yield piece
                continue
            joined = joined or Strip(np.empty((height, array.k), array.dtype), np.empty(height, np.int64))
            joined.values[filled - count : filled], joined.gaps[filled - count : filled] = piece
            if filled == height:
                yield Strip(joined.values[:height], joined.gaps[:height])


def _explain_non_finite(work: Work, source: Source, row: int) -> InputError:
    work.reader(source).check(row)
    dtype, wider = work.array.dtype, f"{option('dtype', 'float64')} and {option('overwrite', True)}"
    cure = f"Run again with {wider}" if dtype == np.float32 else "Scale the source down"
    return InputError(f"Row {row} of {source.name} is so large that its projection overflows {dtype}. {cure}.")
