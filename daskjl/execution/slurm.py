"""A scheduler in this process and one SLURM job for each worker, over TLS with a key made for the run."""

import logging
import re
import shlex
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections import Counter
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Self, cast

import dask.config
from distributed import Client, Scheduler, Security, SpecCluster

from daskjl.checks import check_deadline
from daskjl.errors import DaskJLError, InputError, RunError
from daskjl.execution.connect import close_client
from daskjl.execution.settings import ClusterSettings
from daskjl.units import size_text

log = logging.getLogger("daskjl")

CLOSE_SECONDS = 10
JOBQUEUE_WALLTIME = "00:30:00"

COMMAND_SECONDS = 120
LEAST_QUEUE_PAUSE = 2.0
MOST_QUEUE_PAUSE = 30.0
PASSING_FAULTS = re.compile(r"unable to contact|timed out|temporarily|MaxSubmit", re.IGNORECASE)


def _require_tools() -> None:
    if missing := [name for name in ("dask_jobqueue", "cryptography") if not find_spec(name)]:
        raise InputError(
            f'kind = "slurm" needs {" and ".join(missing).replace("_", "-")}. '
            "In daskjl's folder, run: pip install '.[slurm]'"
        )
    if not shutil.which("sbatch"):
        raise InputError('kind = "slurm" needs sbatch, which is not on the PATH. Run it on a host that submits jobs.')


@contextmanager
def slurm_client(settings: ClusterSettings, workers: int, threads: int, memory: int) -> Iterator[Client]:
    """Yields once the first worker has joined."""
    _require_tools()
    job_class = _import_job_class()
    security = Security.temporary()
    with ExitStack() as cleanup:
        cluster = _scheduler(settings, security)
        cleanup.callback(_close, cluster)
        client = Client(cluster, set_as_default=False)
        cleanup.callback(close_client, client)
        log.info("Submitting %d SLURM jobs: %d threads and %s each.", workers, threads, size_text(memory))

        scheduler = cast(Scheduler, cluster.scheduler)

        def joined() -> set[str]:
            return {str(worker.name) for worker in list(scheduler.workers.values())}

        # SLURMCluster would only log a rejected job, and replace none that reaches its time limit.
        job = job_class(cluster.scheduler_address, **_job_keywords(settings, threads, memory, security))
        jobs = cleanup.enter_context(WorkerJobs(job.job_script(), workers, joined))
        give_up = time.monotonic() + settings.wait_seconds
        while not joined():
            jobs.raise_failure()
            check_deadline()
            if jobs.all_ended:
                raise _never_joined(settings, cluster.scheduler_address)
            if time.monotonic() > give_up:
                raise RunError(
                    f"SLURM has given no workers within {settings.wait_seconds:g} s ({jobs.describe()}). Allow more "
                    "time with worker_wait, or ask for less. If the jobs are running, set interface or host."
                )
            time.sleep(0.1)
        yield client


def _scheduler(settings: ClusterSettings, security: Security) -> SpecCluster:
    site = dask.config.get("jobqueue.slurm")
    options = {
        **(site["scheduler-options"] or {}),
        "protocol": "tls",
        "security": security,
        "dashboard_address": "127.0.0.1:0",
    }
    if settings.host is not None:
        options.update(host=settings.host, interface=None)
    elif settings.interface is not None:
        options.update(host=None, interface=settings.interface)
    elif "host" not in options:
        options.setdefault("interface", site["interface"])
    try:
        return SpecCluster(scheduler={"cls": Scheduler, "options": options}, security=security)
    except RuntimeError as error:
        raise InputError(
            f"Cannot start the scheduler for SLURM: {str(error.__cause__ or error).rstrip('.')}. "
            "Check interface and host under [cluster]."
        ) from error


