"""Running a job file: project, verify, write the reports."""

import json
import logging
import math
import os
from pathlib import Path

from daskjl.checks import duration, time_limit
from daskjl.errors import InputError
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.clusters import open_runner
from daskjl.execution.progress import Progress
from daskjl.execution.runner import Runner
from daskjl.execution.settings import ClusterSettings
from daskjl.jobs.file import Job, read_job
from daskjl.operations.project import Projected, project
from daskjl.operations.shell import command_line
from daskjl.projection import Projection
from daskjl.reports.output import HTML, JSON, check_output_path, write_output
from daskjl.reports.page import write_page
from daskjl.spelling import speaking

log = logging.getLogger("daskjl")


def run(job: str | os.PathLike[str], *, deadline: float | str | None = None, client: ClientLike = None) -> Projected:
    """Run a job file on the cluster that it describes, or on `client` if one is given.

    `deadline`, in seconds or as text such as "90m", replaces the job's. A violation is a result, not an error.
    """
    checked = read_job(job)
    if client is None:
        return run_on_cluster(checked, checked.cluster, Progress(), deadline)
    with speaking("job"), time_limit(_seconds(checked, deadline)):
        _check_outputs(checked)
        return _run(checked, runner_for(client))


def run_on_cluster(job: Job, cluster: ClusterSettings, progress: Progress, deadline: float | str | None) -> Projected:
    _check_outputs(job)
    with speaking("job"), time_limit(_seconds(job, deadline)), open_runner(cluster, progress) as runner:
        return _run(job, runner)


def _seconds(job: Job, given: float | str | None) -> float:
    return (job.deadline or math.inf) if given is None else duration("deadline", given)


def _check_outputs(job: Job) -> None:
    source, target = (Path(job.keywords[name]).resolve() for name in ("source", "target"))
    taken = {job.path.resolve(): "the job file", source: "the source", target: "the target"}
    for name, path, form in (("report", job.report, JSON), ("html", job.html, HTML)):
        if path is not None:
            place = Path(path).resolve()
            if place in taken:
                raise InputError(f"{name} = {path!r} would overwrite {taken[place]}. Choose another name.")
            if target in place.parents:
                raise InputError(f"{name} = {path!r} lies inside the target. Put it beside the target instead.")
            check_output_path(path, form)
            taken[place] = f"the {name}"


def _run(job: Job, runner: Runner) -> Projected:
    keywords = dict(job.keywords)
    if "projection" in keywords:
        keywords["projection"] = Projection.from_dict(keywords["projection"])
    log.info("Running %s", job.path)
    result = project(**keywords, client=runner)
    if job.report is not None:
        write_output(job.report, JSON, json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
        log.info("Wrote %s", job.report)
    if job.html is not None and result.verification is not None:
        write_page(result.verification, job.html, command_line("run", [str(job.path)], {}))
        log.info("Wrote %s", job.html)
    return result
