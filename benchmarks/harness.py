"""What the benchmarks share: arguments, timing, a cluster and the table of results."""

import argparse
import math
import os
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--quick", action="store_true", help="tiny sizes: shows that it runs, measures nothing")
    arguments.add_argument("--data", type=Path, default=DATA, help="the folder of public test data")
    return arguments


def timed(run: Callable[[], object]) -> float:
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def best_times(runs: dict[str, Callable[[], object]], repeats: int = 5) -> dict[str, float]:
    """The least seconds of each. They take turns, so that a noisy spell hits them all."""
    best = dict.fromkeys(runs, math.inf)
    for _ in range(repeats):
        for name, run in runs.items():
            best[name] = min(best[name], timed(run))
    return best


def show(
    label: str, value: float, unit: str = "", *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """One line of results, with its target if it has one."""
    target = ""
    if at_least is not None:
        target = f"target >= {at_least:g}: {'met' if value >= at_least else 'MISSED'}"
    if at_most is not None:
        target = f"target <= {at_most:g}: {'met' if value <= at_most else 'MISSED'}"
    print(f"  {label:64} {value:10.4g} {unit:6} {target}".rstrip(), flush=True)


def faiss_at_its_best(threads: int) -> Any:
    """The module `faiss`. Its wheel's OpenBLAS is ten times slower on a CPU that it does not know, so it is told."""
    import numpy  # noqa: F401 - its own, newer OpenBLAS knows the CPU
    from threadpoolctl import threadpool_info

    if known := [library["architecture"] for library in threadpool_info() if library.get("architecture")]:
        os.environ.setdefault("OPENBLAS_CORETYPE", known[0].replace("SapphireRapids", "SkylakeX"))
    import faiss

    faiss.omp_set_num_threads(threads)
    return faiss


@contextmanager
def cluster(workers: int = 2, memory: str = "auto") -> Iterator[Any]:
    """A client of single-threaded worker processes on loopback."""
    from distributed import Client, LocalCluster

    loopback: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=workers, threads_per_worker=1, memory_limit=memory, **loopback) as local,
        Client(local) as client,
    ):
        yield client
