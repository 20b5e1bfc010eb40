"""Workers that come, go, or cannot do the work."""

import importlib
import os
import shutil
import signal
import sys
import time
from pathlib import Path

import dask
import pytest
from distributed import Client, LocalCluster

import daskjl
from daskjl.execution.choose import runner_for
from tests.execution.corpus import SEED, K
from tests.execution.moments import Moment
from tests.execution.processes import HOOK, Cluster, require, wait_until

MIDWAY = Moment("chunk", 20, update=False)
EMPTY = {"n_workers": 0, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}


@pytest.fixture
def cluster(lab):
    return Cluster(lab)


@pytest.fixture
def other_release(lab):
    """The environment of a worker that has another version."""
    package = shutil.copytree(Path(daskjl.__file__).parent, lab.folder / "other" / "daskjl")
    (package / "version.py").write_text('__version__ = "0.0.1"\n')
    return {"PYTHONPATH": f"{package.parent}:{HOOK}"}


@pytest.mark.system
def test_the_only_worker_leaves_and_another_joins(lab, corpus, cluster):
    [first] = cluster.joined_workers(1, "--nanny")
    run, _ = MIDWAY.reach(lab, corpus, *cluster.flags)
    first.signal_group(signal.SIGTERM)
    run.says("Waiting up to")
    first.kill()
    lab.gate.open()
    corpus.assert_unfinished()
    cluster.worker()
    run.ends_with(0)
    corpus.assert_finished()


@pytest.mark.system
def test_a_worker_that_joins_takes_a_share(lab, corpus, cluster):
    cluster.joined_workers(1)
    run, _ = Moment("chunk", 0, update=False).reach(lab, corpus, *cluster.flags)
    cluster.worker()
    run.reaches(corpus.right_bands, "a band from the new worker")
    lab.gate.open()
    run.ends_with(0)
    corpus.assert_finished()


@pytest.mark.system
def test_the_wait_for_workers_is_bounded_at_the_start_and_midway(lab, corpus, cluster):
    flags = ("--scheduler", cluster.address, "--worker-wait", "2s")
    lab.start(*corpus.command, *flags).fails_with(3, "no workers for 2 s", "--worker-wait")
    assert not corpus.target.exists()

    [worker] = cluster.joined_workers(1)
    run, _ = MIDWAY.reach(lab, corpus, *flags)
    worker.kill()
    run.fails_with(3, "no workers for 2 s")
    lab.gate.open()
    corpus.finish()


@pytest.mark.system
def test_a_scheduler_that_shuts_down_ends_the_run(lab, corpus, cluster):
    cluster.joined_workers(1)
    run, _ = MIDWAY.reach(lab, corpus, *cluster.flags)
    cluster.scheduler.signal_group(signal.SIGTERM)
    run.fails_with(3, "Lost the Dask scheduler")
    lab.gate.open()
    corpus.finish()


@pytest.mark.system
def test_a_worker_that_is_paused_for_good_counts_as_none(lab, corpus, cluster):
    cluster.worker("--memory-limit", "1GB", DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE="0.01").says("Pausing worker")
    lab.start(*corpus.command, *cluster.flags, "--worker-wait", "2s").fails_with(3, "paused", "more memory")


@pytest.mark.system
def test_workers_without_this_version_are_refused_before_any_work(lab, corpus, cluster, other_release):
    worker = cluster.worker(**other_release)
    worker.says("Registered to")
    run = lab.start(*corpus.command, *cluster.flags)
    run.fails_with(2, "Worker tcp://127.0.0.1:", "has daskjl 0.0.1", daskjl.__version__)
    worker.kill()

    cluster.joined_workers(1, "--preload", "import sys; sys.modules['daskjl'] = None")
    lab.start(*corpus.command, *cluster.flags).fails_with(2, "has no daskjl")
    assert not corpus.target.exists()


@pytest.fixture
def other_python(lab):
    """Its version, and the command and environment of a worker on it. Dask needs no compiled code, so ours serves."""
    others = [f"3.{minor}" for minor in (11, 12, 13, 14) if minor != sys.version_info.minor]
    pyenv = Path(os.environ.get("PYENV_ROOT", "~/.pyenv")).expanduser()
    found = [(version, path) for version in others for path in pyenv.glob(f"versions/{version}.*/bin/python")]
    found += [(version, path) for version in others if (path := shutil.which(f"python{version}"))]
    if not found:
        require(f"python{others[0]}")
    version, python = found[0]
    (lab.folder / "other").mkdir()
    absent = "import sys; sys.modules.update(dict.fromkeys(['numpy', 'pandas', 'pyarrow', 'lz4', 'cytoolz']))"
    backport = "import importlib.metadata; sys.modules['importlib_metadata'] = importlib.metadata"  # Dask's, on 3.11
    (lab.folder / "other/sitecustomize.py").write_text(f"{absent}\n{backport}")
    path = f"{lab.folder / 'other'}:{Path(dask.__file__).parents[1]}"
    return version, {"python": python, "PYTHONPATH": path, "PYTHONDONTWRITEBYTECODE": "1"}


