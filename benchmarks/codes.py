"""Targets with `bits` beside FAISS: recall against bytes on sentence embeddings, and the speed of each step."""

import tempfile
import warnings
from functools import partial
from pathlib import Path

import numpy as np

import daskjl
from benchmarks.corpora import dense_store
from benchmarks.harness import best_times, faiss_at_its_best, parser, show
from benchmarks.neighbours import embeddings
from daskjl.execution.machine import machine_cores
from daskjl.transforms.codes import Codes

PARTS = ("recall", "encoding", "projecting", "searching")
SEEDS = range(3)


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


def recall(vectors):
    vectors = np.float32(vectors / np.linalg.norm(vectors, axis=1, keepdims=True))
    queries, rows = np.split(vectors, [len(vectors) // 5])
    true, d = ten_nearest(queries, rows), rows.shape[1]
    print(f"The share of the ten nearest found, for {len(queries)} queries among {len(rows)} other rows of {d} columns")

    def measure(name, search, **target):
        runs = [search(seed, rows, queries) for seed in SEEDS]
        share = np.mean([share_found(found, true) for found, _ in runs])
        show(f"{name}, {runs[0][1]} bytes", share, **target)
        return share

    for bits in (1, 2, 4, 8):
        rabitq = measure(f"RR,RaBitQ{bits}", partial(through_faiss, f"RR,RaBitQ{bits if bits > 1 else ''}"))
        ours = measure(f"bits={bits}", partial(through_daskjl, {"bits": bits}), at_least=rabitq if bits < 8 else None)
        limit = measure("Shannon's limit", partial(at_shannons_limit, bits))
        show("short of that limit by", limit - ours, at_most=0.01)
        k = d * bits // 16
        measure(f"float16, k {k}", partial(through_daskjl, {"k": k, "dtype": "float16"}))
        scalar = {4: ["SQ4", "RR,SQ4"], 8: ["SQ8"]}.get(bits, [])
        for recipe in [f"PCA{k},SQfp16", f"PCA{2 * k},SQ8", *scalar, f"PQ{2 * k}"]:
            measure(recipe, partial(through_faiss, recipe))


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


def searching(folder, rows, d, count):
    print(f"The ten nearest for {count} queries among {rows} x {d} with bits=4, on all cores")
    target, rng = folder / "searched.zarr", np.random.default_rng(0)
    daskjl.project(rng.standard_normal((rows, d), dtype=np.float32), target, bits=4)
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
    show("the share of neighbours that they agree on", share_found(found["ours"], found["theirs"]))


def main():
    options = parser(__doc__)
    options.add_argument("--parts", nargs="+", choices=PARTS, default=PARTS)
    arguments = options.parse_args()
    quick, parts = arguments.quick, arguments.parts
    warnings.simplefilter("ignore", daskjl.DaskJLWarning)  # float32 at k = d shrinks nothing
    if "recall" in parts:
        recall(np.random.default_rng(0).standard_normal((400, 16)) if quick else embeddings(6000))
    if "encoding" in parts:
        encoding(*((100, 16) if quick else (10_000, 384)))
    with tempfile.TemporaryDirectory() as folder:
        shapes = [(200_000, 384, 384, "float32"), (200_000, 384, 384, "counts"), (5000, 16_384, 1024, "float32")]
        for shape in ([(100, 16, 16, "float32")] if quick else shapes) if "projecting" in parts else []:
            projecting(Path(folder), *shape)
        if "searching" in parts:
            searching(Path(folder), *((100, 16, 5) if quick else (1_000_000, 384, 1000)))


if __name__ == "__main__":
    main()
