"""What a projection would cost, worked out from metadata alone."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from numpy.typing import DTypeLike

from daskjl.checks import MAX_COLUMNS, MAX_ROWS, whole_number
from daskjl.choices import Default, Method, SourceLike, WeightsLike
from daskjl.distortion.bounds import bounds_for, effective_delta
from daskjl.errors import InputError, warn
from daskjl.execution.choose import ClientLike, runner_for
from daskjl.operations.partition import choose_band_rows, partition_work
from daskjl.operations.preprocessed import preprocessed
from daskjl.operations.result import Result, rounded
from daskjl.operations.sizing import Sizing, eps_text, row_bytes, target_dtype
from daskjl.operations.verify.settings import Costs, VerifySettings
from daskjl.operations.verify.stream.design import stream_memory
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.placeholder import placeholder_source
from daskjl.sources.source import Source
from daskjl.sources.weights import read_weights
from daskjl.spelling import option, speaking
from daskjl.transforms import isometry
from daskjl.transforms.precision import arithmetic_dtype
from daskjl.transforms.registry import rotation_advice, sparse_speedup
from daskjl.units import duration_text, size_text

SPEEDUP_WORTH_TELLING = 3


@dataclass(frozen=True, kw_only=True)
class PlanRequest:
    """The keywords of `daskjl.plan`, as they were given."""

    source: SourceLike
    eps: float | None
    rows: int | None
    columns: int | None
    k: int | None
    bits: int | None
    min_distance: float | None
    bound: str
    delta: float | None
    method: Method
    s: int | None
    dtype: DTypeLike | None
    expected_rows: int | None
    preprocess: str | Sequence[str] | None
    weights: WeightsLike
    column: str | None
    ids: str | None
    row_dimension: str | None
    mode: str
    pairs: int | None
    client: ClientLike
    storage_options: Mapping[str, Any] | None


@dataclass(frozen=True)
class Plan(Result):
    """The sizes of a projection that has not been run, and what each bound says of it."""

    rows: int
    d: int
    k: int

    eps: float | None
    """As given, or else the least that k supports. None if it supports none, and with `bits`, which no bound covers."""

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

    verify_mode: str | None = None
    """The mode that verifying would use."""

    stream_memory_per_task: int | None = None
    """What a stream adds to each task. None if none would run."""

    stream_memory_held: int | None = None
    """The rows that a stream keeps, on all workers together. With less memory it reads some of them again."""

    exact_seconds: float | None = None
    """An estimate of how long certifying every pair would take on the given cluster."""

    bits: int | None = None
    bytes_per_row: int | None = None
    min_distance: float | None = None

    def headline(self) -> str:
        change = f"{self.rows:,} rows go from {self.d:,} columns to k = {self.k}"
        if self.bits:
            return (
                f"{change}, with {self.bits} bit{'s' * (self.bits > 1)} a column: {self.bytes_per_row:,} bytes a row."
            )
        promise = "no eps is supported" if self.eps is None else f"eps {eps_text(self.eps)}"
        return f"{change} ({promise}, bound {self.bound})."

    def facts(self) -> list[tuple[str, str]]:
        values = "codes" if self.bits else self.dtype
        facts = [
            ("source", size_text(self.source_bytes)),
            ("target", f"{size_text(self.target_bytes)} of {values}, in chunks of {self.band_rows:,} rows"),
            ("tasks", f"{self.tasks:,} with {self.method}, each using up to {size_text(self.memory_per_task)}"),
        ]
        if self.stream_memory_per_task is not None and self.stream_memory_held is not None:
            more, held = size_text(self.stream_memory_per_task), size_text(self.stream_memory_held)
            facts.append(("verifying", f"mode stream: {more} more for each task, and {held} on all workers together"))
        elif self.verify_mode:
            facts.append(("verifying", f"mode {self.verify_mode}"))
        if self.exact_seconds is not None:
            facts.append(("certifying", f"mode exact would take about {duration_text(max(self.exact_seconds, 0.1))}"))
        is_sized_by_bits = self.bits and not any(any(answer.values()) for answer in self.bounds.values())
        for name, answer in () if is_sized_by_bits else self.bounds.items():
            parts = [f"needs k = {answer['k']}"] if answer["k"] else []
            parts += [f"k = {self.k} supports eps {eps_text(answer['eps'])}"] if answer["eps"] else []
            facts.append((f"bound {name}", "; ".join(parts) or "does not apply"))
        return facts

    def remarks(self) -> list[str]:
        return list(self.notes)


def plan_as_asked(asked: PlanRequest) -> Plan:
    keeps_all_columns = asked.bits and asked.k is None and asked.eps is None
    method: Method = "rotation" if keeps_all_columns and isinstance(asked.method, Default) else asked.method
    if str(method) == "isometry":
        raise InputError("isometry needs no plan: it keeps all distances in at most as many columns as there are rows.")
    sizing = Sizing.checked(method, asked.k, asked.eps, asked.bound, asked.delta, asked.expected_rows, asked.bits)
    source = _source_of(asked)
    k, eps, points = sizing.k_for(source), sizing.eps, sizing.points(source.rows)
    dtype = target_dtype(source.dtype, asked.dtype, sizing.bits)
    bytes_per_row = row_bytes(k, dtype, sizing.bits)
    settings = VerifySettings(eps, asked.mode, asked.pairs, min_distance=asked.min_distance)
    bounds = {str(name): _answer(replace(sizing, bound=name), points, source.columns) for name in bounds_for(method)}
    notes = list(source.description.notes)
    if source.sparse and source.rows * bytes_per_row > source.nbytes:
        notes.append(
            f"The target would take {size_text(source.rows * bytes_per_row)}, which is more than the "
            f"{size_text(source.nbytes)} of its sparse source. A smaller k or fewer bits a column would take less."
        )
        warn(notes[-1])
    else:
        sizing.warn_unless_smaller(source, dtype)
    if (needed := bounds[sizing.bound]["k"]) and needed > k:
        notes.append(f"The bound asks for k = {needed}, so it does not promise eps {eps:g} at this k: verify.")
    if sizing.bits:
        cure = "" if settings.min_distance else " With a min_distance, pairs closer than that need only stay close."
        notes.append(f"No bound covers the rounding to bits, which distorts the closest pairs most: verify.{cure}")

    transform = Projection(source.columns, k, method=method, s=asked.s).transform
    source = preprocessed(source, asked.preprocess, dtype, read_weights(asked.weights, source, asked.storage_options))
    band_rows = choose_band_rows(source, k, dtype, points)
    runner = runner_for(asked.client)
    slots, memory = runner.slots, runner.memory
    try:
        with speaking("python"):  # a note is the same for every caller
            partition = partition_work(
                source, transform, arithmetic_dtype(dtype), band_rows, slots=slots, memory=memory
            )
    except InputError as refusal:
        partition = partition_work(source, transform, arithmetic_dtype(dtype), band_rows, slots=slots, memory=None)
        notes.append(str(refusal))
    costs = Costs.of(source, k)
    settings.check_budget(source.rows)
    budget = settings.stream_budget(source, k)
    for_task, held = (None, None) if budget is None else stream_memory(source, k, dtype, budget)
    return Plan(
        rows=source.rows,
        d=source.columns,
        k=k,
        eps=eps if eps or sizing.bits else bounds[sizing.bound]["eps"],
        bound=sizing.bound,
        delta=effective_delta(sizing.bound, sizing.delta),
        method=str(method),
        dtype=dtype.name,
        source_bytes=source.nbytes,
        target_bytes=source.rows * bytes_per_row,
        band_rows=band_rows,
        tasks=partition.count_tasks(),
        memory_per_task=partition.memory_per_task,
        bounds=bounds,
        notes=(*notes, *_advice(source, method, k, points, sizing.bits)),
        verify_mode=settings.resolve(source.rows, costs)[0],
        exact_seconds=rounded(settings.exact_seconds(source.rows, costs, slots)),
        stream_memory_per_task=for_task,
        stream_memory_held=held,
        bits=sizing.bits,
        bytes_per_row=bytes_per_row,
        min_distance=settings.min_distance,
    )


def _answer(sizing: Sizing, rows: int, d: int) -> dict[str, float | None]:
    sizing, eps = replace(sizing, delta=effective_delta(sizing.bound, sizing.delta)), sizing.eps
    return {
        "k": sizing.needed_k(rows, d, eps) if eps and (sizing.bound != "simple" or eps < 0.5) else None,
        "eps": sizing.least_eps(rows, d, sizing.k) if sizing.k else None,
    }


def _source_of(asked: PlanRequest) -> Source:
    rows, columns = asked.rows, asked.columns
    if asked.source is not None and rows is None and columns is None:
        return open_source(
            asked.source, asked.storage_options, column=asked.column, ids=asked.ids, row_dimension=asked.row_dimension
        )
    if asked.source is not None or rows is None or columns is None:
        raise InputError(f"Give either a source, or both {option('rows')} and {option('columns')}.")
    return placeholder_source(whole_number("rows", rows, 1, MAX_ROWS), whole_number("columns", columns, 1, MAX_COLUMNS))


def _advice(source: Source, method: str, k: int, points: int, bits: int | None) -> list[str]:
    advice = list(filter(None, [rotation_advice(method, source.columns, k, source.sparse)]))
    if not bits and source.rows < k and points <= max(source.rows, 2) and source.rows <= isometry.MAX_ROWS:
        advice.append(
            f"There are fewer rows than k: the method isometry needs at most {source.rows} columns and distorts "
            "nothing. It depends on the data, so rows cannot be added later."
        )
    if source.nonzeros is not None and method not in ("sparse", "countsketch"):
        speedup = sparse_speedup(method, source.columns, k, source.nonzeros / source.rows)
        if speedup >= SPEEDUP_WORTH_TELLING:
            advice.append(f"The source is sparse: the method sparse would be roughly {speedup:,.0f} times faster.")
        else:
            advice.append(f"The source is sparse, but the method sparse would probably gain little on {method}.")
    return advice