@pytest.mark.system
@pytest.mark.parametrize("is_late", [False, True])
def test_a_worker_on_another_python_is_named_and_survives(lab, corpus, cluster, other_python, is_late):
    version, settings = other_python
    if is_late:
        cluster.joined_workers(1)
        run, _ = Moment("chunk", 0, update=False).reach(lab, corpus, *cluster.flags)
    worker = cluster.worker(**settings)
    worker.says("Registered to")
    run = run if is_late else lab.start(*corpus.command, *cluster.flags)
    run.fails_with(2, "Worker tcp://127.0.0.1:", f"runs Python {version}, but this is Python 3.{sys.version_info[1]}")
    assert worker.running
    assert corpus.right_bands() == []


@pytest.mark.system
def test_an_adaptive_cluster_starts_from_nothing_grows_and_ends_with_nothing(corpus):
    with LocalCluster(**EMPTY) as cluster, Client(cluster, set_as_default=False) as client:
        cluster.adapt(minimum=0, maximum=2, interval="200ms")
        result = daskjl.project(corpus.source, corpus.target, k=K, seed=SEED, verify={"mode": "stream"}, client=client)
        corpus.assert_finished()
        assert result.verification.worst == daskjl.verify(corpus.source, corpus.target, mode="stream").worst
        wait_until(lambda: not client.nthreads(), "the workers to be given back")
        pids = set()
        for _, pid in runner_for(client).map(lambda: time.sleep(0.5) or os.getpid(), [()] * 200):
            if len(pids := pids | {pid}) == 2:
                break
        assert len(pids) == 2


def test_from_python_the_wait_is_set_in_dasks_configuration():
    with LocalCluster(**EMPTY) as cluster, Client(cluster, set_as_default=False) as client:
        with dask.config.set({"daskjl.worker-wait": "0.1s"}), pytest.raises(daskjl.RunError) as error:
            runner_for(client).gather(abs, [(1,)])
        assert error.match(r"no workers for 0\.1 s.*daskjl\.worker-wait")
        wait_until(lambda: not cluster.scheduler.tasks, "the demand for a worker to be withdrawn")


@pytest.mark.system
def test_the_scheduler_needs_no_daskjl(lab, corpus):
    cluster = Cluster(lab, "--preload", "import sys; sys.modules['daskjl'] = None")
    cluster.joined_workers(1)
    lab.start(*corpus.command, *cluster.flags).ends_with(0)
    corpus.assert_finished()


@pytest.mark.system
def test_a_worker_of_another_version_that_joins_late_writes_nothing(lab, corpus, cluster, other_release):
    cluster.joined_workers(1)
    run, _ = Moment("chunk", 0, update=False).reach(lab, corpus, *cluster.flags)
    late = cluster.worker(**other_release)
    run.fails_with(2, "daskjl 0.0.1")
    assert late.running
    assert corpus.right_bands() == []
    lab.gate.open()
    corpus.finish()


def test_a_task_that_a_worker_cannot_load_is_explained_and_kills_nobody(client):
    class FromAbsentPackage:
        def __reduce__(self):
            return importlib.import_module, ("absent_package",)

    workers = client.nthreads()
    with pytest.raises(daskjl.InputError, match=r"absent_package.*same packages"):
        runner_for(client).gather(repr, [(FromAbsentPackage(),)])
    assert client.nthreads() == workers


def test_kept_values_arrive_alone_and_in_lists(client):
    runner = runner_for(client)
    one, two = runner.keep(abs, -1), runner.keep(abs, -2)
    assert runner.gather(lambda *values: values, [(one, "text", [one, two], None)]) == [(1, "text", [1, 2], None)]


def without(folder):
    """A command prefix, for a host on which this folder is an empty one of its own."""
    require("unshare", "mount", root=True)
    return "unshare", "--mount", "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', folder


@pytest.mark.system
@pytest.mark.parametrize("name", ["source", "target"])
def test_a_path_that_is_not_shared_is_named_before_any_work(lab, corpus, cluster, name):
    path = getattr(corpus, name)
    cluster.worker(inside=without(path.parent)).says("Registered to")
    lab.start(*corpus.command, *cluster.flags).fails_with(2, "does not see", str(path), "shared storage")
    assert not corpus.target.exists()


@pytest.mark.system
def test_a_late_worker_without_the_source_spoils_nothing(lab, corpus, cluster):
    blind = without(corpus.source.parent)
    cluster.joined_workers(1)
    run, _ = Moment("chunk", 0, update=False).reach(lab, corpus, *cluster.flags)
    cluster.worker(inside=blind)
    run.fails_with(2, "does not see", str(corpus.source), "shared storage")
    lab.gate.open()
    corpus.finish()