def _job_keywords(settings: ClusterSettings, threads: int, memory: int, security: Security) -> dict[str, Any]:
    """Whatever the settings leave open comes from dask-jobqueue's configuration, which a site may provide."""
    site = dask.config.get("jobqueue.slurm")
    directives = [*(site["job-extra-directives"] or ()), *_log_directives(settings), *(settings.directives or ())]
    # The partition's own default suits a long run better than dask-jobqueue's half hour.
    skipped = ["#SBATCH -t "] if settings.walltime is None and site["walltime"] == JOBQUEUE_WALLTIME else []
    return {
        "name": '"$SLURM_JOB_ID"',
        "job_name": "daskjl-worker",
        "cores": threads,
        "processes": 1,
        "memory": memory,
        "queue": settings.queue,
        "account": settings.account,
        "walltime": settings.slurm_walltime,
        "interface": settings.interface,
        "protocol": "tls",
        "python": site["python"] or shlex.quote(sys.executable),
        "job_directives_skip": [*(site["job-directives-skip"] or ()), *skipped],
        "job_extra_directives": [line.removeprefix("#SBATCH").strip() for line in directives],
        "job_script_prologue": [*(site["job-script-prologue"] or ()), *(settings.prologue or ()), *_exports(security)],
        "worker_extra_args": [*(site["worker-extra-args"] or ()), "--dashboard-address", "127.0.0.1:0"],
    }


def _exports(security: Security) -> list[str]:
    """The key travels in the job script, which only its owner can read: no shared folder, nothing to clean up."""
    tls = security.get_tls_config_for_role("worker")
    values = {
        "COMM__REQUIRE_ENCRYPTION": "True",
        "COMM__TLS__CA_FILE": tls["ca_file"],
        "COMM__TLS__WORKER__CERT": tls["cert"],
        "COMM__TLS__WORKER__KEY": tls["key"],
        "WORKER__MEMORY__PAUSE": "False",  # as in the embedded cluster
    }
    return [f"export DASK_DISTRIBUTED__{name}={shlex.quote(str(value))}" for name, value in values.items()]


def _log_directives(settings: ClusterSettings) -> list[str]:
    if settings.log_directory is None:
        return []
    folder = Path(settings.log_directory).absolute()
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"Cannot make the log_directory {folder}: {error.strerror}.") from error
    pattern = str(folder).replace("%", "%%").replace('"', r"\"")
    return [f'--{stream}="{pattern}/daskjl-worker-%j.log"' for stream in ("output", "error")]


def _import_job_class() -> Any:
    """Importing dask_jobqueue makes Ctrl-C exit with status 0, and fails outside the main thread."""
    if "dask_jobqueue" not in sys.modules and threading.current_thread() is not threading.main_thread():
        raise InputError('To use kind = "slurm" from a thread, first import dask_jobqueue in the main thread.')
    handler = signal.getsignal(signal.SIGINT)
    try:
        from dask_jobqueue.slurm import SLURMJob
    finally:
        if signal.getsignal(signal.SIGINT) is not handler:
            signal.signal(signal.SIGINT, handler)
    return SLURMJob


def _never_joined(settings: ClusterSettings, address: str) -> RunError:
    logs = settings.log_directory or f"slurm-*.out in {Path.cwd()}"
    return RunError(
        f"Every SLURM job ended before its worker joined; see their logs, {logs}. The nodes must be able to write "
        f"there, run {sys.executable}, and reach {address} (interface or host under [cluster] chooses another)."
    )


def _close(cluster: SpecCluster) -> None:
    with suppress(Exception):
        cluster.close(CLOSE_SECONDS)


