"""One run at a time on a target."""

import json
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest

import daskjl
from daskjl.storage import files
from daskjl.storage.location import Location
from daskjl.targets import claim as claims
from daskjl.targets.claim import Claim, claimed
from tests.operations.stores import assert_projection_of, random_rows


@pytest.fixture(params=["disk", "s3"])
def target(request, server, monkeypatch):
    monkeypatch.setattr(claims, "BEAT_SECONDS", 0.1)
    return Location.parse(f"{server.root if request.param == 'disk' else server.url}/y", server.options)


def test_a_second_run_stops_while_the_first_holds_the_target(target):
    with claimed(target) as first:
        with pytest.raises(daskjl.RunError, match="locked by another run"):
            daskjl.project(random_rows(), str(target), k=8, storage_options=target.options)
        assert first.stands()
    assert daskjl.project(random_rows(), str(target), k=8, storage_options=target.options).rows_projected == 300


def test_of_runs_that_start_together_exactly_one_gets_the_target(target):
    start, refusals = threading.Barrier(4), []

    def contend(_):
        start.wait()
        try:
            with claimed(target):
                give_up = time.monotonic() + 30
                while len(refusals) < 3 and time.monotonic() < give_up:
                    time.sleep(0.01)
                return True
        except daskjl.RunError as error:
            refusals.append(str(error))
            return False

    with ThreadPoolExecutor(4) as pool:
        assert sorted(pool.map(contend, range(4))) == [False, False, False, True]
    assert all("locked" in message for message in refusals)


def test_a_silent_run_on_another_host_is_taken_over_and_its_workers_are_shut_out(target, monkeypatch):
    monkeypatch.setattr(claims, "SILENCE_SECONDS", 0.3)
    dead = Claim(target, "0-dead")
    owner = json.dumps({"machine": "elsewhere", "host": "elsewhere", "pid": 1, "holding": True})
    files.write(dead.folder / "claim", owner.encode())
    dead.write(target / "c/0/0", b"in time")
    with claimed(target), pytest.raises(daskjl.RunError, match="no longer holds"):
        dead.write(target / "c/0/0", b"too late")
    assert files.read(target / "c/0/0") == b"in time"


def test_the_lock_of_a_killed_process_does_not_even_delay_the_next_run(tmp_path, monkeypatch):
    monkeypatch.setattr(claims, "SILENCE_SECONDS", float("inf"))
    hold = (
        "import sys; from daskjl.storage.location import Location; from daskjl.targets.claim import claimed\n"
        "with claimed(Location.parse(sys.argv[1])): print(flush=True); input()"
    )
    command = [sys.executable, "-c", hold, tmp_path / "y"]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        holder.stdout.readline()
        with pytest.raises(daskjl.RunError, match=f"process {holder.pid}"):
            daskjl.project(random_rows(), tmp_path / "y", k=32)
        holder.kill()
        daskjl.project(random_rows(), tmp_path / "y", k=32)
    assert_projection_of(tmp_path / "y", random_rows())
    assert not list((tmp_path / "y/daskjl/runs").iterdir())
