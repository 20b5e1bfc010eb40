"""What runs on the workers: read tiles, project them, write bands and their receipts.

Where rows are too few to keep every worker busy, each task takes a share of the columns instead.
"""

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError
from daskjl.operations.changes import Snapshot, content_versions, file_versions, retried_if_written
from daskjl.operations.scan import CleanTile, Listener, RowReader, is_skipped, scan
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.targets.array import TargetArray
from daskjl.targets.claim import Claim
from daskjl.targets.writer import BandWriter
from daskjl.transforms.precision import arithmetic_dtype
from daskjl.transforms.screening import first_non_finite, stored_values

_EXACT_IN_FLOAT32 = 2**24

_LEAST_IN_FLOAT16 = 2.0**-16
"""float16 rounds small values to multiples of 2**-24, which leaves a row of only such values less than 8 bits."""


@dataclass(frozen=True)
class Work:
    """What all tasks of a run share. It pickles to about a kilobyte."""

    array: TargetArray
    spec: dict[str, Any]
    non_finite: str
    checksum: bool = False
    min_rows: int = 1

    kept_rows: int | None = None
    """Under `append`: the rows that the target has already, which stay as they are."""

    source_at: int = 0
    """Under `append`: the row of the target that the source's first row becomes."""

    @property
    def matrix_digest(self) -> str:
        return hashlib.sha256(json.dumps(self.spec, sort_keys=True).encode()).hexdigest()[:16]

    @property
    def dtype(self) -> np.dtype[Any]:
        """Of the arithmetic."""
        return arithmetic_dtype(self.array.dtype)

    def source_rows(self, bands: range | int) -> range:
        """The rows of the source that go into these bands."""
        rows = self.array.rows_of(bands)
        return range(max(rows.start, self.kept_rows or 0) - self.source_at, rows.stop - self.source_at)

    def reader(self, source: Source) -> RowReader:
        """Under `error` the input is not searched at all: NaN and infinity show in the much smaller output."""
        return RowReader(source, self.non_finite, searches=False)


class Strip(NamedTuple):
    """Consecutive projected rows, and how many non-finite values each had in the source.

    One that an iterator has yielded may be overwritten by the next.
    """

    values: Dense
    gaps: Dense

    stored: Dense | None = None
    """The rows as the target holds them, if a listener has needed that already. Codes are slow to make twice."""

    def arrays(self) -> list[Dense]:
        return [array for array in self if array is not None]


class Origins(NamedTuple):
    """What some bands are made from, for their receipts. `content` is taken only under `checksum`."""

    files: Snapshot
    content: Snapshot | None

    @classmethod
    def of(cls, work: Work, source: Source, bands: range) -> "Origins":
        rows = [work.source_rows(band) for band in bands]
        return cls(file_versions(source, rows), content_versions(source, rows) if work.checksum else None)

    def digests(self, position: int) -> dict[str, Any]:
        """The fields of one band's receipt."""
        content = self.content and self.content.bands[position].digest
        return {"source_files": self.files.bands[position].digest, "source_content": content}


class Written(NamedTuple):
    rows: int
    non_finite_values: int
    rows_with_gaps: int

    doubtful: dict[str, tuple[int, int]]
    """For each kind of row that deserves a warning: the first such row of the source, and their number."""

    receipts: list[bytes]
    """Those that went to an object store."""


class PassListener(Listener, Protocol):
    """It is told each tile of the source, and then the same rows as the target will give them back."""

    def projected(self, values: Dense) -> None: ...


def project_bands(
    work: Work, claim: Claim, source: Source, bands: range, listener: PassListener | None = None
) -> Written:
    if claim.target.is_local:  # on an object store each wave of uploads checks it
        claim.require()
    origins = Origins.of(work, source, bands)
    with retried_if_written(source, origins.files):
        strips = project_rows(work, source, work.source_rows(bands), listener)
        return write_bands(work, claim, source, bands, origins, strips)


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


def project_rows(work: Work, source: Source, rows: range, listener: PassListener | None = None) -> Iterator[Strip]:
    projector = Projector(work)
    for _ in scan(
        work.reader(source), rows, [projector, listener] if listener else [projector], min_rows=work.min_rows
    ):
        if (strip := projector.strip) is not None:
            if listener is not None:
                stored = work.array.as_stored(strip.values)
                listener.projected(work.array.decoded(stored))
                strip = strip if work.array.bits is None else strip._replace(stored=stored)
            yield strip


