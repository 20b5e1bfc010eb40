"""The rotation on one core, against memcpy, BLAS with a stored matrix and FAISS; and its law, against the beta law."""

from collections.abc import Callable
from functools import partial
from importlib.util import find_spec

import numpy as np
from scipy.stats import beta
from threadpoolctl import threadpool_limits

from benchmarks.harness import best_times, faiss_at_its_best, parser, show
from daskjl import Projection

SIZES = [(384, 256), (768, 256), (1536, 512)]
WIDTHS_FOR_THE_LAW = [(384, 256), (511, 128), (513, 128), (1023, 256), (1025, 256)]
LEVEL = 1e-3


def faiss_rotation(x: np.ndarray, k: int) -> Callable[[], np.ndarray]:
    rotation = faiss_at_its_best(1).RandomRotationMatrix(x.shape[1], k)
    rotation.init(0)
    return partial(rotation.apply, x)


def speed(x: np.ndarray, k: int, repeats: int) -> None:
    """Each is given the same rows, has its matrix ready, and returns a new array."""
    print(f"{x.shape[0]} x {x.shape[1]} float32 to k {k}")
    rotation = Projection(x.shape[1], k, method="rotation")
    runs = {
        "rotation": partial(rotation.apply, x),
        "memcpy": partial(np.copyto, x.copy(), x),
        "srht": partial(Projection(x.shape[1], k).apply, x),
        "BLAS with a stored matrix": partial(np.matmul, x, rotation.matrix().astype(np.float32)),
    }
    if find_spec("faiss"):
        runs["FAISS's RandomRotationMatrix"] = faiss_rotation(x, k)
    times = best_times(runs, repeats)
    ours = times.pop("rotation")
    show("rotation", x.nbytes / ours / 1e9, "GB/s")
    for name, seconds in times.items():
        show(f"  over {name}", seconds / ours, "x", at_least=0.2 if name == "memcpy" else None)


def awkward_rows(d: int, count: int) -> dict[str, np.ndarray]:
    """Unit rows by kind: runs of equal entries, and rows of the Hadamard matrix, the constant one first."""
    offsets = np.arange(d) - np.arange(count)[:, None] * (d // count)
    kinds = {f"{entries} entries": (offsets % d < entries) / np.sqrt(min(entries, d)) for entries in (1, 2, 16)}
    kinds["Hadamard"] = (-1.0) ** np.bitwise_count(np.arange(count)[:, None] & np.arange(d)) / np.sqrt(d)
    return kinds


def ratios_by_kind(d: int, k: int, count: int, seeds: int) -> dict[str, np.ndarray]:
    kinds = awkward_rows(d, count)
    x = np.vstack(list(kinds.values()), dtype=np.float32)
    projected = (Projection(d, k, method="rotation", seed=seed).apply(x) for seed in range(seeds))
    ratios = np.array([np.einsum("ij,ij->i", y, y) for y in projected], float)
    return dict(zip(kinds, np.hsplit(ratios, len(kinds)), strict=True))


def against_the_law(d: int, k: int, seeds: int) -> None:
    law, kinds = beta(k / 2, (d - k) / 2, scale=d / k), ratios_by_kind(d, k, 256, seeds).values()
    spreads = [ratios.std() / law.std() for ratios in kinds]
    tails = [np.mean((ratios < law.ppf(LEVEL)) | (ratios > law.isf(LEVEL))) / (2 * LEVEL) for ratios in kinds]
    print(f"d {d} to k {k}, the worst of {len(kinds)} kinds of rows, {256 * seeds} of each, over the beta law's")
    show("spread", max(spreads), "x", at_most=1.01)
    show(f"share beyond its quantiles at {LEVEL:g}", max(tails), "x", at_most=1.2)


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    values, repeats, seeds = (2**16, 1, 2) if quick else (2**25, 7, 2000)
    with threadpool_limits(1):
        for d, k in SIZES[:1] if quick else SIZES:
            speed(np.random.default_rng(0).standard_normal((values // d, d), np.float32), k, repeats)
        for d, k in WIDTHS_FOR_THE_LAW[:1] if quick else WIDTHS_FOR_THE_LAW:
            against_the_law(d, k, seeds)


if __name__ == "__main__":
    main()
