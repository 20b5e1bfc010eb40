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


def test_a_task_returns_one_value_and_keeps_another(runner):
    found = {first: held for _, first, held in runner.map_keeping(divmod, [(7, 2), (23, 5)])}
    assert runner.gather(lambda both: both[1], [(found[first].handle,) for first in (3, 4)]) == [1, 3]


def test_a_task_stays_beside_its_argument_while_another_worker_idles(client):
    runner = runner_for(client)
    ((_, pid, held),) = runner.map_keeping(lambda: (os.getpid(), None), [()])
    assert client.run(os.getpid)[held.worker] == pid
    kept = [runner.keep_beside(lambda _: time.sleep(0.05) or os.getpid(), held.handle) for _ in range(4)]
    assert runner.gather(set, [(kept,)]) == [{pid}]


def test_a_map_may_run_inside_another(runner):
    inner = [runner.gather(add, [(outer, 1), (outer, 2)]) for _, outer in runner.map(abs, [(-10,), (-20,)])]
    assert sorted(inner) == [[11, 12], [21, 22]]
