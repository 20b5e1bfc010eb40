"""What runs on the workers: read tiles, project them, write bands and their receipts."""

import hashlib
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.operations.project.live import retried_if_written
from daskjl.operations.scan import CleanTile, RowReader, scan
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.bands import BandWriter
from daskjl.targets.claim import Claim
from daskjl.transforms.precision import arithmetic_dtype, rounded
from daskjl.transforms.screening import first_non_finite, stored_values

if TYPE_CHECKING:
    from daskjl.operations.verify.stream import Heard, StreamListener

_EXACT_IN_FLOAT32 = 2**24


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

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arithmetic."""
        return arithmetic_dtype(self.array.dtype)

    def files_changed(self, source: Source, bands: range, origins: "list[Origin]") -> bool:
        now = source.fingerprints([self.array.rows_of(band) for band in bands])
        return [found.digest for found in now] != [origin.files for origin in origins]

    def reader(self, source: Source) -> RowReader:
        """Under `error` the input is not searched at all: NaN and infinity show in the much smaller output."""
        return RowReader(source, self.non_finite, searches=False)


class Strip(NamedTuple):
    """Consecutive projected rows, and how many non-finite values each had in the source.

    One that an iterator has yielded may be overwritten by the next.
    """

    values: Dense
    gaps: Dense


class Origin(NamedTuple):
    """Digests of what a band is made from. Taken before reading, so that a change meanwhile shows later."""

    files: str | None
    content: str | None


class Written(NamedTuple):
    rows: int

    rounded_row: int | None
    """A row with an integer that the arithmetic had to round."""

    receipts: list[bytes]
    """Those that went to an object store."""

    heard: "Heard | None" = None


def project_bands(
    work: Work, claim: Claim, source: Source, bands: range, listener: "StreamListener | None" = None
) -> Written:
    if claim.target.is_local:  # on an object store each wave of uploads checks it
        claim.require()
    origins = origins_of(work, source, bands)
    with retried_if_written(source, lambda: work.files_changed(source, bands, origins)):
        strips = project_rows(work, source, work.array.rows_of(bands), listener)
        return write_bands(work, claim, source, bands, origins, strips)


def origins_of(work: Work, source: Source, bands: Sequence[int]) -> list[Origin]:
    rows = [work.array.rows_of(band) for band in bands]
    files = [found.digest for found in source.fingerprints(rows)]
    if not work.checksum:
        return [Origin(digest, None) for digest in files]
    return list(map(Origin, files, (found.digest for found in source.fingerprints(rows, checksum=True))))


class Projector:
    """Listens to a pass. `strip` is the projection of the rows that the last tile completed, if it completed any."""

    def __init__(self, work: Work) -> None:
        self._transform, self._dtype = Projection.from_dict(work.spec).transform, work.dtype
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


def project_rows(work: Work, source: Source, rows: range, listener: "StreamListener | None" = None) -> Iterator[Strip]:
    projector = Projector(work)
    for _ in scan(
        work.reader(source), rows, [projector, listener] if listener else [projector], min_rows=work.min_rows
    ):
        if projector.strip is not None:
            if listener is not None:
                listener.projected(rounded(projector.strip.values, work.array.dtype))
            yield projector.strip


def write_bands(
    work: Work, claim: Claim, source: Source, bands: range, origins: list[Origin], strips: Iterable[Strip]
) -> Written:
    """Each band is written as soon as its rows are there, so an interrupted task keeps what it finished."""
    array, matrix, largest = work.array, work.matrix_digest, (0.0, 0)
    with BandWriter(array, claim) as writer:
        for band, origin, strip in zip(bands, origins, as_bands(work, bands, strips), strict=True):
            rows, values = array.rows_of(band), as_stored(work, strip)
            if (row := _first_unstorable(work, strip, values)) is not None:
                raise _explain_non_finite(work, source, rows[row])
            if source.dtype.kind in "iu" and source.dtype.itemsize >= work.dtype.itemsize == 4:
                at = int(strip.values.argmax())
                largest = max(largest, (float(strip.values.flat[at]), rows[at // array.k]))
            writer.write(
                band,
                values,
                matrix=matrix,
                source_files=origin.files,
                source_content=origin.content,
                non_finite=work.non_finite,
                non_finite_values=int(strip.gaps.sum()),
                rows_with_gaps=int(np.count_nonzero(strip.gaps)),
            )
    # A projection keeps a row's length, so only a large one can come from such an integer.
    size, row = largest
    is_rounded = size * array.k**0.5 > _EXACT_IN_FLOAT32 / 4 and _holds_rounded_integer(work, source, row)
    return Written(len(array.rows_of(bands)), row if is_rounded else None, writer.uploaded_receipts)


def as_stored(work: Work, band: Strip) -> Dense:
    values = rounded(band.values, work.array.dtype)
    return np.where(band.gaps[:, None] > 0, np.nan, values) if work.non_finite == "skip" and band.gaps.any() else values


def _first_unstorable(work: Work, band: Strip, stored: Dense) -> int | None:
    """The first row that is not finite, other than those that are skipped."""
    # The far faster test in float32 passes nearly every band of float16.
    if stored.itemsize == 2 and max(band.values.max(), -band.values.min()) <= np.finfo(np.float16).max:
        return None
    if first_non_finite(stored) is None:
        return None
    wrong = ~np.isfinite(stored).all(axis=1) & ((band.gaps == 0) | (work.non_finite != "skip"))
    return int(wrong.argmax()) if wrong.any() else None


def _holds_rounded_integer(work: Work, source: Source, row: int) -> bool:
    tiles = (stored_values(tile.values) for tile in scan(work.reader(source), range(row, row + 1)))
    return any((values.astype(np.float32) != values.astype(np.float64)).any() for values in tiles)


def as_bands(work: Work, bands: range, strips: Iterable[Strip]) -> Iterator[Strip]:
    """The same rows, recut at the edges of the bands."""
    array = work.array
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
            joined = joined or Strip(np.empty((height, array.k), strip.values.dtype), np.empty(height, np.int64))
            joined.values[filled - count : filled], joined.gaps[filled - count : filled] = piece
            if filled == height:
                yield Strip(joined.values[:height], joined.gaps[:height])


def _explain_non_finite(work: Work, source: Source, row: int) -> InputError:
    work.reader(source).check(row)
    dtype, cure = work.array.dtype, "Scale the source down"
    if dtype != np.float64:
        cure = f"Run again with {option('dtype', f'float{16 * dtype.itemsize}')} and {option('overwrite', True)}"
    return InputError(f"Row {row} of {source.name} is so large that its projection overflows {dtype}. {cure}.")
