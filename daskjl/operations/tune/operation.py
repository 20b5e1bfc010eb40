"""Running the tries of `tune`."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from daskjl.checks import MAX_K, MAX_SEED, whole_number
from daskjl.choices import Method
from daskjl.distortion.bounds import min_dim
from daskjl.errors import InputError
from daskjl.operations.shell import command_on
from daskjl.operations.tune.judge import Judge, is_small, worst_found
from daskjl.operations.tune.report import Tuning
from daskjl.operations.tune.search import RecallSearch, Try, next_k
from daskjl.operations.verify.report import Verification
from daskjl.projection import Projection
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.transforms import isometry
from daskjl.transforms.codes import MOST_BITS

log = logging.getLogger("daskjl")

SMALL_TRIES, LARGE_TRIES = 48, 16
SMALL_ROUND = 4

# A method that fails at this many times the bound's k does not suit the data.
MOST_OVER_BOUND = 8

# A try for a recall takes a pass over the source, however small that is.
RECALL_TRIES = 32

# Up to this many dense columns, `rotation` is quick, and it distorts least.
WIDEST_ROTATED = 2**14

_EPS_WARNING = (
    "This seed was chosen on these rows, which voids the guarantee for future rows: "
    "if more will come, use the bound's k, or verify again."
)
_RECALL_WARNING = "The queries were rows of this source. Other queries, or many more rows, may get a lower recall."


@dataclass(frozen=True)
class Tuner:
    """`weights` is what the printed command says for them."""

    judge: Judge
    method: Method
    s: int | None
    seed: int
    tries: int | None
    bits: int | None
    weights: str | None

    def __post_init__(self) -> None:
        name, rows, columns = self._source.name, self._source.rows, self._source.columns
        if rows < 2 or columns < 2:
            raise InputError(f"{name} is {rows} x {columns}. Tuning takes two rows and two columns.")

    def for_eps(self, eps: float) -> Tuning:
        judge, source, bits = self.judge, self._source, self.bits
        bound_k = min_dim(source.rows, eps)
        # With bits, a target of all the columns is still smaller than its source.
        most = min(source.columns - (bits is None), max(MOST_OVER_BOUND * bound_k, self._least), MAX_K)
        first = self._projection(min(max(bound_k, self._least), most), self.seed)
        small = is_small(source)
        tries = self.tries or (SMALL_TRIES if small else LARGE_TRIES)

        judge.prepare(first)
        log.info("Searching for k in up to %d tries; the bound asks for %d.", tries, bound_k)
        history: list[Try] = []
        lossless = source.columns if self.method in ("rotation", "orthogonal") else np.inf
        size = SMALL_ROUND if small and tries >= 4 * SMALL_ROUND else 1
        while left := -((len(history) - tries) // size):
            if (k := next_k(history, eps, first.k, self._least, most, left, lossless)) is None:
                break
            numbers = range(len(history), min(len(history) + size, tries))
            seeds = [(self.seed + number) % (MAX_SEED + 1) for number in numbers]
            worsts = judge.worst_distortions([self._projection(k, each) for each in seeds], bits)
            history += (Try(k, each, worst, worst <= eps, bits) for each, worst in zip(seeds, worsts, strict=True))
            log.info(
                "At k %d, the worst distortion of each seed tried is %s.",
                k,
                ", ".join(f"{worst:.3g}" for worst in worsts),
            )

        for best in sorted((attempt for attempt in history if attempt.held), key=lambda attempt: attempt.k):
            verification = judge.confirm(self._projection(best.k, best.seed), bits)
            if verification.verdict != "violated":
                return self._result(best, verification, history, bound_k)
            history[history.index(best)] = replace(best, worst=worst_found(verification), held=False)
        raise _unreachable(history, eps, source, bound_k)

    def for_recall(self, wanted: float) -> Tuning:
        judge, history = self.judge, list[Try]()
        search = RecallSearch(wanted, self._least, min(self._source.columns, MAX_K), judge.row_bytes)
        widths = [self.bits] if self.bits or judge.dtype_given else [*range(1, MOST_BITS + 1), None]
        while True:
            while len(history) < (self.tries or RECALL_TRIES) and (setting := search.next_try(history, widths)):
                k, bits = setting
                recall = judge.recall(self._projection(k, self.seed), bits)
                history.append(Try(k, self.seed, None, recall >= wanted, bits, recall))
                log.info("k %d, %d bytes a row: recall %.3f.", k, judge.row_bytes(k, bits), recall)
            if (best := search.best(history)) is None:
                raise _recall_unreachable(history, wanted, search.next_try(history, widths) is not None)
            verification = judge.confirm(self._projection(best.k, self.seed), best.bits)
            if (verification.recall or 0) >= wanted:
                return self._result(best, verification, history, None)
            history[history.index(best)] = replace(best, recall=verification.recall, held=False)

    @property
    def _source(self) -> Source:
        return self.judge.reader.source

    @property
    def _least(self) -> int:
        return whole_number("s", 1 if self.s is None else self.s)

    def _projection(self, k: int, seed: int) -> Projection:
        return Projection(self._source.columns, k, method=self.method, seed=seed, s=self.s)

    def _result(self, best: Try, verification: Verification, history: list[Try], bound_k: int | None) -> Tuning:
        judge, source, settings = self.judge, self._source, self.judge.settings
        source.check_unchanged()
        flags = {
            "k": best.k,
            "bits": best.bits,
            "eps": settings.eps,
            "min_distance": settings.min_distance,
            "method": self.method,
            "s": self.s,
            "seed": best.seed,
            "dtype": judge.dtype_given and judge.dtype.name,
            "non_finite": judge.reader.non_finite != "error" and judge.reader.non_finite,
            "weights": self.weights,
        }
        return Tuning(
            k=best.k,
            seed=best.seed,
            method=self.method,
            bound_k=bound_k,
            verification=verification,
            rows=source.rows,
            d=source.columns,
            eps=settings.eps,
            dtype="float32" if best.bits else judge.dtype.name,
            tries=len(history),
            history=tuple(history),
            command=command_on(source, "project", [f"projected-k{best.k}.zarr"], flags),
            warning=_RECALL_WARNING if settings.eps is None else _EPS_WARNING,
            bits=best.bits,
            bytes_per_row=judge.row_bytes(best.k, best.bits),
            recall=verification.recall,
        )


def usual_method(source: Source, may_keep_all_columns: bool) -> Method:
    """With bits, k is often a large share of d, and there `rotation` distorts far less than `srht`."""
    return "rotation" if may_keep_all_columns and not source.sparse and source.columns <= WIDEST_ROTATED else "srht"


def _unreachable(history: list[Try], eps: float, source: Source, bound_k: int) -> InputError:
    best = min(history, key=lambda attempt: attempt.worst or 0)
    worst = best.worst or 0
    cure = f"Use an eps of {_rounded_up(worst)} or more" if worst < 0.98 else "Use the source as it is"
    reach = f"{'up to' if best.bits else 'below'} the source's {source.columns} columns"
    if (largest := max(attempt.k for attempt in history)) < source.columns - 1:
        reach, cure = f"up to {largest}", f"Use another {option('method')}, such as srht or gaussian"
    if worst < 1.5 * eps:
        cure += f", or more {option('tries')}"
    if best.bits:
        more = f"more {option('bits')}" if best.bits < MOST_BITS else f"no {option('bits')}"
        cure += f". Rounding distorts the closest pairs most, so {more} or a {option('min_distance')} may help"
    elif source.rows < source.columns and source.rows <= isometry.MAX_ROWS:
        cure += f"; or project with {option('method', 'isometry')}, which keeps all distances in {source.rows} columns"
    return InputError(
        f"No k {reach} reached eps {eps:g} in {len(history)} tries: the bound "
        f"asks for {bound_k}, and the best try, at k {best.k}, had a worst distortion of {worst:.3g}. {cure}."
    )


def _recall_unreachable(history: list[Try], wanted: float, is_cut_short: bool) -> InputError:
    best = max(history, key=lambda attempt: attempt.recall or 0)
    cure = f"allow more {option('tries')}" if is_cut_short else f"use the method rotation, without {option('bits')}"
    return InputError(
        f"No target reached a recall of {wanted:g} in {len(history)} tries. The best had {best.recall:.3f}, at k "
        f"{best.k}{f' and bits {best.bits}' if best.bits else ''}. Ask for less, or {cure}."
    )


def _rounded_up(value: float) -> str:
    step = 10 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / step) * step:.2g}"
