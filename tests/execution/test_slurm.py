"""kind = "slurm" and the scripts of cluster/slurm, on a real SLURM."""

import signal
import sys
from contextlib import closing

import pytest

from daskjl import InputError
from daskjl.execution.settings import ClusterSettings
from daskjl.execution.slurm import slurm_client
from tests.execution import examples
from tests.execution.processes import ROOT, Lab, require, wait_until
from tests.execution.slurm import one_node_slurm


class Slurm:
    def __init__(self, lab, login):
        self._lab, self._login = lab, login

    def start(self, *words):
        return self._lab.start(*self._login, *words)

    def run_job(self, corpus, settings):
        return self.start("daskjl", "run", corpus.job(f'kind = "slurm"\n{settings}'))

    def jobs(self, states="pending,running"):
        return self.start("squeue", "-h", "-o", "%i", "-t", states).ends_with(0).stdout.split()


@pytest.fixture(scope="module")
def login(tmp_path_factory):
    with closing(Lab(tmp_path_factory.mktemp("slurm"))) as lab, one_node_slurm(lab) as prefix:
        yield prefix


@pytest.fixture
def slurm(lab, login):
    """No test may leave a job in the queue."""
    opened = Slurm(lab, login)
    yield opened
    if left := opened.jobs():
        opened.start("scancel", *left).ends_with(0)
    assert not left


@pytest.mark.system
@pytest.mark.parametrize("script", ["driver.sbatch", "allocation.sbatch"])
def test_a_batch_script_runs_the_job_file(lab, slurm, script):
    job = examples.install("cluster/slurm/job.toml", lab.folder)
    number = slurm.start("sbatch", "--parsable", ROOT / "cluster/slurm" / script, job).ends_with(0).stdout.strip()
    assert exit_code(slurm, number) == "0:0", (lab.folder / f"daskjl-{number}.log").read_text()
    examples.assert_done(lab.folder)
    assert not list(lab.folder.glob(".daskjl-*"))
    assert "Registered to:" in "".join(log.read_text() for log in lab.folder.glob("**/daskjl-*worker*.log"))


@pytest.mark.system
@pytest.mark.parametrize("script", ["driver.sbatch", "allocation.sbatch"])
def test_a_batch_script_ends_with_the_true_status(slurm, script):
    submitted = slurm.start("sbatch", "--parsable", ROOT / "cluster/slurm" / script, "absent.toml").ends_with(0)
    assert exit_code(slurm, submitted.stdout.strip()) == "2:0"


def exit_code(slurm, job):
    wait_until(lambda: job not in slurm.jobs("pending,running,completing"), f"job {job} to end")
    return slurm.start("scontrol", "show", "job", job).ends_with(0).stdout.split(" ExitCode=")[1].split()[0]


@pytest.mark.system
def test_a_worker_job_that_ends_is_replaced(lab, corpus, slurm):
    lab.gate.close(corpus.chunk(20))
    run = slurm.run_job(corpus, "workers = 1")
    lab.gate.holds(run)
    [job] = slurm.jobs()
    assert "Registered to: tls://" in " ".join((lab.folder / f"slurm-{job}.out").read_text().split())
    slurm.start("scancel", job).ends_with(0)
    run.says("submitting another")
    lab.gate.open()
    run.ends_with(0).leaves_nothing()
    corpus.assert_finished()


@pytest.mark.system
def test_ctrl_c_cancels_running_jobs(lab, corpus, slurm):
    lab.gate.close(corpus.chunk(20))
    run = slurm.run_job(corpus, """workers = 1\ninterface = "wire"\nlog_directory = "my 100% 'own' logs" """)
    lab.gate.holds(run)
    [log] = (corpus.source.parent / "my 100% 'own' logs").iterdir()
    assert "tls://10.0.0.1:" in log.read_text()
    run.signal_group(signal.SIGINT)
    run.fails_with(130, "Stopped by SIGINT").leaves_nothing()
    lab.gate.open()
    corpus.finish()


@pytest.mark.system
def test_worker_jobs_end_by_themselves_after_sigkill(lab, corpus, slurm):
    lab.gate.close(corpus.chunk(20))
    run = slurm.run_job(corpus, "workers = 1")
    lab.gate.holds(run)
    run.kill()
    lab.gate.open()
    wait_until(lambda: not slurm.jobs(), "the job to end")
    corpus.finish()


@pytest.mark.system
def test_sigterm_cancels_jobs_while_they_are_submitted(corpus, slurm):
    run = slurm.run_job(corpus, 'workers = 200\nqueue = "closed"')
    run.reaches(slurm.jobs, "a job")
    run.signal_group(signal.SIGTERM)
    run.fails_with(143, "Stopped by SIGTERM")


@pytest.mark.system
@pytest.mark.parametrize(
    ("settings", "status", "phrases"),
    [
        ('queue = "absent"', 2, ["sbatch rejected", "invalid partition"]),
        ('interface = "absent"', 2, ["absent", "Check interface"]),
        ('queue = "closed"\nworker_wait = 3', 3, ["no workers within 3 s", "PENDING"]),
        ('prologue = ["exit 1"]', 3, ["ended before its worker joined", "slurm-*.out"]),
    ],
    ids=["rejected", "no-interface", "pending", "dying"],
)
def test_jobs_that_give_no_worker_are_explained(corpus, slurm, settings, status, phrases):
    slurm.run_job(corpus, f"workers = 2\n{settings}").fails_with(status, *phrases)
    assert not corpus.target.exists()


def test_missing_tools_are_named(monkeypatch, tmp_path):
    require(modules=["dask_jobqueue", "cryptography"])
    monkeypatch.setenv("PATH", str(tmp_path))
    with pytest.raises(InputError, match="needs sbatch"), slurm_client(ClusterSettings("slurm"), 1, 1, 10**9):
        pass
    monkeypatch.setitem(sys.modules, "dask_jobqueue", None)
    with pytest.raises(InputError, match=r"dask-jobqueue.*\[slurm\]"), slurm_client(ClusterSettings("slurm"), 1, 1, 1):
        pass