class WorkerJobs:
    """Keeps `count` jobs of `script` in the queue. `joined` gives the ids of those whose worker is connected.

    A thread does the submitting, so that no signal can come between `sbatch` and the note of its job's id.
    """

    def __init__(self, script: str, count: int, joined: Callable[[], set[str]]) -> None:
        self._script, self._count, self._joined = script, count, joined
        self._states: dict[str, str] = {}
        self._worked: set[str] = set()
        self._failure: DaskJLError | None = None
        self._stopped = threading.Event()
        self._keeper = threading.Thread(target=self._keep, name="daskjl-slurm", daemon=True)
        self.all_ended = False

    def __enter__(self) -> Self:
        self._keeper.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._stopped.set()
        self._keeper.join()
        if self._states and (done := _command("scancel", *self._states)).returncode and self._queue() != {}:
            log.warning("warning: scancel %s failed: %s", " ".join(self._states), done.stderr.strip())

    def raise_failure(self) -> None:
        if self._failure is not None:
            raise self._failure

    def describe(self) -> str:
        states = self._queue() or dict(self._states)
        return ", ".join(f"{count} {state}" for state, count in Counter(states.values()).items()) or "none submitted"

    def _keep(self) -> None:
        self._submit(self._count)
        pause, next_look = LEAST_QUEUE_PAUSE, time.monotonic() + LEAST_QUEUE_PAUSE
        while self._states and not self._stopped.wait(0.1):
            joined = self._joined()
            self._worked |= joined
            # All users share SLURM's controller, so ask it only while a worker is missing, and ever less often.
            if self._states.keys() <= joined:
                pause = LEAST_QUEUE_PAUSE
            elif time.monotonic() >= next_look:
                if (queue := self._queue()) is not None:
                    self._replace_ended(queue)
                pause = min(pause * 1.25, MOST_QUEUE_PAUSE)
                next_look = time.monotonic() + pause
        self.all_ended = self._failure is None and not self._states

    def _replace_ended(self, queue: dict[str, str]) -> None:
        """A job whose worker never joined is not replaced: the next would fail in the same way."""
        ended = self._states.keys() - queue.keys()
        self._states = queue
        for job in sorted(ended & self._worked):
            log.info("SLURM job %s has ended; submitting another.", job)
            self._submit(1)

    def _submit(self, count: int) -> None:
        """The run goes on with fewer workers if only some jobs are accepted."""
        try:
            # The folder is private, since the script holds a key.
            with tempfile.TemporaryDirectory(prefix="daskjl-") as folder:
                file = Path(folder, "worker.sh")
                file.write_text(self._script)
                for _ in range(count):
                    if not self._stopped.is_set():
                        self._states[_sbatch(file)] = "submitted"
        except (DaskJLError, OSError) as error:
            if self._states or self._worked:
                log.warning("warning: Going on with %d worker jobs. %s", len(self._states), error)
            else:
                self._failure = error if isinstance(error, DaskJLError) else RunError(f"Cannot submit a job: {error}.")

    def _queue(self) -> dict[str, str] | None:
        """Those of our jobs that have not ended; None if SLURM does not say."""
        done = _command("squeue", "--noheader", "--format=%i %T %r", f"--jobs={','.join(list(self._states))}")
        if done.returncode:
            return {} if "invalid job id" in done.stderr.lower() else None
        rows = (line.partition(" ") for line in done.stdout.splitlines())
        return {job: state.removesuffix(" None") for job, _, state in rows if job in self._states}


def _sbatch(file: Path) -> str:
    done = _command("sbatch", str(file))
    if not done.returncode and (job := re.search(r"(?:batch job |^)(\d+)(?:\b|;)", done.stdout, re.MULTILINE)):
        return job[1]
    reason = " ".join((done.stderr or done.stdout).replace("sbatch: error:", "").split()).rstrip(".")
    if PASSING_FAULTS.search(reason):
        raise RunError(f"sbatch could not submit a worker job: {reason}. Try again later.")
    raise InputError(
        f"sbatch rejected a worker job: {reason}. "
        "Check queue, account, walltime, threads, memory and directives under [cluster]."
    )


def _command(*words: str) -> subprocess.CompletedProcess[str]:
    """Run a SLURM command in a session of its own, so that Ctrl-C cannot cut it short."""
    try:
        return subprocess.run(
            words,
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            errors="replace",
            timeout=COMMAND_SECONDS,
            start_new_session=True,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        return subprocess.CompletedProcess(words, 1, "", str(error))
