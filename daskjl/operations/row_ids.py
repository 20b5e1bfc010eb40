"""Keeping the names of a target's rows in step with its source's."""

from daskjl.distortion.rows import spans
from daskjl.execution.runner import Runner, with_retries
from daskjl.sources.content import combined
from daskjl.sources.ids import RowIds
from daskjl.sources.source import Source
from daskjl.storage import files
from daskjl.targets.claim import Claim
from daskjl.targets.ids import ROWS_PER_FILE, ids_folder, ids_origin, write_ids

# Looking at this many takes less time than starting a cluster, which a run with nothing to project does not need.
_FILES_WITHOUT_WORKERS = 32


def store_ids(source: Source, claim: Claim, runner: Runner) -> None:
    """Names may change while the values stay, so every run calls this, before the target says `complete`."""
    ids, folder = source.ids, ids_folder(claim.target)
    runs = [] if ids is None else list(spans(source.rows, ROWS_PER_FILE))
    if surplus := set(files.names(folder)) - set(map(str, range(len(runs)))):
        claim.require()
        files.remove_files(folder, sorted(surplus))
    if ids is None:
        return
    jobs = ((claim, source.identity(), ids.part(rows.start, rows.stop), rows) for rows in runs)
    if len(runs) <= _FILES_WITHOUT_WORKERS:
        for job in jobs:
            with_retries(_store, *job)
        return
    with runner.progress.stage("Storing the rows' names", source.rows) as advance:
        for position, _ in runner.map(_store, jobs):
            advance(len(runs[position]))


def _store(claim: Claim, identity: str, ids: RowIds, rows: range) -> None:
    number = rows.start // ROWS_PER_FILE
    origin = combined(identity, ids.name, str(len(rows)), ids.version(rows.start, rows.stop))
    if origin is None or ids_origin(claim.target, number) != origin:
        write_ids(claim, number, ids.name, ids.read(rows.start, rows.stop), origin)
