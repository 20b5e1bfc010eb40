"""Targets with `bits` beside FAISS: recall against bytes on sentence embeddings, and the speed of each step."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import daskjl
from benchmarks.corpora import dense_store
from benchmarks.harness import best_times, faiss_at_its_best, parser, show
from benchmarks.neighbours import MODELS, embeddings
from daskjl.execution.machine import machine_cores
from daskjl.transforms.codes import Codes

PARTS = ("recall", "encoding", "projecting", "searching")
SEEDS = range(3)
WANTED = 0.95


def ten_nearest(queries, rows):
    return np.argpartition(np.square(rows).sum(axis=1) - 2 * queries @ rows.T, 10, axis=1)[:, :10]


def share_found(found, true):
    return (found[:, :, None] == true[:, None]).sum() / true.size


def through_faiss(recipe, seed, rows, queries):
    """The index is fitted on the rows that it then holds, and its queries are not rounded."""
    faiss = faiss_at_its_best(1)
    index = faiss.index_factory(rows.shape[1], recipe)
    if recipe.startswith("RR"):
        faiss.downcast_VectorTransform(index.chain.at(0)).init(seed)
        if "RaBitQ" in recipe:
            faiss.downcast_index(index.index).qb = 0
    if recipe.startswith("PQ"):
        index.pq.cp.seed, index.pq.cp.min_points_per_centroid, index.do_polysemous_training = seed, 1, False
    index.train(rows)
    index.add(rows)
    return index.search(queries, 10)[1], index.sa_code_size()


def through_daskjl(settings, seed, rows, queries):
    with tempfile.TemporaryDirectory() as folder:
        target = Path(folder, "target.zarr")
        result = daskjl.project(rows, target, method="rotation", seed=seed, **settings)
        return daskjl.nearest(target, queries).rows, result.bytes_per_row


def at_shannons_limit(bits, seed, rows, queries):
    """Normal noise of the least size that any code of so many bits can leave on normal values."""
    noise, d = 4.0**-bits, rows.shape[1]
    noisy = (1 - noise) ** 0.5 * rows + (noise / d) ** 0.5 * np.random.default_rng(seed).standard_normal(rows.shape)
    return ten_nearest(queries, noisy / np.linalg.norm(noisy, axis=1, keepdims=True)), d * bits // 8


def recall(title, vectors, all_bits=(1, 2, 3, 4, 5, 8)):
    vectors = np.float32(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    queries, rows = np.split(vectors, [len(vectors) // 5])
    true, d, mean = ten_nearest(queries, rows), rows.shape[1], rows.mean(axis=0)
    print(f"{title}: the share of the ten nearest found, for {len(queries)} queries among {len(rows)} other rows")
    show("the length of the mean row", np.linalg.norm(mean))
    enough = {}

    def measure(name, search, seeds=SEEDS, offset=0, **target):
        runs = [search(seed, rows - offset, queries - offset) for seed in seeds]
        share, size = np.mean([share_found(found, true) for found, _ in runs]), runs[0][1]
        show(f"{name}, {size} bytes", share, **target)
        if share >= WANTED:
            enough[name] = size
        return share

    for bits in all_bits:
        rabitq = measure(f"RR,RaBitQ{bits}", partial(through_faiss, f"RR,RaBitQ{bits if bits > 1 else ''}"))
        ours = measure(f"bits={bits}", partial(through_daskjl, {"bits": bits}), at_least=rabitq if bits < 8 else None)
        measure(f"bits={bits}, with the mean row taken off", partial(through_daskjl, {"bits": bits}), offset=mean)
        limit = measure("Shannon's limit", partial(at_shannons_limit, bits))
        show("short of that limit by", limit - ours, at_most=0.01)
        if bits in (1, 2, 4, 8):
            k = d * bits // 16
            measure(f"float16, k {k}", partial(through_daskjl, {"k": k, "dtype": "float16"}))
            scalar = {4: ["SQ4", "RR,SQ4"], 8: ["SQ8"]}.get(bits, [])
            for recipe in [f"PCA{k},SQfp16", f"PCA{2 * k},SQ8", *scalar, *[f"PQ{2 * k}"] * (bits < 8)]:
                measure(recipe, partial(through_faiss, recipe), SEEDS if recipe.startswith(("RR", "PQ")) else [0])

    print(f"{title}: the fewest bytes for a recall of {WANTED}")
    name = min((name for name in enough if name[0].isupper() and "limit" not in name), key=enough.get, default=None)
    show(f"the best of FAISS's above, {name}", enough.get(name, np.nan), "bytes")
    tuned = daskjl.tune(rows, recall=WANTED)
    measure(f"tune: k {tuned.k}, bits={tuned.bits}", partial(through_daskjl, {"k": tuned.k, "bits": tuned.bits}), [0])


def encoding(rows, d):
    print(f"Rotating and encoding {rows} x {d} in memory on one thread, without FAISS's fitting")
    faiss = faiss_at_its_best(1)
    values = np.random.default_rng(0).standard_normal((rows, d), dtype=np.float32)
    rotation = daskjl.Projection(d, d, method="rotation").transform
    for bits in (1, 2, 4, 8):
        codes, runs = Codes(d, bits), {}
        runs[f"bits={bits}"] = lambda codes=codes: codes.encode(rotation.apply_dense(values, values.dtype))
        for recipe in [f"RR,RaBitQ{bits if bits > 1 else ''}", *{4: ["RR,SQ4"], 8: ["SQ8"]}.get(bits, [])]:
            index = faiss.index_factory(d, recipe)
            index.train(values)
            runs[recipe] = partial(index.sa_encode, values)
        for name, seconds in best_times(runs, 3).items():
            show(name, seconds / values.size * 1e9, "ns/value")


def projecting(folder, rows, d, k, kind):
    print(f"From zstd Zarr, {rows} x {d} of {kind} to {k} columns, on this process's threads")
    source = folder / f"{kind}-{d}.zarr"
    dense_store(source, kind, rows, d)
    method = "rotation" if k == d else "srht"
    run = partial(daskjl.project, source, folder / "target.zarr", k=k, method=method, overwrite=True)
    times = best_times({bits: partial(run, bits=bits) for bits in (None, 8, 4, 1)}, 3)
    show("float32", times[None], "s")
    for bits in (8, 4, 1):
        show(f"bits={bits}, over float32", times[bits] / times[None], at_most=1.2 if bits == 8 else 2)


def searching(folder, rows, count, d, bits):
    print(f"The ten nearest for {count} queries among {rows} x {d} with bits={bits}, on all cores")
    target, rng = folder / f"searched-{d}.zarr", np.random.default_rng(0)
    daskjl.project(rng.standard_normal((rows, d), dtype=np.float32), target, bits=bits)
    queries = rng.standard_normal((count, d), dtype=np.float32)
    faiss = faiss_at_its_best(machine_cores())
    index, projected = faiss.IndexFlatL2(d), daskjl.Projection.from_store(target).apply(queries)
    index.add(daskjl.open_target(target).values)
    found = {}
    runs = {
        "nearest, from Zarr": lambda: found.update(ours=daskjl.nearest(target, queries).rows),
        "IndexFlatL2, on decoded rows in memory": lambda: found.update(theirs=index.search(projected, 10)[1]),
    }
    times = best_times(runs, 2)
    for name, seconds in times.items():
        show(name, seconds, "s")
    show("nearest over IndexFlatL2", np.divide(*list(times.values())), at_most=1)
    show("nearest, for one query", best_times({1: lambda: daskjl.nearest(target, queries[0])}, 2)[1], "s")
    show("the share of neighbours that they agree on", share_found(found["ours"], found["theirs"]))


def main():
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = options.parse_args()
    quick, parts = arguments.quick, arguments.parts
    warnings.simplefilter("ignore", daskjl.DaskJLWarning)  # float32 at k = d shrinks nothing
    if "recall" in parts and quick:
        recall("Noise in place of data", np.random.default_rng(0).standard_normal((400, 16)), [4])
    for model in MODELS if "recall" in parts and not quick else []:
        recall(model, embeddings(6000, model))
    if "encoding" in parts:
        encoding(*((100, 16) if quick else (10_000, 384)))
    with tempfile.TemporaryDirectory() as folder:
        shapes = [(200_000, 384, 384, "float32"), (200_000, 384, 384, "counts"), (5000, 16_384, 1024, "float32")]
        for shape in ([(100, 16, 16, "float32")] if quick else shapes) if "projecting" in parts else []:
            projecting(Path(folder), *shape)
        shapes = [(1_000_000, 1000, 384, 4), (1_000_000, 1000, 32, 8)]
        for shape in ([(100, 5, 16, 4)] if quick else shapes) if "searching" in parts else []:
            searching(Path(folder), *shape)


if __name__ == "__main__":
    main()
