"""Running a job file: project, verify, write the reports."""

from __future__ import annotations

import logging
import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskjl.api.project import preview, project
from daskjl.checks import Duration, duration, strict_keywords, time_limit
from daskjl.choices import PathLike
from daskjl.execution.alarm import deadline_enforced
from daskjl.execution.progress import Progress, ProgressCallback, progress_for
from daskjl.execution.settings import ClusterSettings
from daskjl.jobs.concealing import concealing, logs_concealed
from daskjl.jobs.file import Job, JobFile
from daskjl.jobs.outputs import OUTPUTS, LastRun, check_output, write_json
from daskjl.reports.page import write_page
from daskjl.spelling import speaking

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.operations.project.report import Projected

log = logging.getLogger("daskjl")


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
    `[verify]` and `[cluster]`.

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
    file = JobFile(job)
    last_run = LastRun(file, wanted=not dry_run)
    with speaking("job"), last_run.recording_failure(), concealing(file.variables):
        read = file.job()
        read = replace(read, cluster=read.cluster.overridden(flags))
        seconds = (read.deadline or math.inf) if deadline is None else duration("deadline", deadline)
        for name in OUTPUTS:
            check_output(file, name)
        with time_limit(seconds):
            result = file.variables.concealed(_compute(file, read, progress, client, dry_run))
        if not dry_run:
            _write_reports(file, read, result)
            last_run.record(result)
        return result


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
        import_module("distributed")  # It adds a handler of its own to the logs.
    with logs_concealed(file.variables), cluster as runner, deadline_enforced():
        log.info("Checking %s" if dry_run else "Running %s", file.path)
        runner.progress = progress
        return (preview if dry_run else project)(**keywords, client=runner)


def _write_reports(file: JobFile, job: Job, result: Projected) -> None:
    from daskjl.operations.shell import command_line

    if job.report is not None:
        write_json(job.report, result.to_dict())
        log.info("Wrote %s", job.report)
    if job.html is not None and result.verification is not None:
        write_page(result.verification, job.html, file.variables.concealed(command_line("run", [str(file.path)], {})))
        log.info("Wrote %s", job.html)
