"""What operations may rely on, on threads and on worker processes alike."""

import os
import time
from operator import add, truediv

import pytest

from daskjl import RunError
from daskjl.checks import time_limit
from daskjl.execution.choose import runner_for


def test_a_graph_is_computed_and_its_own_errors_come_through(runner):
    graph = {"a": (add, 1, 2), ("b", 0): (add, "a", "a"), "c": (truediv, "a", 0)}
    assert runner.compute(graph, [("b", 0), "a"]) == [6, 3]
    with pytest.raises(ZeroDivisionError):
        runner.compute(graph, ["c"])


def test_a_graph_stops_at_the_deadline(runner):
    with pytest.raises(RunError, match="The deadline passed"), time_limit(0):
        runner.compute({"slow": (time.sleep, 0.5)}, ["slow"])


def test_every_worker_is_told(runner, tmp_path):
    runner.tell_workers(lambda folder: (folder / str(os.getpid())).touch(), tmp_path)
    pids = runner.gather(str, [(runner.keep_on(worker, os.getpid),) for worker in runner.workers])
    assert sorted(pids) == sorted(file.name for file in tmp_path.iterdir())


def test_a_task_stays_on_its_worker_while_another_idles_and_moves_if_that_is_gone(client):
    runner = runner_for(client)
    busy = runner.workers[0]
    kept = [runner.keep_on(busy, lambda: time.sleep(0.2) or os.getpid()) for _ in range(10)]
    assert runner.gather(set, [(kept,)]) == [{client.run(os.getpid)[busy]}]
    assert runner.gather(int, [(runner.keep_on("tcp://127.0.0.1:1", add, 1, 2),)]) == [3]


def test_a_map_may_run_inside_another(runner):
    inner = [runner.gather(add, [(outer, 1), (outer, 2)]) for _, outer in runner.map(abs, [(-10,), (-20,)])]
    assert sorted(inner) == [[11, 12], [21, 22]]
