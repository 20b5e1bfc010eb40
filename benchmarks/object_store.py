"""Projecting from S3 to S3 through a loopback server that counts, delays and fails: 408 chunks, 34 bands."""

import random
import tempfile
from contextlib import nullcontext
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np
import zarr

import daskjl
from benchmarks.harness import best_times, cluster, parser, show
from benchmarks.object_store_server import CountingServer, serving

K = 64
DELAY = 0.05


class Runs:
    """Each goes to a new target."""

    def __init__(self, server: CountingServer, client: Any) -> None:
        self._server, self._client, self._numbers = server, client, count()

    def project(self, source: str, delay: float = 0.0) -> Any:
        server, target = self._server, f"out/{next(self._numbers)}.zarr"
        server.requests.clear()
        server.delay = delay
        daskjl.project(
            f"{server.url}/{source}", f"{server.url}/{target}", k=K, storage_options=server.options, client=self._client
        )
        return zarr.open_array(server.root / target, mode="r")


def measure(server: CountingServer, runs: Runs, values: Any, repeats: int) -> None:
    source = zarr.create_array(server.root / "chunked", data=values, chunks=(100, 100))
    target = runs.project("chunked")
    least = source.nchunks + 2 * target.nchunks
    show(
        f"requests over the least ({source.nchunks} chunks, {target.nchunks} bands)",
        server.count() / least,
        at_most=1.3,
    )

    zarr.create_array(server.root / "sharded", data=values, chunks=(100, 100), shards=(800, values.shape[1]))
    sizes = [file.stat().st_size for file in (server.root / "sharded/c").rglob("*") if file.is_file()]
    runs.project("sharded")
    show(
        "bytes downloaded from a sharded source, over its size", server.downloaded("sharded") / sum(sizes), at_most=1.05
    )
    show("requests for each shard of 96 chunks", server.count(prefix="sharded/c/") / len(sizes))

    times = best_times({str(delay): partial(runs.project, "chunked", delay) for delay in (0, DELAY)}, repeats)
    show("a run on an instant store", times["0"], "s")
    show("time added by 50 ms a request", times[str(DELAY)] - times["0"], "s", at_most=3)

    dice, same = random.Random(0), 0
    server.fail = lambda request: 503 if dice.random() < 0.1 else None
    for _ in range(repeats):
        same += runs.project("chunked")[:].tobytes() == target[:].tobytes()
    show("runs with the same bits when one request in ten gets a 503", same, "runs", at_least=repeats)


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    values = np.random.default_rng(0).standard_normal((200 if quick else 3400, 1200), np.float32)
    with (
        tempfile.TemporaryDirectory() as folder,
        serving(Path(folder) / "bucket") as server,
        nullcontext() if quick else cluster() as client,
    ):
        measure(server, Runs(server, client), values, 1 if quick else 3)


if __name__ == "__main__":
    main()
