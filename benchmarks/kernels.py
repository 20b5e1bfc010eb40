"""The srht kernel on one core, against memcpy, a one-round SRHT on fht-cpu, and scikit-learn."""

from collections.abc import Callable, Iterator
from functools import partial
from importlib.util import find_spec

import numpy as np
from sklearn.random_projection import GaussianRandomProjection, SparseRandomProjection
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, parser, show
from daskjl import Projection

# d, k, and the least share of memcpy's speed that is aimed for.
SIZES = [(4096, 512, None), (32768, 2048, 0.8), (100_000, 12_523, 0.8)]
LARGEST_STORED_MATRIX = 2**27


def one_round_on_fht_cpu(x: np.ndarray, k: int, size: int, height: int) -> Callable[[], np.ndarray]:
    """Signs, a transform of each block of `size` columns, their sum, and a sample, `height` rows at a time."""
    from fht_cpu import fht

    d, random = x.shape[1], np.random.default_rng(0)
    signs, kept = random.choice(np.float32([-1, 1]), d), np.sort(random.choice(size, k, replace=False))
    work = np.empty((height, d + -d % size), np.float32)

    def run() -> np.ndarray:
        out = np.empty((len(x), k), np.float32)
        for top in range(0, len(x), height):
            strip = work[: len(x) - top]
            np.multiply(x[top : top + height], signs, out=strip[:, :d])
            strip[:, d:] = 0
            fht(strip.reshape(-1, size), num_threads=1)
            sums = strip if size >= d else strip.reshape(len(strip), -1, size).sum(axis=1)
            np.multiply(sums.take(kept, axis=1), k**-0.5, out=out[top : top + height])
        return out

    return run


def fht_cpu_settings(x: np.ndarray, k: int) -> Iterator[Callable[[], np.ndarray]]:
    for least in (k, x.shape[1]):
        for values in (2**17, 2**19):
            yield one_round_on_fht_cpu(x, k, 1 << (least - 1).bit_length(), max(values // x.shape[1], 1))


def against_peers(x: np.ndarray, k: int, target: float | None, repeats: int) -> None:
    d, headline = x.shape[1], (x.shape[1], k) == (32768, 2048)
    runs = {"srht": partial(Projection(d, k).apply, x), "memcpy": partial(np.copyto, x.copy(), x)}
    if find_spec("fht_cpu"):
        runs |= {f"fht-cpu {number}": run for number, run in enumerate(fht_cpu_settings(x, k))}
    times = best_times(runs, repeats)
    ours = times.pop("srht")
    show("srht", x.nbytes / ours / 1e9, "GB/s")
    show("  over memcpy", times.pop("memcpy") / ours, "x", at_least=target)
    if times:
        show("  over one round on fht-cpu, at its best setting", min(times.values()) / ours, "x", at_least=target and 1)
    if d * k <= LARGEST_STORED_MATRIX:
        peers = {"Gaussian": GaussianRandomProjection(k), "sparse": SparseRandomProjection(k)}
        others = {name: partial(peer.fit(x[:1]).transform, x) for name, peer in peers.items()}
        times = best_times({**others, "srht": runs["srht"]}, 3)
        ours = times.pop("srht")
        for name, seconds in times.items():
            least = 30 if headline and name == "Gaussian" else None
            show(f"  over scikit-learn's {name} transform", seconds / ours, "x", at_least=least)


def other_inputs(x: np.ndarray, k: int, repeats: int) -> None:
    counts = (x > 1).astype(np.int32)
    inputs = {
        "float32": x,
        "int32": counts,
        "uint8": counts.astype(np.uint8),
        "float64, to float64": x.astype(np.float64),
        "float32 in F order": np.asfortranarray(x),
        "float32, all zeros": x * 0 + 0,
    }
    projection = Projection(x.shape[1], k)
    for name, seconds in best_times(
        {name: partial(projection.apply, inputs[name]) for name in inputs}, repeats
    ).items():
        show(name, x.size / seconds / 1e9, "G/s")


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    values, repeats = (2**16, 2) if quick else (2**25, 9)
    random = np.random.default_rng(0)
    with threadpool_limits(1):
        for d, k, target in [(2048, 64, None)] if quick else SIZES:
            print(f"{values // d} x {d} float32 to k {k}")
            against_peers(random.standard_normal((values // d, d), np.float32), k, target, repeats)
        d, k = (2048, 64) if quick else (32768, 2048)
        print(f"Values a second by type of input, d {d}, k {k}")
        other_inputs(random.standard_normal((values // d, d), np.float32), k, repeats)


if __name__ == "__main__":
    main()
