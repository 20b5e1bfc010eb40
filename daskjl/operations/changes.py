"""Has it changed? A snapshot of a source's versions, and the plan that follows from two snapshots.

A target's receipts, the verifier's cache and the start of a verification are all earlier snapshots. A snapshot is
always taken before the rows are read, so that a change in the meantime shows in the next one.
"""

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from itertools import accumulate
from typing import Any, NamedTuple

from daskjl.distortion.rows import spans
from daskjl.errors import InputError, TransientError
from daskjl.execution.runner import Runner, with_retries
from daskjl.operations.absent_chunks import APPEND_SECONDS
from daskjl.operations.preprocessed import unprocessed
from daskjl.operations.scan import NonFiniteError, RowReader, scan
from daskjl.sources.content import combined, comes_true, content_digest
from daskjl.sources.source import ListedFile, Source

# Looking at this many bands' files takes less time than handing them to a worker, let alone starting one.
BANDS_PER_LOOK = 2048
_BYTES_PER_READING_TASK = 2**29


def merged(runs: Iterable[range]) -> list[range]:
    """The same numbers in as few runs as possible, in order."""
    joined: list[range] = []
    for run in sorted(filter(None, runs), key=lambda run: run.start):
        if joined and run.start <= joined[-1].stop:
            joined[-1] = range(joined[-1].start, max(run.stop, joined[-1].stop))
        else:
            joined.append(run)
    return joined


def without(runs: Sequence[range], others: Iterable[range]) -> list[range]:
    """What is left of sorted runs when the others are taken out."""
    left, holes, position = [], merged(others), 0
    for run in runs:
        start = run.start
        while position < len(holes) and holes[position].start < run.stop:
            left.append(range(start, holes[position].start))
            start = max(start, holes[position].stop)
            if start > run.stop:
                break
            position += 1
        left.append(range(start, run.stop))
    return list(filter(None, left))


def overlaps(runs: Sequence[range], other: range) -> bool:
    """Whether any of the sorted runs has a number in common with the other."""
    position = bisect_right(runs, other.start, key=lambda run: run.stop)
    return bool(other) and position < len(runs) and runs[position].start < other.stop


class Version(NamedTuple):
    """Of one band of rows. The digest changes whenever their values may have, and is None if nothing can tell."""

    rows: range
    digest: str | None
    absent_chunks: int = 0


@dataclass(frozen=True)
class Snapshot:
    bands: tuple[Version, ...] = ()

    files: tuple[ListedFile, ...] = ()
    """In the order of their rows."""

    def to_json(self) -> dict[str, Any]:
        bands = [[band.rows.start, band.rows.stop, band.digest] for band in self.bands]
        return {"bands": bands, "files": list(map(list, self.files))}

    @classmethod
    def from_json(cls, stored: dict[str, Any]) -> "Snapshot":
        bands = tuple(Version(range(start, stop), digest) for start, stop, digest in stored["bands"])
        return cls(bands, tuple(ListedFile(*file) for file in stored["files"]))

    def rows_by_file(self) -> dict[str, range]:
        starts = accumulate((file.rows for file in self.files), initial=0)
        return {file.name: range(start, start + file.rows) for file, start in zip(self.files, starts, strict=False)}

    def place_of(self, row: int) -> tuple[str, int]:
        """The file that holds a row, and the row's number in it."""
        return next((name, row - own.start) for name, own in self.rows_by_file().items() if row in own)


@dataclass(frozen=True)
class UpdatePlan:
    """How one snapshot differs from an earlier one. Rows are sorted runs, in the numbers of the later one."""

    current: list[range] = field(default_factory=list)
    changed: list[range] = field(default_factory=list)

    new: list[range] = field(default_factory=list)
    """Bands that the earlier snapshot lacks, or has with other rows."""

    added: tuple[str, ...] = ()
    replaced: tuple[str, ...] = ()
    removed: tuple[str, ...] = ()

    emptied: tuple[str, ...] = ()
    """The replaced files that had rows, and now have no bytes."""

    kept: dict[range, range] = field(default_factory=dict)
    """For each file that has as many rows as before: where they were, and where they are."""

    @property
    def outdated(self) -> list[range]:
        return merged(self.changed + self.new)

    @property
    def first_renumbered(self) -> int | None:
        """The first row, by its earlier number, that has another number now."""
        return min((was.start for was, now in self.kept.items() if was != now), default=None)


