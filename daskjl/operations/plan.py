"""What a projection would cost, worked out from metadata alone."""

from dataclasses import dataclass, replace
from types import SimpleNamespace

from daskjl.checks import MAX_COLUMNS, MAX_ROWS, whole_number
from daskjl.distortion.bounds import bounds_for, effective_delta
from daskjl.errors import InputError
from daskjl.execution.choose import runner_for
from daskjl.operations.partition import choose_band_rows, partition_work
from daskjl.operations.preprocessed import preprocessed
from daskjl.operations.result import Result, rounded
from daskjl.operations.sizing import Sizing, eps_text
from daskjl.operations.verify.settings import Costs, VerifySettings
from daskjl.operations.verify.stream.design import stream_memory
from daskjl.projection import Projection
from daskjl.sources.opening import open_source
from daskjl.sources.placeholder import placeholder_source
from daskjl.sources.source import Source
from daskjl.spelling import option, speaking
from daskjl.transforms import isometry
from daskjl.transforms.inputs import result_dtype
from daskjl.transforms.precision import arithmetic_dtype
from daskjl.transforms.registry import rotation_advice, sparse_speedup
from daskjl.units import duration_text, size_text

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

    verify_mode: str | None = None
    """The mode that verifying would use."""

    stream_memory_per_task: int | None = None
    """What a stream adds to each task. None if none would run."""

    stream_memory_held: int | None = None
    """The rows that a stream keeps, on all workers together. With less memory it reads some of them again."""

    exact_seconds: float | None = None
    """An estimate of how long certifying every pair would take on the given cluster."""

    def headline(self) -> str:
        promise = "no eps is supported" if self.eps is None else f"eps {eps_text(self.eps)}"
        return f"{self.rows:,} rows go from {self.d:,} columns to k = {self.k} ({promise}, bound {self.bound})."

    def facts(self) -> list[tuple[str, str]]:
        facts = [
            ("source", size_text(self.source_bytes)),
            ("target", f"{size_text(self.target_bytes)} of {self.dtype}, in chunks of {self.band_rows:,} rows"),
            ("tasks", f"{self.tasks:,} with {self.method}, each using up to {size_text(self.memory_per_task)}"),
        ]
        if self.stream_memory_per_task is not None and self.stream_memory_held is not None:
            more, held = size_text(self.stream_memory_per_task), size_text(self.stream_memory_held)
            facts.append(("verifying", f"mode stream: {more} more for each task, and {held} on all workers together"))
        elif self.verify_mode:
            facts.append(("verifying", f"mode {self.verify_mode}"))
        if self.exact_seconds is not None:
            facts.append(("certifying", f"mode exact would take about {duration_text(max(self.exact_seconds, 0.1))}"))
        for name, answer in self.bounds.items():
            parts = [f"needs k = {answer['k']}"] if answer["k"] else []
            parts += [f"k = {self.k} supports eps {eps_text(answer['eps'])}"] if answer["eps"] else []
            facts.append((f"bound {name}", "; ".join(parts) or "does not apply"))
        return facts

    def remarks(self) -> list[str]:
        return list(self.notes)


def plan_as_asked(asked: SimpleNamespace) -> Plan:
    """`asked` holds the keywords of `daskjl.plan`."""
    if asked.method == "isometry":
        raise InputError("isometry needs no plan: it keeps all distances in at most as many columns as there are rows.")
    sizing, source = Sizing.of(asked, asked.method), _source_of(asked)
    k, eps, points = sizing.k_for(source), sizing.eps, sizing.points(source.rows)
    sizing.warn_unless_shrinking(source.columns)
    bounds = {
        str(name): _answer(replace(sizing, bound=name), points, source.columns) for name in bounds_for(asked.method)
    }
    notes = list(source.notes)
    if (needed := bounds[sizing.bound]["k"]) and needed > k:
        notes.append(f"The bound asks for k = {needed}, so it does not promise eps {eps:g} at this k: verify.")

    transform = Projection(source.columns, k, method=asked.method, s=asked.s).transform
    dtype = result_dtype(source.dtype, asked.dtype)
    source = preprocessed(source, asked.preprocess, dtype)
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
    settings, costs = VerifySettings(eps, asked.mode, asked.pairs), Costs.of(source, k)
    settings.check_budget(source.rows)
    budget = settings.stream_budget(source, k)
    for_task, held = (None, None) if budget is None else stream_memory(source, k, dtype, budget)
    return Plan(
        rows=source.rows,
        d=source.columns,
        k=k,
        eps=eps or bounds[sizing.bound]["eps"],
        bound=sizing.bound,
        delta=effective_delta(sizing.bound, sizing.delta),
        method=asked.method,
        dtype=dtype.name,
        source_bytes=source.nbytes,
        target_bytes=source.rows * k * dtype.itemsize,
        band_rows=band_rows,
        tasks=partition.count_tasks(),
        memory_per_task=partition.memory_per_task,
        bounds=bounds,
        notes=(*notes, *_advice(source, asked.method, k, points)),
        verify_mode=settings.resolve(source.rows, costs)[0],
        exact_seconds=rounded(settings.exact_seconds(source.rows, costs, slots)),
        stream_memory_per_task=for_task,
        stream_memory_held=held,
    )


def _answer(sizing: Sizing, rows: int, d: int) -> dict[str, float | None]:
    sizing, eps = replace(sizing, delta=effective_delta(sizing.bound, sizing.delta)), sizing.eps
    return {
        "k": sizing.needed_k(rows, d, eps) if eps and (sizing.bound != "simple" or eps < 0.5) else None,
        "eps": sizing.least_eps(rows, d, sizing.k) if sizing.k else None,
    }


def _source_of(asked: SimpleNamespace) -> Source:
    rows, columns = asked.rows, asked.columns
    if asked.source is not None and rows is None and columns is None:
        selection = {name: getattr(asked, name) for name in ("column", "ids", "row_dimension")}
        return open_source(asked.source, asked.storage_options, **selection)
    if asked.source is not None or rows is None or columns is None:
        raise InputError(f"Give either a source, or both {option('rows')} and {option('columns')}.")
    return placeholder_source(whole_number("rows", rows, 1, MAX_ROWS), whole_number("columns", columns, 1, MAX_COLUMNS))


def _advice(source: Source, method: str, k: int, points: int) -> list[str]:
    advice = list(filter(None, [rotation_advice(method, source.columns, k, source.sparse)]))
    if source.rows < k and points <= max(source.rows, 2) and source.rows <= isometry.MAX_ROWS:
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
