"""Running a job file: project, verify, write the reports."""

import json
import logging
import math
import os

from daskjl.checks import duration, time_limit
from daskjl.execution.alarm import deadline_enforced
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.clusters import open_runner
from daskjl.execution.progress import Progress
from daskjl.execution.runner import Runner
from daskjl.execution.settings import ClusterSettings
from daskjl.jobs.file import Job, read_job
from daskjl.jobs.outputs import check_outputs
from daskjl.operations.project import Projected, project
from daskjl.operations.shell import command_line
from daskjl.projection import Projection
from daskjl.reports.output import JSON, write_output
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
        check_outputs(checked)
        return _run(checked, runner_for(client))


def run_on_cluster(job: Job, cluster: ClusterSettings, progress: Progress, deadline: float | str | None) -> Projected:
    check_outputs(job)
    with speaking("job"), time_limit(_seconds(job, deadline)), open_runner(cluster, progress) as runner:
        return _run(job, runner)


def _seconds(job: Job, given: float | str | None) -> float:
    return (job.deadline or math.inf) if given is None else duration("deadline", given)


def _run(job: Job, runner: Runner) -> Projected:
    keywords = dict(job.keywords)
    if "projection" in keywords:
        keywords["projection"] = Projection.from_dict(keywords["projection"])
    log.info("Running %s", job.path)
    with deadline_enforced():
        result = project(**keywords, client=runner)
    if job.report is not None:
        write_output(job.report, JSON, json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n")
        log.info("Wrote %s", job.report)
    if job.html is not None and result.verification is not None:
        write_page(result.verification, job.html, command_line("run", [str(job.path)], {}))
        log.info("Wrote %s", job.html)
    return result
