"""Running the tries of `tune`."""

import logging
from dataclasses import replace

import numpy as np

from daskjl.checks import MAX_K, MAX_SEED, whole_number
from daskjl.choices import Method
from daskjl.distortion.bounds import min_dim
from daskjl.errors import InputError
from daskjl.operations.shell import command_on
from daskjl.operations.tune.judge import Judge, worst_found
from daskjl.operations.tune.report import Tuning
from daskjl.operations.tune.search import Try, next_k
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms import isometry

log = logging.getLogger("daskjl")

# A small source is read once and its distances are kept, so tries are cheap and run side by side.
SMALL_ROWS = 3000
SMALL_BYTES = 2_000_000_000
SMALL_TRIES, LARGE_TRIES = 48, 16
SMALL_ROUND = 4

# A method that fails at this many times the bound's k does not suit the data.
MOST_OVER_BOUND = 8


def tune_rows(judge: Judge, eps: float, method: Method, s: int | None, seed: int, tries: int | None) -> Tuning:
    opened, non_finite = judge.reader.source, judge.reader.non_finite
    if opened.rows < 2 or opened.columns < 2:
        raise InputError(f"{opened.name} is {opened.rows} x {opened.columns}. Tuning takes two rows and two columns.")
    bound_k = min_dim(opened.rows, eps)
    least = whole_number("s", 1 if s is None else s)
    most = min(opened.columns - 1, max(MOST_OVER_BOUND * bound_k, least), MAX_K)
    first = Projection(opened.columns, min(max(bound_k, least), most), method=method, seed=seed, s=s)
    small = opened.rows <= SMALL_ROWS and opened.nbytes <= SMALL_BYTES
    tries = tries or (SMALL_TRIES if small else LARGE_TRIES)

    def projection(k: int, matrix_seed: int) -> Projection:
        return Projection(opened.columns, k, method=method, seed=matrix_seed, s=s)

    judge.prepare(first if small else None)
    log.info("Searching for k in up to %d tries; the bound asks for %d.", tries, bound_k)
    history: list[Try] = []
    size = SMALL_ROUND if small and tries >= 4 * SMALL_ROUND else 1
    while (left := -((len(history) - tries) // size)) and (k := next_k(history, eps, first.k, least, most, left)):
        seeds = [(seed + number) % (MAX_SEED + 1) for number in range(len(history), min(len(history) + size, tries))]
        worsts = judge.worst_distortions([projection(k, each) for each in seeds])
        history += (Try(k, each, worst, worst <= eps) for each, worst in zip(seeds, worsts, strict=True))
        log.info("k %d: worst distortion %s.", k, ", ".join(f"{worst:.3g}" for worst in worsts))

    for position in sorted((at for at, attempt in enumerate(history) if attempt.held), key=lambda at: history[at].k):
        best = history[position]
        verification = judge.confirm(projection(best.k, best.seed))
        if verification.verdict != "violated":
            break
        history[position] = replace(best, worst=worst_found(verification), held=False)
    else:
        raise _unreachable(history, eps, opened, bound_k)
    opened.check_unchanged()

    flags: dict[str, object] = {"k": best.k, "eps": eps, "method": method, "s": s, "seed": best.seed}
    flags |= {"dtype": judge.dtype_given and judge.dtype.name, "non_finite": non_finite != "error" and non_finite}
    return Tuning(
        k=best.k,
        seed=best.seed,
        method=method,
        bound_k=bound_k,
        verification=verification,
        rows=opened.rows,
        d=opened.columns,
        eps=eps,
        dtype=judge.dtype.name,
        tries=len(history),
        history=tuple(history),
        command=command_on(opened, "project", [f"projected-k{best.k}.zarr"], flags),
    )


def _unreachable(history: list[Try], eps: float, source: Source, bound_k: int) -> InputError:
    best = min(history, key=lambda attempt: attempt.worst)
    cure = f"Use an eps of {_rounded_up(best.worst)} or more" if best.worst < 0.98 else "Use the source as it is"
    reach = f"below the source's {source.columns} columns"
    if (largest := max(attempt.k for attempt in history)) < source.columns - 1:
        reach, cure = f"up to {largest}", f"Use another {option('method')}, such as srht or gaussian"
    if best.worst < 1.5 * eps:
        cure += f", or more {option('tries')}"
    if source.rows < source.columns and source.rows <= isometry.MAX_ROWS:
        cure += f"; or project with {option('method', 'isometry')}, which keeps all distances in {source.rows} columns"
    return InputError(
        f"No k {reach} reached eps {eps:g} in {len(history)} tries: the bound "
        f"asks for {bound_k}, and the best try, at k {best.k}, had a worst distortion of {best.worst:.3g}. {cure}."
    )


def _rounded_up(value: float) -> str:
    step = 10 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / step) * step:.2g}"