def write_bands(
    work: Work, claim: Claim, source: Source, bands: range, origins: Origins, strips: Iterable[Strip]
) -> Written:
    """Each band is written as soon as its rows are there, so an interrupted task keeps what it finished."""
    array, matrix, largest = work.array, work.matrix_digest, (0.0, 0)
    non_finite_values = rows_with_gaps = 0
    doubtful: dict[str, tuple[int, int]] = {}
    with BandWriter(array, claim) as writer:
        for band, strip in zip(bands, as_bands(work, bands, strips), strict=True):
            rows, values = work.source_rows(band), as_stored(work, strip)
            if (row := _first_unstorable(work, strip, values)) is not None:
                raise _explain_non_finite(work, source, rows[row])
            if source.dtype.kind in "iu" and source.dtype.itemsize >= work.dtype.itemsize == 4:
                at = int(strip.values.argmax())
                largest = max(largest, (float(strip.values.flat[at]), rows[at // array.k]))
            doubtful = added_up(doubtful, _vanishing_rows(work, strip, rows))
            counts = {"non_finite_values": int(strip.gaps.sum()), "rows_with_gaps": int(np.count_nonzero(strip.gaps))}
            non_finite_values += counts["non_finite_values"]
            rows_with_gaps += counts["rows_with_gaps"]
            if work.kept_rows is None:
                made_from = origins.digests(band - bands.start)
                writer.write(band, values, matrix=matrix, non_finite=work.non_finite, **made_from, **counts)
            elif earlier := len(array.rows_of(band)) - len(rows):
                writer.write(band, np.concatenate([array.read_band(band)[:earlier], values]))
            else:
                writer.write(band, values)
    # A projection keeps a row's length, so only a large one can come from such an integer.
    size, row = largest
    if size * array.k**0.5 > _EXACT_IN_FLOAT32 / 4 and _holds_rounded_integer(work, source, row):
        doubtful["rounded integers"] = row, 1
    return Written(len(work.source_rows(bands)), non_finite_values, rows_with_gaps, doubtful, writer.uploaded_receipts)


def added_up(one: dict[str, tuple[int, int]], other: dict[str, tuple[int, int]]) -> dict[str, tuple[int, int]]:
    """Two of `Written.doubtful` as one."""
    both = {kind: (min(one[kind][0], other[kind][0]), one[kind][1] + other[kind][1]) for kind in one.keys() & other}
    return one | other | both


def _vanishing_rows(work: Work, band: Strip, rows: range) -> dict[str, tuple[int, int]]:
    """Rows that are zero though a step should have scaled them, and rows that are too small for float16."""
    is_scaled = any(step.startswith(("unit", "total")) for step in work.spec.get("preprocess", ()))
    if not (is_scaled or work.array.dtype == np.float16):
        return {}
    # One column rules out nearly every row.
    suspects = np.flatnonzero(np.abs(band.values[:, 0]) < _LEAST_IN_FLOAT16)
    suspects = suspects[~is_skipped(work.non_finite, band.gaps[suspects])]
    sizes = np.abs(band.values[suspects]).max(axis=1)
    found = {
        "zero": suspects[(sizes == 0) & is_scaled],
        "underflow": suspects[(sizes > 0) & (sizes < _LEAST_IN_FLOAT16) & (work.array.dtype == np.float16)],
    }
    return {kind: (rows[places[0]], len(places)) for kind, places in found.items() if len(places)}


def as_stored(work: Work, band: Strip) -> Dense:
    if (skipped := is_skipped(work.non_finite, band.gaps)).any():
        return work.array.as_stored(np.where(skipped[:, None], np.nan, band.values))
    return work.array.as_stored(band.values) if band.stored is None else band.stored


def _first_unstorable(work: Work, band: Strip, stored: Dense) -> int | None:
    """The first row that is not finite, other than those that are skipped."""
    # The far faster test in float32 passes nearly every band of float16.
    if stored.itemsize == 2 and max(band.values.max(), -band.values.min()) <= np.finfo(np.float16).max:
        return None
    if work.array.bits is None and first_non_finite(stored) is None:
        return None
    wrong = work.array.lacks_values(stored) & ~is_skipped(work.non_finite, band.gaps)
    return int(wrong.argmax()) if wrong.any() else None


def _holds_rounded_integer(work: Work, source: Source, row: int) -> bool:
    tiles = (stored_values(tile.values) for tile in scan(work.reader(source), range(row, row + 1)))
    return any((values.astype(np.float32) != values.astype(np.float64)).any() for values in tiles)


def as_bands(work: Work, bands: range, strips: Iterable[Strip]) -> Iterator[Strip]:
    """The same rows, recut at the edges of the bands."""
    heights = (len(work.source_rows(band)) for band in bands)
    joined: list[Dense] = []
    height = filled = 0
    for strip in strips:
        used = 0
        while used < len(strip.values):
            if filled == height:
                height, filled = next(heights), 0
            count = min(height - filled, len(strip.values) - used)
            pieces = [array[used : used + count] for array in strip.arrays()]
            used, filled = used + count, filled + count
            if count == height:
                yield Strip(*pieces)
                continue
            if not joined or len(joined[0]) < height:
                joined = [np.empty((height, *piece.shape[1:]), piece.dtype) for piece in pieces]
            for whole, piece in zip(joined, pieces, strict=True):
                whole[filled - count : filled] = piece
            if filled == height:
                yield Strip(*(whole[:height] for whole in joined))


def _explain_non_finite(work: Work, source: Source, row: int) -> InputError:
    work.reader(source).check(row)
    dtype, cure = work.array.dtype, "Scale the source down"
    if dtype != np.float64 and work.array.bits is None and not work.kept_rows:
        cure = f"Run again with {option('dtype', f'float{16 * dtype.itemsize}')} and {option('overwrite', True)}"
    return InputError(f"Row {row} of {source.name} is so large that its projection overflows {dtype}. {cure}.")


class Share(NamedTuple):
    """The projection of some rows over some columns, as one partial sum for each segment."""

    sums: list[Dense]
    gaps: Dense


def project_share(work: Work, source: Source, rows: range, columns: range) -> Share:
    transform, dtype = Projection.from_dict(work.spec).transform, work.dtype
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
    work: Work, claim: Claim, source: Source, bands: range, origins: Origins, shares: list[Share]
) -> Written:
    """Adds the segments from left to right, exactly as one accumulator would have."""
    first, *others = (partial for share in shares for partial in share.sums)
    total = first.copy()
    with np.errstate(invalid="ignore", over="ignore"):
        for partial in others:
            total += partial
    return write_bands(work, claim, source, bands, origins, [Strip(total, np.sum([s.gaps for s in shares], axis=0))])
