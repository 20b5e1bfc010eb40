"""Time and memory as rows and columns grow, on two workers of 1 GB each."""

import gc
import os
import shutil
import tempfile
import threading
import time
import tracemalloc
from dataclasses import dataclass
from pathlib import Path
from unittest.mock import patch

import psutil
import zarr
from distributed import get_task_stream

import daskjl
from benchmarks.corpora import repeating_store
from benchmarks.harness import cluster, parser, show, timed


@dataclass
class Usage:
    seconds: float = 0
    client: int = 0
    worker: int = 0
    """Peak resident bytes of the largest."""

    idle_worker: int = 0
    predicted: int = 0
    spills_and_restarts: int = 0


def watched(client, work):
    pids = client.run(os.getpid)
    workers = [psutil.Process(pid) for pid in pids.values()]
    usage, ended = Usage(idle_worker=max(worker.memory_info().rss for worker in workers)), threading.Event()

    def watch():
        while True:
            usage.client = max(usage.client, psutil.Process().memory_info().rss)
            usage.worker = max(usage.worker, *(worker.memory_info().rss for worker in workers))
            if ended.wait(0.02):
                return

    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        usage.seconds = timed(work)
    finally:
        ended.set()
        watcher.join()
    spills = client.run(lambda dask_worker: dask_worker.data.cumulative_metrics.get(("disk-write", "count"), 0))
    usage.spills_and_restarts = sum(spills.values()) + len(set(client.run(os.getpid).values()) - set(pids.values()))
    return usage


def warm_up(client, folder):
    source = repeating_store(folder / "warm", 256, 4096, (8, 4096))
    daskjl.project(source, folder / "warmed", k=64, client=client, overwrite=True)
    shutil.rmtree(source)


def project_once(folder, rows, columns, chunks, k, verify=False):
    source, target = repeating_store(folder / "source", rows, columns, chunks), folder / "target"
    os.sync()
    with cluster(2, "1GB") as client:
        warm_up(client, folder)
        with get_task_stream(client) as stream:
            usage = watched(client, lambda: daskjl.project(source, target, k=k, client=client))
        usage.predicted = daskjl.plan(source, k=k, client=client).memory_per_task
        print(f"{rows} x {columns} int32 ({rows * columns * 4 / 2**30:.1f} GiB), k {k}")
        show("project", usage.seconds, "s")
        show("workers that took part", len({task["worker"] for task in stream.data}), at_least=2)
        show("peak of a worker", usage.worker / 1e6, "MB")
        show("its growth / plan's memory for a task", (usage.worker - usage.idle_worker) / usage.predicted, at_most=1)
        show("spills and restarts", usage.spills_and_restarts, at_most=0)
        if verify:
            checking = watched(client, lambda: daskjl.verify(source, target, client=client))
            show("verify", checking.seconds, "s")
            show("peak of a worker in verify", checking.worker / 1e6, "MB", at_most=1000)
            show("peak of the client and scheduler in verify", checking.client / 1e6, "MB")
            show("spills and restarts in verify", checking.spills_and_restarts, at_most=0)
    shutil.rmtree(source)
    shutil.rmtree(target)
    return usage


def compare(label, small, large):
    show(f"ten times the {label}: time", large.seconds / small.seconds, at_most=11)
    show("peak of the client", large.client / small.client, at_most=1.3)
    beyond_plan = large.worker - max(large.predicted - small.predicted, 0)
    show("peak of a worker, less what plan predicts", beyond_plan / small.worker, at_most=1.3)


def scheduler_cost(tasks):
    from daskjl.execution.choose import runner_for

    with cluster(2) as client:
        runner = runner_for(client)
        runner.gather(len, [(b"",)] * 20)
        start = time.process_time()
        runner.gather(len, ((bytes(1000),) for _ in range(tasks)))
        print("empty tasks, with client and scheduler in one process")
        show("processor time of that process for a task", (time.process_time() - start) / tasks * 1e3, "ms")


def client_peak(folder, bands):
    """The most bytes allocated here during a first run, with its last check, and during a rerun."""
    source, target = folder / f"source-{bands}", folder / f"target-{bands}"
    zarr.create_array(source, shape=(bands, 8), chunks=(1000, 8), dtype="f4")[:] = 1
    # A band of one row, where a real target of 16 MiB bands would need terabytes.
    with cluster(2, "1GB") as client, patch("daskjl.operations.project.run.choose_band_rows", return_value=1):
        warm_up(client, folder)
        peaks = []
        for label in ("a first run", "a rerun"):
            gc.collect()
            tracemalloc.start()
            daskjl.project(source, target, k=4, client=client)
            peaks.append(tracemalloc.get_traced_memory()[1])
            tracemalloc.stop()
            show(f"{label}, {bands} bands", peaks[-1] / 1e6, "MB")
    assert zarr.open_array(target).nchunks == bands
    shutil.rmtree(target)
    return peaks


def many_bands(folder, bands):
    print("what the client and scheduler allocate at their peak")
    small, large = client_peak(folder, bands), client_peak(folder, 10 * bands)
    for label, few, many in zip(("a first run", "a rerun"), small, large, strict=True):
        show(f"{label}: bytes for each further band", (many - few) / (9 * bands), at_most=20)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--large", action="store_true", help="sources of 26 GiB: takes minutes, and 5 GB of disk")
    arguments.add_argument("--bands", action="store_true", help="only the client's memory at 20,000 and 200,000 bands")
    asked = arguments.parse_args()
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if asked.bands:
            many_bands(folder, 20 if asked.quick else 20_000)
            return
        if asked.quick:
            project_once(folder, 640, 4096, (16, 4096), 64, verify=True)
        else:
            rows = 7000 if asked.large else 1000
            base = project_once(folder, rows, 100_000, (100, 20_000), 2048)
            compare("columns", base, project_once(folder, rows, 1_000_000, (100, 20_000), 2048))
            # After the others, since this process keeps the memory that verifying takes.
            compare("rows", base, project_once(folder, 10 * rows, 100_000, (100, 20_000), 2048, verify=True))
        if asked.large:
            project_once(folder, 200, 50_000_000, (200, 2**14), 2048)
    scheduler_cost(50 if asked.quick else 3000)


if __name__ == "__main__":
    main()