def compare(before: Snapshot, now: Snapshot, *, trust_unknown: bool = False) -> UpdatePlan:
    """A band whose version cannot be told counts as changed, unless `trust_unknown` is true."""
    digests = {band.rows: band.digest for band in before.bands}
    current, changed, new = list[range](), list[range](), list[range]()
    for rows, digest, _ in now.bands:
        is_same = digests.get(rows) == digest and (digest is not None or trust_unknown)
        (new if rows not in digests else current if is_same else changed).append(rows)
    return with_files(UpdatePlan(merged(current), merged(changed), merged(new)), before, now)


def with_files(plan: UpdatePlan, before: Snapshot, now: Snapshot, *, by_content: bool = False) -> UpdatePlan:
    """Adds what became of the files.

    A file is judged by its version. If it has none, or the rows were compared `by_content`, it counts as replaced if
    its rows are among `plan.changed`.
    """
    versions, were, are = {file.name: file.version for file in before.files}, before.rows_by_file(), now.rows_by_file()

    def is_replaced(name: str, version: str | None, rows: int) -> bool:
        if rows != len(were[name]):
            return True
        is_in_place = were[name] == are[name]
        if None in (version, versions[name]) or (by_content and is_in_place and not overlaps(plan.new, are[name])):
            return is_in_place and overlaps(plan.changed, are[name])
        return version != versions[name]

    replaced = [file for file in now.files if file.name in were and is_replaced(*file)]
    return replace(
        plan,
        added=tuple(name for name in are if name not in were),
        replaced=tuple(file.name for file in replaced),
        removed=tuple(name for name in were if name not in are),
        emptied=tuple(file.name for file in replaced if were[file.name] and has_no_bytes(file)),
        kept={rows: are[name] for name, rows in were.items() if rows and len(rows) == len(are.get(name, ()))},
    )


def has_no_bytes(file: ListedFile) -> bool:
    return (file.version or "").startswith("0:")


def file_versions(source: Source, bands: Sequence[range]) -> Snapshot:
    """From the sizes and times, or the ETags, of the files under each band. It is taken in this process."""
    return Snapshot(tuple(Version(rows, *found) for rows, found in zip(bands, source.fingerprints(bands), strict=True)))


def content_versions(source: Source, bands: Sequence[range]) -> Snapshot:
    """From the values of each band, before any steps. It is taken in this process."""
    return Snapshot(tuple(Version(rows, content_digest(unprocessed(source), rows)) for rows in bands))


def take_snapshot(source: Source, bands: Sequence[range], runner: Runner, *, by_content: bool = False) -> Snapshot:
    """For a cache: every band has a digest, and no band of another source has the same one with other values."""
    if reads_values(source, by_content):
        return _gathered(content_versions, source, bands, runner)
    return _gathered(_lasting_versions, source, bands, runner)


def reads_values(source: Source, by_content: bool) -> bool:
    """An array in memory has no files whose versions could stand for its values."""
    return by_content or (source.location is None and not source.description.file_count)


