"""What a projection would cost, worked out from metadata alone."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import DTypeLike

from daskjl.checks import MAX_COLUMNS, MAX_K, MAX_ROWS, fraction, one_of, whole_number
from daskjl.distortion.bounds import BOUNDS, effective_delta, min_dim, supported_eps
from daskjl.errors import InputError
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.operations.partition import choose_band_rows, partition_work
from daskjl.operations.result import Result
from daskjl.operations.sizing import eps_text, no_shrinking, warn_unless_shrinking
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.placeholder import placeholder_source
from daskjl.sources.source import Source
from daskjl.transforms import isometry
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.registry import sparse_speedup
from daskjl.units import size_text

SPEEDUP_WORTH_TELLING = 3


@dataclass(frozen=True)
class Plan(Result):
    rows: int
    d: int
    k: int

    eps: float | None
    """As given, or else the least that k supports; None if it supports none."""

    bound: str
    delta: float | None
    method: str
    dtype: str
    source_bytes: int
    target_bytes: int
    band_rows: int
    tasks: int
    memory_per_task: int

    bounds: dict[str, dict[str, float | None]]
    """For each bound, the `k` that the given eps needs and the `eps` that the given k supports."""

    notes: tuple[str, ...]

    def headline(self) -> str:
        promise = "no eps is supported" if self.eps is None else f"eps {eps_text(self.eps)}"
        return f"{self.rows:,} rows go from {self.d:,} columns to k = {self.k} ({promise}, bound {self.bound})."

    def facts(self) -> list[tuple[str, str]]:
        facts = [
            ("source", size_text(self.source_bytes)),
            ("target", f"{size_text(self.target_bytes)} of {self.dtype}, in chunks of {self.band_rows:,} rows"),
            ("tasks", f"{self.tasks:,} with {self.method}, each using up to {size_text(self.memory_per_task)}"),
        ]
        for name, answer in self.bounds.items():
            parts = [f"needs k = {answer['k']}"] if answer["k"] else []
            parts += [f"k = {self.k} supports eps {eps_text(answer['eps'])}"] if answer["eps"] else []
            facts.append((f"bound {name}", "; ".join(parts) or "does not apply"))
        return facts

    def remarks(self) -> list[str]:
        return list(self.notes)


def plan(
    source: object = None,
    eps: float | None = None,
    *,
    rows: int | None = None,
    columns: int | None = None,
    k: int | None = None,
    bound: str = "exact",
    delta: float | None = None,
    method: str = "srht",
    dtype: DTypeLike | None = None,
    expected_rows: int | None = None,
    client: ClientLike = None,
    storage_options: Mapping[str, Any] | None = None,
    **options: Any,
) -> Plan:
    """The k that `eps` needs, or the eps that `k` supports, with sizes, tasks and memory. No values are read."""
    if eps is None and k is None:
        raise InputError("Give eps (--eps) to learn the k it needs, or k (--k) to learn the eps it supports.")
    if method == "isometry":
        raise InputError("isometry needs no plan: it keeps all distances in at most as many columns as there are rows.")
    eps = None if eps is None else fraction("eps", eps)
    k = None if k is None else whole_number("k", k, 1, MAX_K)
    bound = one_of("bound", bound, BOUNDS)
    opened = _source_of(source, rows, columns, storage_options)
    points = max(opened.rows, 2, 0 if expected_rows is None else whole_number("expected_rows", expected_rows))
    bounds = {name: _answer(name, points, eps, k, delta) for name in BOUNDS}
    notes = list(opened.notes)
    if k is not None:
        warn_unless_shrinking(k, opened.columns)
        if eps is not None and (needed := bounds[bound]["k"]) and needed > k:
            notes.append(f"The bound asks for k = {needed}, so it does not promise eps {eps:g} at this k: verify.")
    elif eps is not None:
        k = min_dim(points, eps, bound=bound, delta=delta)
        if k >= opened.columns:
            raise InputError(no_shrinking(points, opened.columns, k, eps, bound, delta))
    assert k is not None

    transform = Projection(opened.columns, k, method=method, **options).transform
    target_dtype = result_dtype(opened.dtype, dtype)
    band_rows = choose_band_rows(opened, k, target_dtype, points)
    runner = runner_for(client)
    try:
        partition = partition_work(opened, transform, target_dtype, band_rows, slots=runner.slots, memory=runner.memory)
    except InputError as refusal:
        partition = partition_work(opened, transform, target_dtype, band_rows, slots=runner.slots, memory=None)
        notes.append(str(refusal))
    return Plan(
        rows=opened.rows,
        d=opened.columns,
        k=k,
        eps=eps or bounds[bound]["eps"],
        bound=bound,
        delta=effective_delta(bound, delta),
        method=method,
        dtype=target_dtype.name,
        source_bytes=opened.nbytes,
        target_bytes=opened.rows * k * target_dtype.itemsize,
        band_rows=band_rows,
        tasks=partition.count_tasks(),
        memory_per_task=partition.memory_per_task,
        bounds=bounds,
        notes=(*notes, *_advice(opened, method, k, points)),
    )


def _answer(bound: str, rows: int, eps: float | None, k: int | None, delta: float | None) -> dict[str, float | None]:
    delta = effective_delta(bound, delta)
    applies = eps is not None and (bound != "simple" or eps < 0.5)
    return {
        "k": min_dim(rows, eps, bound=bound, delta=delta) if eps and applies else None,
        "eps": supported_eps(rows, k, bound=bound, delta=delta) if k else None,
    }


def _source_of(source: object, rows: int | None, columns: int | None, options: Mapping[str, Any] | None) -> Source:
    if source is not None and rows is None and columns is None:
        return open_source(source, options)
    if source is not None or rows is None or columns is None:
        raise InputError("Give either a source, or both its rows (--rows) and its columns (--columns).")
    return placeholder_source(whole_number("rows", rows, 1, MAX_ROWS), whole_number("columns", columns, 1, MAX_COLUMNS))


def _advice(source: Source, method: str, k: int, points: int) -> list[str]:
    advice = []
    if source.rows < k and points <= max(source.rows, 2) and source.rows <= isometry.MAX_ROWS:
        advice.append(
            f"There are fewer rows than k: --method isometry needs at most {source.rows} columns and distorts "
            "nothing. It depends on the data, so rows cannot be added later."
        )
    if source.nonzeros is not None and method not in ("sparse", "countsketch"):
        speedup = sparse_speedup(method, source.columns, k, source.nonzeros / source.rows)
        if speedup >= SPEEDUP_WORTH_TELLING:
            advice.append(f"The source is sparse: --method sparse would be roughly {speedup:,.0f} times faster.")
        else:
            advice.append(f"The source is sparse, but --method sparse would probably gain little on {method}.")
    return advice
