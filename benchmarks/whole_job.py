"""Projecting and verifying in one pass, on two workers: against a plain read, and the client's memory as rows grow."""

import os
import tempfile
from pathlib import Path

import daskjl
from benchmarks.corpora import dense_store
from benchmarks.end_to_end import fastest, plain_reads, projecting
from benchmarks.harness import best_times, cluster, parser, show
from benchmarks.scale import watched

VERIFY = {"mode": "stream", "eps": 0.99}


def speed(client, folder, rows, d, k, repeats):
    source, results = folder / "source", []
    dense_store(source, "float32", rows, d)
    os.sync()
    whole_job = projecting(client, source, k=k, verify=VERIFY)
    runs = {"whole": lambda: results.append(whole_job()), "project": projecting(client, source, k=k)}
    times = best_times({**runs, **plain_reads(client, [source])}, repeats)
    report = results[-1].verification
    print(f"{rows} x {d} float32 in zstd to k {k}")
    show("project and verify", times["whole"], "s")
    show("project and verify / plain read", times["whole"] / fastest(times, "read"), at_most=1.5)
    show("project alone / plain read", times["project"] / fastest(times, "read"))
    show("source decoded, in all", 1 + report.source_rows_read / rows, "times", at_most=1.15)
    show("pairs a row", report.pairs_checked / rows, at_most=200)


def memory(client, folder, rows):
    peaks = []
    for count in (rows, 10 * rows):
        source = folder / f"narrow-{count}"
        dense_store(source, "float32", count, 32, chunks=(rows // 100, 32))
        job = lambda: daskjl.project(source, f"{source}.out", k=16, verify=VERIFY, client=client)  # noqa: B023, E731
        peaks.append(watched(client, job).client / 1e6)
    print(f"32 columns to 16, from {rows} to {10 * rows} rows")
    show("the client's peak, with the scheduler", peaks[0], "MB")
    show("more at ten times the rows", peaks[1] - peaks[0], "MB", at_most=60)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=("speed", "memory"))
    options = arguments.parse_args()
    with tempfile.TemporaryDirectory() as folder, cluster(2) as client:
        if options.only != "speed":
            memory(client, Path(folder), 500 if options.quick else 400_000)
        if options.only != "memory":
            speed(client, Path(folder), *((512, 1024, 64, 1) if options.quick else (16_384, 32_768, 2048, 3)))


if __name__ == "__main__":
    main()
