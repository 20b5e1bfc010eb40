"""Starting real processes, stopping them at chosen points of their work, and leaving none behind."""

import json
import os
import shutil
import signal
import subprocess
import sys
import time
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import psutil
import pytest

ROOT = Path(__file__).resolve().parents[2]
BIN = Path(sys.executable).parent
HOOK = Path(__file__).with_name("hook")
PATH = os.pathsep.join([str(BIN), os.environ["PATH"], "/usr/sbin", "/sbin"])

# Only a failing test waits this long.
PATIENCE = 240


def require(*tools, root=False, modules=()):
    missing = [tool for tool in tools if not shutil.which(tool, path=PATH)]
    missing += [module for module in modules if not find_spec(module)]
    if root and (os.geteuid() != 0 or not _may_unshare()):
        missing.append("root with the right to make namespaces")
    if missing:
        stop = pytest.fail if os.environ.get("DASKJL_REQUIRE_TOOLS") == "1" else pytest.skip
        stop(f"needs {', '.join(missing)}")


def _may_unshare():
    return shutil.which("unshare") and subprocess.run(["unshare", "--net", "--mount", "true"]).returncode == 0


def wait_until(condition, what, seconds=PATIENCE):
    give_up = time.monotonic() + seconds
    while not (found := condition()):
        assert time.monotonic() < give_up, f"waited {seconds} s for {what}"
        time.sleep(0.05)
    return found


class Process:
    """A command in a session of its own, so that all it starts can be told apart, signalled and ended."""

    def __init__(self, words, logs, **options):
        self.words = [str(word) for word in words]
        self._out, self._err = logs.with_suffix(".out"), logs.with_suffix(".err")
        with self._out.open("wb") as out, self._err.open("wb") as err:
            self._popen = subprocess.Popen(
                self.words, stdin=subprocess.DEVNULL, stdout=out, stderr=err, start_new_session=True, **options
            )
        self.pid = self._popen.pid

    @property
    def stdout(self):
        return self._out.read_text()

    @property
    def stderr(self):
        return self._err.read_text()

    @property
    def running(self):
        return self._popen.poll() is None

    def status(self, seconds=PATIENCE):
        wait_until(lambda: not self.running, f"the end of {self.words}", seconds)
        return self._popen.returncode

    def ends_with(self, status, seconds=PATIENCE):
        assert self.status(seconds) == status, f"{self.words}\n{self.stdout}\n{self.stderr}"
        return self

    def fails_with(self, status, *phrases, seconds=PATIENCE):
        self.ends_with(status, seconds)
        assert all(phrase in self.stderr for phrase in phrases), self.stderr
        assert not any(word in self.stderr for word in ("Traceback", "Unexpected", "Warning")), self.stderr
        return self

    def result(self):
        return json.loads(self.ends_with(0).stdout)

    def reaches(self, condition, what):
        def reached():
            running = self.running
            found = condition()
            assert found or running, f"{self.words} ended before {what}\n{self.stderr}"
            return found

        return wait_until(reached, what)

    def says(self, phrase):
        self.reaches(lambda: phrase in self.stderr, repr(phrase))

    def family(self):
        """The live processes of its session, itself included."""
        found = []
        for pid in psutil.pids():
            with suppress(ProcessLookupError, psutil.NoSuchProcess):
                if os.getsid(pid) == self.pid and (process := psutil.Process(pid)).status() != psutil.STATUS_ZOMBIE:
                    found.append(process)
        return found

    def leaves_nothing(self):
        wait_until(lambda: not self.family(), f"the children of {self.words} to end", 60)

    def signal_group(self, number):
        os.killpg(self.pid, number)

    def kill(self):
        while family := self.family():
            for process in family:
                with suppress(psutil.NoSuchProcess):
                    process.send_signal(signal.SIGKILL)
            time.sleep(0.02)
        self._popen.wait()


class Gate:
    """Chooses a moment by progress: whoever is about to write the file waits, so the run cannot have finished."""

    def __init__(self, folder):
        self.folder = folder
        folder.mkdir()

    def close(self, file):
        """Also lets go of whoever waits at the file chosen before."""
        (self.folder / "held").unlink(missing_ok=True)
        (self.folder / "next").symlink_to(file)
        (self.folder / "next").replace(self.folder / "closed")

    def holds(self, run):
        """The id of the process that waits."""
        run.reaches((self.folder / "held").is_symlink, "the gate")
        return int((self.folder / "held").readlink().name)

    def open(self):
        (self.folder / "closed").unlink(missing_ok=True)


class Lab:
    """A folder, and the processes that a test starts in it."""

    def __init__(self, folder):
        self.folder = folder
        self.gate = Gate(folder / "gate")
        self._processes = []
        (folder / "output").mkdir()
        self.environment = {
            **os.environ,
            "PATH": PATH,
            "PYTHONPATH": os.pathsep.join([str(HOOK), *filter(None, [os.environ.get("PYTHONPATH")])]),
            "DASKJL_TEST_GATE": str(self.gate.folder),
            "DASK_TEMPORARY_DIRECTORY": str(folder),
        }

    def start(self, *words, cwd=None, **environment):
        logs = self.folder / "output" / str(len(self._processes))
        self._processes.append(Process(words, logs, cwd=cwd or self.folder, env=self.environment | environment))
        return self._processes[-1]

    def run(self, *words, **options):
        return self.start(*words, **options).ends_with(0).stdout

    def close(self):
        for process in reversed(self._processes):
            process.kill()


class Cluster:
    """`dask scheduler` and `dask worker` processes on loopback."""

    LOOPBACK = ("--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard")

    def __init__(self, lab, *scheduler_flags):
        self._lab, self.file = lab, lab.folder / "scheduler.json"
        self.flags = ("--scheduler-file", self.file)
        self.scheduler = self._start((), "scheduler", "--port", "0", *scheduler_flags)

    @property
    def address(self):
        self.scheduler.says("Scheduler at")
        self.scheduler.reaches(lambda: self.file.exists() and self.file.read_text().endswith("}"), "its file")
        return json.loads(self.file.read_text())["address"]

    def worker(self, *flags, inside=(), **environment):
        return self._start(inside, "worker", "--nthreads", "1", "--no-nanny", *flags, **environment)

    def joined_workers(self, count, *flags):
        workers = [self.worker(*flags) for _ in range(count)]
        for worker in workers:
            worker.says("Registered to")
        return workers

    def _start(self, inside, role, *flags, python=sys.executable, **environment):
        command = (python, "-m", f"distributed.cli.dask_{role}", *self.LOOPBACK, *self.flags, *flags)
        return self._lab.start(*inside, *command, **environment)
