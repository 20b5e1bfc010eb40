"""Running a job file, and telling how it or any other command ended: as an exit code and in words."""

from __future__ import annotations

import json
import logging
import math
import signal
import traceback
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from datetime import UTC, datetime
from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskjl.api.append import append
from daskjl.api.append import preview as preview_append
from daskjl.api.project import preview, project
from daskjl.checks import Duration, duration, strict_keywords, time_limit
from daskjl.choices import PathLike
from daskjl.errors import DaskJLError, InputError, RunError
from daskjl.execution.alarm import deadline_enforced
from daskjl.execution.progress import Progress, ProgressCallback, progress_for
from daskjl.execution.settings import ClusterSettings
from daskjl.jobs.file import OUTPUTS, PATH_KEYS, Job, JobFile
from daskjl.reports.output import JSON, write_output
from daskjl.reports.page import write_page
from daskjl.spelling import option, speaking
from daskjl.storage.location import Location
from daskjl.variables import Variables, current_variables
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.operations.project.report import Projected
    from daskjl.operations.result import Result

log = logging.getLogger("daskjl")

DONE, VIOLATED, BAD_INPUT, FAILED = range(4)


@strict_keywords
def run(
    job: PathLike,
    *,
    deadline: Duration | None = None,
    dry_run: bool = False,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
) -> Any:
    """Run a job file: project, verify, write reports.

    The file's keys are the keywords of `project`, with `report`, `html`, `last_run`, `deadline`, `expand_variables`,
    `[verify]` and `[cluster]`. With `append = true` it calls `append`, and may name a `batch`.

    Parameters
    ----------
    job : path
        The job file, in TOML. Relative paths in it start at its folder.
    deadline : seconds, or text such as "90m", optional
        Stop after this long, such as 90m, whatever the file says; finished work is kept.
    dry_run : bool
        Check the file, the source and the target, and say what a run would do. Nothing is written, and no cluster
        is started.
    client : dask.distributed.Client, optional
        Where to compute, in place of the cluster that the file describes.
    progress : callable or False, optional
        Called as `progress(stage, done, total)`. False hides the bar that long work shows in a notebook.

    Returns
    -------
    Projected or Preview
        As from `project`. A violation is a result, not an error: see `verification.verdict`. A dry run gives a Preview.

    Raises
    ------
    InputError
        For a bad job file, source or target, or a report that would overwrite an input.
    RunError
        If the deadline passes, the target is locked, or the cluster or the storage fails.

    Examples
    --------
    >>> import daskjl, numpy as np, pathlib
    >>> np.save("points.npy", np.eye(50, 1000))
    >>> lines = ['source = "points.npy"', 'target = "small.zarr"', "k = 100", "[cluster]", "workers = 0"]
    >>> _ = pathlib.Path("job.toml").write_text("\\n".join(lines))
    >>> daskjl.run("job.toml").rows_projected, daskjl.run("job.toml").rows_projected
    (50, 0)
    """
    return run_job(job, {}, progress_for(progress), deadline, client, dry_run=dry_run)


def run_job(
    job: PathLike,
    flags: Mapping[str, Any],
    progress: Progress,
    deadline: Duration | None = None,
    client: ClientLike = None,
    *,
    dry_run: bool = False,
) -> Any:
    """`flags` are the command line's settings of the cluster."""
    file, started_at = JobFile(job), _now()
    with speaking("job"), file.variables.in_force():
        try:
            with _errors_concealed(file.variables):
                read = file.job()
                read = replace(read, cluster=read.cluster.overridden(flags))
                seconds = (read.deadline or math.inf) if deadline is None else duration("deadline", deadline)
                for name in OUTPUTS:
                    file.output(name)
                with time_limit(seconds):
                    result = file.variables.concealed(_compute(file, read, progress, client, dry_run))
                if not dry_run:
                    _write_reports(file, read, result)
                    _record_last_run(file, started_at, result)
                return result
        except BaseException as error:
            try:
                if not dry_run:
                    _record_last_run(file, started_at, error)
            except DaskJLError as fault:
                if (reason := file.variables.concealed(str(fault))) != str(error):
                    log.warning("warning: last_run was not written: %s", reason)
            raise


