"""How long the command takes before it does any work."""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import zarr

from benchmarks.corpora import dense_store
from benchmarks.harness import best_times, parser, show

DASKJL = [sys.executable, "-m", "daskjl"]
BARE_CLUSTER = """
from distributed import Client, LocalCluster
with LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
    with Client(cluster) as client:
        client.submit(int).result()
"""


def command(*words):
    return lambda: subprocess.run(words, check=True, capture_output=True)


def seconds_until_first_chunk(source, target):
    start = time.perf_counter()
    words = [*DASKJL, "project", source, target, "--k", "256", "--accept-low-space"]
    with subprocess.Popen(words, stderr=subprocess.DEVNULL) as process:
        while not (target / "c").exists():
            if process.poll() is not None:
                raise RuntimeError(f"project ended with exit code {process.returncode}")
            time.sleep(0.02)
        seconds = time.perf_counter() - start
        process.terminate()
    return seconds


def main():
    repeats = 1 if parser(__doc__).parse_args().quick else 5
    with tempfile.TemporaryDirectory() as name:
        tiny, huge, target = (Path(name, part) for part in ("tiny", "huge", "target"))
        dense_store(tiny, "float32", 200, 4096, chunks=(50, 4096))
        zarr.create_array(huge, shape=(10**9, 100_000), chunks=(100, 20_000), dtype="f4")
        runs = {
            "help": command(*DASKJL, "--help"),
            "bare": command(sys.executable, "-c", BARE_CLUSTER),
            "tiny": command(*DASKJL, "project", tiny, target, "--k", "64", "--workers", "2", "--overwrite"),
            "plan": command(*DASKJL, "plan", huge, "--eps", "0.1"),
        }
        times = best_times(runs, repeats)
        show("daskjl --help", times["help"], "s", at_most=0.3)
        show("a bare Dask cluster, started and closed", times["bare"], "s")
        show("a tiny project from a cold start, beyond that", times["tiny"] - times["bare"], "s", at_most=3)
        show("plan for 10**9 rows, the whole command", times["plan"], "s", at_most=1)
        first_chunk = seconds_until_first_chunk(huge, Path(name, "first"))
        show("project of 10**9 rows, until its first chunk is written", first_chunk, "s", at_most=10)


if __name__ == "__main__":
    main()
