"""The operation `tune`."""

import logging
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from daskjl.checks import MAX_K, MAX_SEED, fraction, one_of, valid_seed, whole_number
from daskjl.distortion.bounds import min_dim
from daskjl.errors import InputError
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.execution.runner import Runner
from daskjl.operations.absent_chunks import look_for_absent_chunks
from daskjl.operations.non_finite import POLICIES
from daskjl.operations.preflight import require_shared
from daskjl.operations.shell import command_line, source_word
from daskjl.operations.sweep.sample import SampleTooLargeError, keep_sample
from daskjl.operations.sweep.summary import rounded
from daskjl.operations.sweep.trial import projection_memory, run_trial
from daskjl.operations.tune.projected import ProjectedSource
from daskjl.operations.tune.report import Tuning
from daskjl.operations.tune.search import Try, next_k
from daskjl.operations.verify import Verification, VerifySettings, verify_sources
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.source import Source
from daskjl.transforms import isometry
from daskjl.transforms.inputs import result_dtype

log = logging.getLogger("daskjl")

# A small source is read once and its distances are kept, so tries are cheap and run side by side.
SMALL_ROWS = 3000
SMALL_BYTES = 2_000_000_000
SMALL_TRIES, LARGE_TRIES = 48, 16
SMALL_ROUND = 4

# A method that fails at this many times the bound's k does not suit the data.
MOST_OVER_BOUND = 8


def tune(
    source: Any,
    eps: float,
    *,
    method: str = "srht",
    seed: int = 0,
    tries: int | None = None,
    dtype: Any = None,
    mode: str = "auto",
    pairs: int | None = None,
    confidence: float = 0.95,
    non_finite: str = "error",
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Tuning:
    """The smallest k that `tries` projections find at which `eps` holds on `source`, and the seed that achieves it.

    Try t uses `seed + t`. The result is verified on all rows, with `mode`, `pairs` and `confidence` as in `verify`.
    Nothing is written. A seed chosen on the data promises nothing for rows that come later.
    """
    settings = VerifySettings(eps=fraction("eps", eps), mode=mode, pairs=pairs, confidence=confidence, seed=0)
    eps, seed = float(eps), valid_seed(seed)
    tries = None if tries is None else whole_number("tries", tries)
    one_of("non_finite", non_finite, POLICIES)
    options = {name: value for name, value in options.items() if value is not None}

    opened = open_source(source, storage_options)
    for note in opened.notes:
        log.info("%s", note)
    if opened.rows < 2 or opened.columns < 2:
        raise InputError(f"{opened.name} is {opened.rows} x {opened.columns}. Tuning takes two rows and two columns.")
    settings.check_budget(opened.rows)
    bound_k = min_dim(opened.rows, eps)
    least = whole_number("s", options.get("s", 1))
    most = min(opened.columns - 1, max(MOST_OVER_BOUND * bound_k, least), MAX_K)
    first = Projection(opened.columns, min(max(bound_k, least), most), method=method, seed=seed, **options)
    small = opened.rows <= SMALL_ROWS and opened.nbytes <= SMALL_BYTES
    tries = tries or (SMALL_TRIES if small else LARGE_TRIES)

    def projection(k: int, matrix_seed: int) -> Projection:
        return Projection(opened.columns, k, method=method, seed=matrix_seed, **options)

    runner = runner_for(client)
    require_shared(runner, opened)
    look_for_absent_chunks(opened, runner)
    judge = _Judge(runner, opened, settings, result_dtype(opened.dtype, dtype), non_finite)
    if small:
        judge.hold_rows(first)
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
        history[position] = replace(best, worst=_worst(verification), held=False)
    else:
        raise _unreachable(history, eps, opened, bound_k)
    opened.check_unchanged()

    flags = {"k": best.k, "eps": eps, "method": method, **options, "seed": best.seed}
    flags |= {"dtype": None if dtype is None else judge.dtype.name, "non_finite": non_finite != "error" and non_finite}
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
        command=command_line("project", [source_word(opened), f"projected-k{best.k}.zarr"], flags),
    )


class _Judge:
    """Measures projections of one source without writing them."""

    def __init__(
        self, runner: Runner, source: Source, settings: VerifySettings, dtype: np.dtype[Any], non_finite: str
    ) -> None:
        self._runner = runner
        self._source = source
        self._settings = settings
        self.dtype = dtype
        self._non_finite = non_finite
        self._sample: Any = None
        self._room = 0
        self._certified: dict[Projection, Verification] = {}

    def hold_rows(self, typical: Projection) -> None:
        """Keep all rows and their distances on the workers, if they fit."""
        rows = self._source.rows
        with suppress(SampleTooLargeError):
            trial_bytes = projection_memory(typical, rows, self.dtype.name)
            self._sample, _ = keep_sample(self._runner, self._source, rows, 0, self._non_finite, trial_bytes)
            self._room = max(trial_bytes, self._runner.memory // 4)

    def worst_distortions(self, projections: list[Projection]) -> list[float]:
        needed = projection_memory(projections[0], self._source.rows, self.dtype.name)
        if self._sample is None or needed > self._room:
            worsts = [_worst(self._verify(projection, replace(self._settings, seed=1))) for projection in projections]
        else:
            jobs = [(self._sample, projection, self.dtype.name, 1.0) for projection in projections]
            worsts = [measures["worst"] or 0.0 for measures in self._runner.gather(run_trial, jobs)]
        return [rounded(worst) for worst in worsts]

    def confirm(self, projection: Projection) -> Verification:
        """On fresh pairs: a try may have held only because the pairs that chose it missed its fault."""
        self._sample = None
        return self._certified.get(projection) or self._verify(projection, self._settings)

    def _verify(self, projection: Projection, settings: VerifySettings) -> Verification:
        target = ProjectedSource(self._source, projection, self.dtype, self._non_finite)
        verification = verify_sources(
            self._source, target, settings, self._runner, projection=projection.to_dict(), non_finite=self._non_finite
        )
        if verification.verdict == "certified":
            self._certified[projection] = replace(verification, seed=self._settings.seed)
        return verification


def _worst(verification: Verification) -> float:
    return verification.worst.distortion if verification.worst else 0.0


def _unreachable(history: list[Try], eps: float, source: Source, bound_k: int) -> InputError:
    best = min(history, key=lambda attempt: attempt.worst)
    cure = f"Use an eps of {_rounded_up(best.worst)} or more" if best.worst < 0.98 else "Use the source as it is"
    reach = f"below the source's {source.columns} columns"
    if (largest := max(attempt.k for attempt in history)) < source.columns - 1:
        reach, cure = f"up to {largest}", "Use another --method, such as srht or gaussian"
    if best.worst < 1.5 * eps:
        cure += ", or more --tries"
    if source.rows < source.columns and source.rows <= isometry.MAX_ROWS:
        cure += f"; or `project --method isometry`, which keeps all distances in at most {source.rows} columns"
    return InputError(
        f"No k {reach} reached eps {eps:g} in {len(history)} tries: the bound "
        f"asks for {bound_k}, and the best try, at k {best.k}, had a worst distortion of {best.worst:.3g}. {cure}."
    )


def _rounded_up(value: float) -> str:
    step = 10 ** (np.floor(np.log10(value)) - 1)
    return f"{np.ceil(value / step) * step:.2g}"
