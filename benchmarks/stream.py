"""How near `stream` and `search` come to the worst pair under `srht`, at their default budgets, against brute force."""

import numpy as np
import scipy.sparse

import daskjl
from benchmarks.harness import parser, show
from benchmarks.verifier import all_pairs
from benchmarks.verifier_data import FAMILIES, draw
from daskjl.distortion.rate import clean_bound, sample_bound

MODES = ("stream", "search")
BLOCK = 500


def found_by(mode, source, targets):
    reports = (daskjl.verify(source, target, mode=mode, seed=seed) for seed, target in enumerate(targets))
    return np.array([report.worst.distortion for report in reports])


def images(source, k, runs):
    return [daskjl.Projection(source.shape[1], k, seed=seed).apply(source) for seed in range(runs)]


def worst_above(source, target, level):
    """The worst distortion of all pairs, given one of at least 1, which no shrunk pair can pass.

    `after - (1 + level) * before` is one matrix product. Whatever is not plainly negative is measured by differences.
    """
    assert level >= 1
    x, y = source - source.mean(axis=0), target - target.mean(axis=0)
    lengths = [(array.astype(float) ** 2).sum(axis=1, keepdims=True) for array in (x, y)]
    own = (1 + 1e-4) * lengths[1] - (1 - 1e-4) * (1 + level) * lengths[0]
    left = np.hstack([2 * (1 + level) * x, -2 * y, own, np.ones_like(own)], dtype=np.float32)
    right = np.hstack([x, y, np.ones_like(own), own], dtype=np.float32)
    worst = level
    for top in range(0, len(x), BLOCK):
        for first in range(0, top + 1, BLOCK):
            excess = left[top : top + BLOCK] @ right[first : first + BLOCK].T
            if excess.max() > 0:
                i, j = np.nonzero(excess > 0)
                before, after = (((a[top + i].astype(float) - a[first + j]) ** 2).sum(axis=1) for a in (source, target))
                worst = (after[before > 0] / before[before > 0] - 1).max(initial=worst)
    return worst


def compare(name, source, k, runs, truth=None):
    targets = images(source, k, runs)
    found = {mode: found_by(mode, source, targets) for mode in MODES}
    worst = truth(targets, np.maximum(*found.values())) if truth else all_pairs(source, targets)[0]
    print(f"{name}, {source.shape[0]} x {source.shape[1]} to {k}, {runs} matrices")
    for mode in MODES:
        asked = mode == "stream"
        shares = found[mode] / worst
        show(f"{mode}: runs within 0.95 of the worst", np.mean(shares >= 0.95), at_least=0.9 if asked else None)
        show(f"{mode}: found / worst, least", shares.min(), at_least=0.85 if asked else None)


def public(options):
    for file in [] if options.quick else sorted(options.data.glob("wide/*.npz")):
        compare(file.stem, scipy.sparse.csr_array(scipy.sparse.load_npz(file)), 256, options.runs)


def made_up(options):
    n, d, k, runs = (600, 32, 16, 1) if options.quick else (20_000, 384, 96, options.runs)
    for family in list(FAMILIES)[: 1 if options.quick else None]:
        compare(family, draw(family, n, d), k, runs)


def large(options):
    for family, d in (("power law", 32), ("tight clusters", 32), ("power law", 96))[: 1 if options.quick else None]:
        source = draw(family, 600 if options.quick else 200_000, d)
        compare(
            family, source, d // 2, 1, lambda targets, found, source=source: worst_above(source, targets[0], found[0])
        )


def bounds(options):
    print("violation_rate_upper for a clean million rows, of which 3,000 are sampled")
    for anchors in (15, 150, 1024):
        show(f"with {anchors} anchors", clean_bound(3000, anchors, 2, 10**6, 0, 0.95))
    show("with none, as from a cache", sample_bound(0, 3000, 10**6, 0.95))


PARTS = {part.__name__: part for part in (bounds, public, made_up, large)}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=PARTS, action="append", help="made_up and large take some minutes")
    arguments.add_argument("--runs", type=int, default=5, help="matrices for each kind of data")
    options = arguments.parse_args()
    for name in options.only or (PARTS if options.quick else ("bounds", "public")):
        PARTS[name](options)


if __name__ == "__main__":
    main()
