"""A verified night: 1% more rows are projected and verified with a cache, against a full run. On two warm workers."""

import os
import shutil
import statistics
import tempfile
from pathlib import Path

import daskjl
from benchmarks.corpora import dense_store, random_block
from benchmarks.harness import cluster, parser, show, timed

NIGHTS = 3


def measure(client, rows, d, k, at_most=None):
    with tempfile.TemporaryDirectory() as folder:
        source, target, cache = (Path(folder, name) for name in ("source", "target", "cache"))
        array = dense_store(source, "float32", rows, d)
        os.sync()
        reports = []

        def run(**options):
            settings = {"mode": "stream", **options}
            reports.append(daskjl.project(source, target, 0.5, k=k, verify=settings, client=client).verification)

        def full(**options):
            for path in (target, cache):
                shutil.rmtree(path, ignore_errors=True)
            return timed(lambda: run(**options))

        full()
        plain = statistics.median(full() for _ in range(NIGHTS))
        filling = full(cache=cache)
        nights = []
        for night in range(NIGHTS):
            array.append(random_block("float32", (rows // 100, d), night + 1))
            os.sync()
            nights.append(timed(lambda: run(cache=cache)))
        cache_bytes = sum(file.stat().st_size for file in cache.rglob("*") if file.is_file())
    last = reports[-1]
    print(f"float32, zstd, {rows} x {d}, k {k}; medians of {NIGHTS}; the last night is {last.verdict}")
    show("a full run without a cache", plain, "s")
    show("a full run that fills the cache / without", filling / plain)
    show("a night with 1% more rows / full run without a cache", statistics.median(nights) / plain, at_most=at_most)
    show("source rows read for its verification / rows", last.source_rows_read / last.rows)
    show("rows reused / rows", last.rows_reused / last.rows)
    show("the cache / the source, decoded", cache_bytes / array.nbytes)


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--large", action="store_true", help="the 4 GB source that the target is set for")
    asked = arguments.parse_args()
    with cluster(2) as client:
        if asked.quick:
            measure(client, 1000, 512, 256)
            return
        rows, at_most = (32768, 0.1) if asked.large else (8192, None)
        measure(client, rows, 32768, 2048, at_most)


if __name__ == "__main__":
    main()
