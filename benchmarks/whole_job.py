"""Projecting and verifying in one pass: against a plain read, and as rows, workers and memory change."""

import os
import shutil
import tempfile
from pathlib import Path

import numpy as np
import zarr
from distributed import get_task_stream

import daskjl
from benchmarks.corpora import dense_store
from benchmarks.end_to_end import fastest, plain_reads
from benchmarks.harness import best_times, cluster, parser, show
from benchmarks.scale import watched

VERIFY = {"mode": "stream", "eps": 0.99}


def new_targets(client, source, k, **keywords):
    """A function that projects into a new target each time, and the results so far."""
    results = []

    def project():
        target = source.with_name(f"target-{id(results)}-{len(results)}")
        results.append(daskjl.project(source, target, k=k, client=client, **keywords))
        return results[-1]

    return project, results


def as_random_walk(source):
    """Each chunk becomes a time series, in which the stream pairs every row with 128 others."""
    array = zarr.open_array(source)
    for top in range(0, array.shape[0], array.chunks[0]):
        rows = slice(top, top + array.chunks[0])
        array[rows] = np.cumsum(array[rows], axis=0)


def speed(folder, quick, shape, at_most, is_series=False):
    (rows, d, k), source = (1024, 256, 64) if quick else shape, folder / "source"
    dense_store(source, "float32", rows, d)
    if is_series:
        as_random_walk(source)
    os.sync()
    with cluster(2) as client:
        whole_job, results = new_targets(client, source, k, verify=VERIFY)
        runs = {"whole": whole_job, "project": new_targets(client, source, k)[0], **plain_reads(client, [source])}
        times = best_times(runs, 1 if quick else 2)
    report = results[-1].verification
    print(f"{'a time series' if is_series else 'noise'}, {rows} x {d} float32 in zstd to k {k}, two workers")
    show("project and verify", times["whole"], "s")
    show("project and verify / plain read", times["whole"] / fastest(times, "read"), at_most=at_most)
    show("project alone / plain read", times["project"] / fastest(times, "read"))
    show("source decoded, in all", 1 + report.source_rows_read / rows, "times", at_most=1.15)
    show("pairs a row", report.pairs_checked / rows)


def wide(folder, quick):
    speed(folder, quick, (16_384, 32_768, 2048), 1.2)


def narrow(folder, quick):
    speed(folder, quick, (600_000, 768, 256), 1.5)


def series(folder, quick):
    speed(folder, quick, (600_000, 768, 256), None, is_series=True)


def workers(folder, quick):
    """These are counts, so the workers may share a few cores."""
    (rows, d, k), counts = ((1024, 256, 64), (2,)) if quick else ((9000, 24_000, 2048), (16, 12, 8, 4, 2))
    size, tasks = dense_store(folder / "source", "float32", rows, d).nbytes, {}
    print(f"{rows} x {d} to k {k}, as workers are added")
    with cluster(counts[0], "2GB") as client:

        def sent():
            return sum(client.run(lambda dask_worker: dask_worker.transfer_outgoing_bytes_total).values())

        whole_job = new_targets(client, folder / "source", k, verify=VERIFY)[0]
        for count in counts:
            client.cluster.scale(count)
            client.cluster.sync(client.cluster._correct_state)
            before = sent()
            with get_task_stream(client) as stream:
                whole_job()
            tasks[count] = len(stream.data)
            show(f"{count} workers: tasks", tasks[count])
            show(f"{count} workers: bytes sent / source", (sent() - before) / size, at_most=0.35)
    show("tasks for each further worker", (tasks[counts[0]] - tasks[2]) / max(counts[0] - 2, 1), at_most=12)


def small_workers(folder, quick):
    rows, d, k = (1024, 256, 64) if quick else (24_000, 2048, 512)
    dense_store(folder / "source", "float32", rows, d)
    with cluster(2, "450MB") as client:
        whole_job, results = new_targets(client, folder / "source", k, verify=VERIFY)
        usage = watched(client, whole_job)
    print(f"{rows} x {d} to k {k}, two workers of 450 MB")
    show("further passes over the source", results[0].verification.source_rows_read / rows, at_most=1.2)
    show("peak of a worker", usage.worker / 1e6, "MB", at_most=450)


def client_memory(folder, quick):
    rows, peaks = 500 if quick else 400_000, []
    with cluster(2) as client:
        for count in (rows, 10 * rows):
            dense_store(folder / str(count), "float32", count, 32, chunks=(rows // 100, 32))
            peaks.append(watched(client, new_targets(client, folder / str(count), 16, verify=VERIFY)[0]).client / 1e6)
            for target in folder.glob("target-*"):
                shutil.rmtree(target)
    print(f"32 columns to 16, from {rows} to {10 * rows} rows")
    show("the client's peak, with the scheduler", peaks[0], "MB")
    show("more at ten times the rows", peaks[1] - peaks[0], "MB", at_most=60)


PARTS = {part.__name__: part for part in (client_memory, wide, narrow, series, workers, small_workers)}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=PARTS, action="append", help="run this part; may be repeated")
    options = arguments.parse_args()
    for name in options.only or (("series", "workers") if options.quick else PARTS):
        with tempfile.TemporaryDirectory() as folder:
            PARTS[name](Path(folder), options.quick)


if __name__ == "__main__":
    main()
