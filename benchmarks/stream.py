"""How near `stream` and `search` come to the worst pair under `srht`, and what each of their parts adds.

The truth comes from `exact`. Each run has another matrix and another seed.
"""

import math
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from unittest.mock import patch

import numpy as np
import scipy.sparse

import daskjl
from benchmarks.harness import parser, show
from benchmarks.verifier_data import FAMILIES, draw
from daskjl.distortion.rate import clean_bound, sample_bound
from daskjl.operations.verify.stream import one_pass, run, witnesses
from daskjl.operations.verify.stream.design import Design


def certified(source, k, runs):
    """For each run its seed, its target and the report on all pairs."""
    for seed in range(runs):
        target = daskjl.Projection(source.shape[1], k, seed=seed).apply(source)
        yield seed, target, daskjl.verify(source, target, mode="exact")


def compare(title, sources, k, runs, modes=("stream", "search")):
    print(f"{title} to {k}, {runs} matrices each: the worst distortion found, over the true one")
    shares = {mode: [] for mode in modes}
    for name, source in sources:
        for seed, target, truth in certified(source, k, runs):
            for mode in modes:
                found = daskjl.verify(source, target, mode=mode, seed=seed)
                shares[mode].append(found.worst.distortion / truth.worst.distortion)
        for mode in modes:
            show(f"{name}: {mode}, the least", min(shares[mode][-runs:]))
    for mode in modes:
        asked = mode == "stream"
        close = sum(share >= 0.95 for share in shares[mode])
        label = f"{mode}: share of runs within 0.95 ({close} of {len(shares[mode])})"
        show(label, close / len(shares[mode]), at_least=0.977 if asked else None)
        show(f"{mode}: the least of all", min(shares[mode]), at_least=0.9 if asked else None)


def made_up(families, n, d):
    return f"{n} x {d}", ((family, draw(family, n, d)) for family in families)


def kinds(options):
    n, d, k, runs = (600, 32, 16, 1) if options.quick else (30_000, 512, 128, options.runs)
    compare(*made_up(list(FAMILIES)[: 1 if options.quick else None], n, d), k, runs)


def public(options):
    if files := [] if options.quick else sorted(options.data.glob("wide/*.npz")):
        sources = ((file.stem, scipy.sparse.csr_array(scipy.sparse.load_npz(file))) for file in files)
        compare("public sparse sets", sources, 256, options.runs)


def wide(options):
    if not options.quick:
        compare(*made_up(["power law", "counts"], 15_360, 8192), 1024, options.runs, ["stream"])
        compare(*made_up(["isotropic"], 16_384, 32_768), 2048, 1, ["stream"])


def tall(options):
    if not options.quick:
        compare(*made_up(["isotropic"], 600_000, 768), 256, 1, ["stream"])


def without_scores(columns):
    """Rows with equal scores get no rank, so a constant score chooses nobody."""

    def score(*arguments):
        entries = witnesses.score(*arguments)
        entries["scores"][:, columns] = 0
        return entries

    return patch.object(one_pass, "score", score)


@contextmanager
def designed(**fields):
    original = Design.of
    with patch.object(Design, "of", lambda *arguments: replace(original(*arguments), **fields)):
        yield


def variants(mode):
    found = {"as it is": nullcontext()}
    if mode == "search":
        return found | {
            "no leads": patch.object(run, "_MOST_LEADS", 0),
            "no ranking of pairs": designed(ranks_pairs=False),
        }
    centres = [*(f"the nearest of {count} centres" for count in witnesses.CLUSTERS), "the unit's mean"]
    return (
        found
        | {f"no score about {name}": without_scores([column]) for column, name in enumerate(centres)}
        | {
            "no scores at all": without_scores(slice(None)),
            "no flat": patch.object(witnesses, "_MOST_AXES", 0),
            "no pairs within a series": designed(reach=1),
            "every unit a series": patch.object(one_pass, "_PROBED_ROWS", 0),
            "shrunk rows count as much as stretched ones": patch.object(witnesses, "_SHRUNK_WEIGHT", 1),
            "shrunk rows never count": patch.object(witnesses, "_SHRUNK_WEIGHT", 0),
            "one round of k-means": patch.object(witnesses, "_ROUNDS", 1),
            "means of 8 rows": patch.object(witnesses, "_ROWS_IN_A_MEAN", 8),
            "outlines of 16 columns": patch.object(witnesses, "_OUTLINE_COLUMNS", 16),
        }
    )


def ablations(options):
    """The stream gets 8 √n witnesses, half of the least that it usually has, so that a loss shows."""
    n, d, k, runs = (600, 32, 16, 1) if options.quick else (24_000, 192, 96, options.runs)
    budgets = {"stream": None, "search": 16 * n}
    found = {}
    for family in list(FAMILIES)[: 1 if options.quick else None]:
        source = draw(family, n, d)
        for seed, target, truth in certified(source, k, runs):
            for mode, pairs in budgets.items():
                for name, variant in variants(mode).items():
                    with designed(witnesses=8 * math.isqrt(n)) if mode == "stream" else nullcontext(), variant:
                        report = daskjl.verify(source, target, mode=mode, pairs=pairs, seed=seed)
                    among = len(set(report.worst_pairs) & set(truth.worst_pairs)) / len(truth.worst_pairs)
                    found.setdefault(f"{mode}, {name}", {}).setdefault(family, []).append(among)
    print(f"{n} x {d} to {k}, {runs} matrices for each kind: the share of the ten worst pairs that is found")
    for name, by_family in found.items():
        usual = found[f"{name.partition(',')[0]}, as it is"]
        most = min(by_family, key=lambda family: np.mean(by_family[family]) - np.mean(usual[family]))
        show(name, np.mean(list(by_family.values())))
        show(f"    on {most}, where it was {np.mean(usual[most]):.2f}", np.mean(by_family[most]))


def bounds(options):
    print("violation_rate_upper for a clean million rows, of which 3,000 are sampled")
    for anchors in (15, 150, 1024):
        show(f"with {anchors} anchors", clean_bound(3000, anchors, 2, 10**6, 0, 0.95))
    show("with none, as from a cache", sample_bound(0, 3000, 10**6, 0.95))


PARTS = {part.__name__: part for part in (bounds, public, kinds, wide, tall, ablations)}


def main():
    arguments = parser(__doc__)
    arguments.add_argument("--only", choices=PARTS, action="append", help="wide, tall and ablations take minutes")
    arguments.add_argument("--runs", type=int, default=3, help="matrices for each kind of data")
    options = arguments.parse_args()
    for name in options.only or (PARTS if options.quick else ("bounds", "public", "kinds")):
        PARTS[name](options)


if __name__ == "__main__":
    main()
