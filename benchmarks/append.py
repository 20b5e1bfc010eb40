"""What an append of a few rows costs beyond projecting them, early in a target's life and after 1,000 batches."""

import tempfile
from functools import partial
from pathlib import Path

import numpy as np

import daskjl
from benchmarks.harness import parser, show, timed


def main():
    is_quick = parser(__doc__).parse_args().quick
    batches, repeats = (12, 3) if is_quick else (1000, 21)
    for rows, d, k in [(8, 4096, 256)] if is_quick else [(8, 4096, 256), (4, 2**20, 8192)]:
        values, projection = np.random.default_rng(0).standard_normal((rows, d), np.float32), daskjl.Projection(d, k)
        with tempfile.TemporaryDirectory() as folder:
            young, old = Path(folder, "young"), Path(folder, "old")
            for target, steps in ((young, 9), (old, batches - 1)):
                for step in range(steps):
                    add(values, target, k, step)
            # They take turns, so that a busy spell of the disk hits all alike. A single write varies too much.
            seconds = [
                [timed(partial(add, values, target, k, batches + step)) for target in (young, old)]
                + [timed(partial(projection.apply, values))]
                for step in range(repeats)
            ]
        early, late, projecting = np.median(seconds, axis=0)
        print(f"batches of {rows} x {d} float32 with names, k {k}; medians of {repeats} in a row")
        show("projecting a batch in memory", 1000 * projecting, "ms")
        show("an append, beyond that", 1000 * (max(early, late) - projecting), "ms", at_most=50)
        show(f"from the {batches}th append on / from the 10th on", late / early, at_most=1.1)


def add(values, target, k, step):
    daskjl.append(values, target, batch=f"step-{step}", ids=[f"sample-{step}-{row}" for row in range(len(values))], k=k)


if __name__ == "__main__":
    main()
