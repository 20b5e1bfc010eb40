"""Running a job file: project, verify, write the reports."""

from __future__ import annotations

import json
import logging
import math
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from daskjl.api.entry import public
from daskjl.api.project import project
from daskjl.checks import Duration, duration, time_limit
from daskjl.choices import PathLike
from daskjl.execution.alarm import deadline_enforced
from daskjl.execution.progress import Progress, ProgressCallback, progress_for
from daskjl.jobs.file import read_job
from daskjl.jobs.outputs import check_outputs
from daskjl.reports.output import JSON, write_output
from daskjl.reports.page import write_page
from daskjl.spelling import speaking

if TYPE_CHECKING:
    from daskjl.execution.choose import ClientLike
    from daskjl.operations.project.report import Projected

log = logging.getLogger("daskjl")


@public
def run(
    job: PathLike,
    *,
    deadline: Duration | None = None,
    client: ClientLike = None,
    progress: ProgressCallback | None = None,
) -> Projected:
    """Run a job file: project, verify, write reports.

    The file's keys are the keywords of `project`, with `report`, `html`, `deadline`, `[verify]` and `[cluster]`.

    Parameters
    ----------
    job : path
        The job file, in TOML. Relative paths in it start at its folder.
    deadline : seconds, or text such as "90m", optional
        Stop after this long, such as 90m, whatever the file says; finished work is kept.
    client : dask.distributed.Client, optional
        Where to compute, in place of the cluster that the file describes.
    progress : callable or False, optional
        Called as `progress(stage, done, total)`. False hides the bar that long work shows in a notebook.

    Returns
    -------
    Projected
        As from `project`. A violation is a result, not an error: see `verification.verdict`.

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
    return run_job(job, {}, progress_for(progress), deadline, client)


def run_job(
    job: PathLike,
    flags: Mapping[str, Any],
    progress: Progress,
    deadline: Duration | None = None,
    client: ClientLike = None,
) -> Projected:
    """`flags` are the command line's settings of the cluster."""
    from daskjl.execution.choose import runner_for
    from daskjl.execution.clusters import open_runner
    from daskjl.operations.shell import command_line
    from daskjl.projection import Projection

    read = read_job(job)
    read = replace(read, cluster=read.cluster.overridden(flags))
    check_outputs(read)
    keywords = dict(read.keywords)
    if "projection" in keywords:
        keywords["projection"] = Projection.from_dict(keywords["projection"])
    seconds = (read.deadline or math.inf) if deadline is None else duration("deadline", deadline)
    cluster = open_runner(read.cluster, progress) if client is None else nullcontext(runner_for(client))
    with speaking("job"), time_limit(seconds), cluster as runner, deadline_enforced():
        log.info("Running %s", read.path)
        runner.progress = progress
        result = project(**keywords, client=runner)
    if read.report is not None:
        write_output(read.report, JSON, json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
        log.info("Wrote %s", read.report)
    if read.html is not None and result.verification is not None:
        write_page(result.verification, read.html, command_line("run", [str(read.path)], {}))
        log.info("Wrote %s", read.html)
    return result