def bands_per_reading_task(bands: int, band_bytes: float, runner: Runner) -> int:
    return max(min(int(_BYTES_PER_READING_TASK / max(band_bytes, 1)), bands // runner.slots, BANDS_PER_LOOK), 1)


def _lasting_versions(source: Source, bands: Sequence[range]) -> Snapshot:
    def lasting(rows: range, digest: str | None, absent: int) -> Version:
        return Version(rows, combined(source.identity(), digest) or content_digest(unprocessed(source), rows), absent)

    return Snapshot(tuple(lasting(*band) for band in file_versions(source, bands).bands))


def _gathered(
    versions: Callable[[Source, Sequence[range]], Snapshot], source: Source, bands: Sequence[range], runner: Runner
) -> Snapshot:
    """Uses the workers where that is quicker."""
    if not bands:
        return Snapshot()
    if versions is content_versions:
        size = bands_per_reading_task(len(bands), source.nbytes * len(bands[0]) / source.rows, runner)
    else:
        size = max(BANDS_PER_LOOK // -(-len(bands[0]) // source.chunk_rows), 1)
    batches = [bands[batch.start : batch.stop] for batch in spans(len(bands), size)]
    jobs = ((source.part(batch[0].start, batch[-1].stop), batch) for batch in batches)
    if versions is content_versions or len(batches) > 1:
        found = runner.gather(versions, jobs)
    else:
        found = [with_retries(versions, *job) for job in jobs]
    return Snapshot(tuple(band for snapshot in found for band in snapshot.bands))


_MOST_WATCHED_BANDS = 256
_MOST_BYTES_OF_LAST_CHUNK = 2**26


class Look(NamedTuple):
    touched: list[range]
    """Rows whose files have changed."""

    changed: list[range]
    """Those of them whose values are known to have changed."""

    doubted: list[range]
    """Those of them whose earlier values are not known."""


class Watch:
    """A snapshot from before a verification, which tells afterwards whether rows may have been rewritten.

    An append fills up the last chunk without changing a row, so that chunk is also known by its values. So are the
    rows in `doubted`, whose files changed during an earlier try.
    """

    def __init__(self, source: Source, runner: Runner, doubted: Sequence[range] = ()) -> None:
        self.source, self._runner, height = source, runner, source.chunk_rows
        last = range((source.rows - 1) // height * height, source.rows)
        bands = [*spans(last.start, height * max(source.rows // height // _MOST_WATCHED_BANDS, 1)), last]
        self._files = _gathered(file_versions, source, [] if reads_values(source, False) else bands, runner)
        has_room = len(last) < height and source.nbytes * len(last) / source.rows <= _MOST_BYTES_OF_LAST_CHUNK
        known = [rows for rows, _, _ in self._files.bands if (rows == last and has_room) or overlaps(doubted, rows)]
        self._content = _gathered(content_versions, source, known, runner)
        self.rows_read = sum(map(len, known))

    def look(self) -> Look:
        source, before = self.source, self._files
        now = _gathered(file_versions, source, [band.rows for band in before.bands], self._runner)
        touched = compare(before, now, trust_unknown=True).changed
        known = [rows for rows, _, _ in self._content.bands if overlaps(touched, rows)]
        changed = compare(self._content, _gathered(content_versions, source, known, self._runner)).changed
        self.rows_read += sum(map(len, known))
        return Look(touched, changed, without(touched, known))


@contextmanager
def retried_if_written(source: Source, before: Snapshot) -> Iterator[None]:
    """Tells bad data from a writer at work. An unwritten row may read as NaN, and a half-written chunk as damaged."""
    try:
        yield
    except InputError as error:
        source.check_unchanged()
        if _gets_written(source, error.row) if isinstance(error, NonFiniteError) else _has_changed(source, before):
            raise TransientError(f"{source.name} is being written. Run it again. For now: {error}") from error
        raise


def _has_changed(source: Source, before: Snapshot) -> bool:
    now = file_versions(source, [band.rows for band in before.bands])
    return bool(compare(before, now, trust_unknown=True).changed)


def _gets_written(source: Source, row: int) -> bool:
    rows = range(row, row + 1)

    def gaps() -> int:
        return sum(int(tile.non_finite[0]) for tile in scan(RowReader(source, "zero"), rows))

    if not source.non_finite_hint():  # Unwritten rows of this source do not read as NaN.
        return False
    before, count = file_versions(source, [rows]), gaps()
    # If a part of the row is there already, its other chunks follow at once.
    seconds = APPEND_SECONDS if count == source.columns else APPEND_SECONDS / 10
    return not count or comes_true(lambda: _has_changed(source, before) and gaps() < count, seconds)
