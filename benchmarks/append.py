"""What an append of a few rows costs beyond projecting them, early in a target's life and after 1,000 batches."""

import statistics
import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import daskjl
from benchmarks.harness import parser, show, timed
from daskjl.api.append import append


def main():
    is_quick = parser(__doc__).parse_args().quick
    batches, window = (12, 3) if is_quick else (1000, 15)
    for rows, d, k in [(8, 4096, 256)] if is_quick else [(8, 4096, 256), (4, 2**20, 8192)]:
        values, projection = np.random.default_rng(0).standard_normal((rows, d), np.float32), daskjl.Projection(d, k)
        with tempfile.TemporaryDirectory() as folder:
            target, seconds = Path(folder, "target"), []
            for step in range(batches):
                names = [f"sample-{step}-{row}" for row in range(rows)]
                seconds.append(timed(partial(append, values, target, batch=f"step-{step}", ids=names, k=k)))
        projecting = statistics.median(timed(partial(projection.apply, values)) for _ in range(window))
        # The median of a few neighbours stands for each, since a single write to disk varies too much.
        early, late = statistics.median(seconds[2 : 2 + window]), statistics.median(seconds[-window:])
        print(f"batches of {rows} x {d} float32 with names, k {k}")
        show("projecting a batch in memory", 1000 * projecting, "ms")
        show("an append, beyond that", 1000 * (max(early, late) - projecting), "ms", at_most=50)
        show(f"the {batches}th append / the 10th", late / early, at_most=1.1)


if __name__ == "__main__":
    main()