@contextmanager
def _errors_concealed(variables: Variables) -> Iterator[None]:
    """An error loses its traceback, which goes concealed to the debug log."""
    try:
        yield
    except Exception as error:
        if not variables:
            raise
        log.debug("%s", "".join(traceback.format_exception(error)).rstrip())
        kind = type(error) if isinstance(error, DaskJLError) else RunError
        raise kind(variables.concealed(explanation(error))) from None


def _compute(file: JobFile, job: Job, progress: Progress, client: ClientLike, dry_run: bool) -> Any:
    from daskjl.execution.choose import runner_for
    from daskjl.execution.clusters import open_runner
    from daskjl.projection import Projection

    keywords = dict(job.keywords)
    if "projection" in keywords:
        keywords["projection"] = Projection.from_dict(keywords["projection"])
    settings = ClusterSettings(workers=0) if dry_run else job.cluster
    cluster = open_runner(settings, progress) if client is None else nullcontext(runner_for(client))
    if file.variables and settings.workers != 0:
        import_module("distributed")  # It adds a log handler of its own, which must be covered too.
    with file.variables.in_force(), cluster as runner, deadline_enforced():
        log.info("Checking %s" if dry_run else "Running %s", file.path)
        runner.progress = progress
        if job.append:
            return (preview_append if dry_run else append)(**keywords, client=runner)
        return (preview if dry_run else project)(**keywords, client=runner)


def _write_reports(file: JobFile, job: Job, result: Projected) -> None:
    if job.report is not None:
        _write_json(job.report, result.to_dict())
        log.info("Wrote %s", job.report)
    if job.html is not None:
        write_verification(result, job.html, "run", [str(file.path)], {})


def write_verification(result: Projected, page: str, command: str, paths: list[str], flags: Mapping[str, Any]) -> None:
    """The page shows the command that would make it again, without any credential."""
    from daskjl.operations.shell import command_line

    if result.verification is not None:
        shown = {name: str(Location.parse(value)) if name in PATH_KEYS else value for name, value in flags.items()}
        line = command_line(command, [str(Location.parse(path)) if "://" in path else path for path in paths], shown)
        write_page(result.verification, page, current_variables().concealed(line))
        log.info("Wrote %s", page)


def _record_last_run(file: JobFile, started_at: str, end: Result | BaseException) -> None:
    if (path := file.output("last_run")) is not None:
        document = {
            "exit_code": exit_code(end),
            "error": explanation(end) if isinstance(end, BaseException) else None,
            "started_at": started_at,
            "finished_at": _now(),
            "version": __version__,
            "result": None if isinstance(end, BaseException) else end.to_dict(),
        }
        _write_json(path, document)


def _write_json(path: str, document: dict[str, Any]) -> None:
    write_output(path, JSON, json.dumps(document, indent=2, allow_nan=False) + "\n")


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="seconds")


class Interrupted(KeyboardInterrupt):
    def __init__(self, number: int) -> None:
        self.number = number


def exit_code(end: Result | BaseException) -> int:
    if isinstance(end, KeyboardInterrupt):
        return 128 + _signal(end)
    if isinstance(end, BaseException):
        return BAD_INPUT if isinstance(end, InputError) else FAILED
    report = end.to_dict()
    # `status` shows a stored verification, but has itself found nothing.
    if "state" in report:
        return int(report.get("exit_code", DONE))
    return VIOLATED if (report.get("verification") or report).get("verdict") == "violated" else DONE


def explanation(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return f"Stopped by {_signal(error).name}."
    if isinstance(error, DaskJLError):
        return str(error)
    if isinstance(error, MemoryError):
        return f"Out of memory ({error}). Lower {option('workers')} or {option('threads')}, or use a larger machine."
    return f"Unexpected {type(error).__name__}: {error}."


def _signal(stop: KeyboardInterrupt) -> signal.Signals:
    return signal.Signals(stop.number if isinstance(stop, Interrupted) else signal.SIGINT)
