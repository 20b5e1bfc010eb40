"""Whether a request continues the target that is already there, and what it takes over from its record."""

from types import SimpleNamespace
from typing import Any, NamedTuple

from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError
from daskjl.operations.project.provenance import is_described
from daskjl.operations.project.request import Request
from daskjl.operations.scan import open_rows
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.location import Location
from daskjl.targets.array import TargetArray, record_of
from daskjl.targets.guard import existing_array, refuse_strangers_in_array
from daskjl.targets.record import Record

SOURCE_OPTIONS = ("column", "ids", "row_dimension")


class Existing(NamedTuple):
    array: TargetArray
    record: Record


def existing_target(target: Location, overwrite: bool) -> Existing | None:
    """None if the run starts afresh. Refuses a place that holds something else."""
    node = existing_array(target)
    if node is None:
        return None
    if overwrite:
        refuse_strangers_in_array(target)
        return None
    record, array = record_of(node, str(target)), TargetArray.from_node(target, node)
    if record is None or array is None or array.k != record.projection["k"]:
        cause = "that daskjl did not write" if record is None else "that another program has rewritten"
        raise _refusal(target, f"holds an array {cause}")
    return Existing(array, record)


def replayed(asked: SimpleNamespace, found: Existing | None) -> SimpleNamespace:
    """The keywords, with the target's steps where none are given; under `relocate` also with its matrix and type."""
    if found is None or asked.like is not None or asked.projection is not None:
        return asked
    spec = found.record.projection
    recorded = {"preprocess": spec.get("preprocess")}
    if asked.relocate:
        recorded |= {"method": spec["method"], "seed": found.record.requested_seed, "dtype": found.array.dtype}
        recorded |= {} if spec["method"] == "isometry" else {"k": spec["k"], "s": spec.get("s")}
    return SimpleNamespace(**vars(asked) | {key: was for key, was in recorded.items() if getattr(asked, key) is None})


def open_as_recorded(asked: SimpleNamespace, found: Existing | None) -> Source:
    """The source, read as the target's was in whatever the keywords leave open."""
    given = {name: value for name in SOURCE_OPTIONS if (value := getattr(asked, name)) is not None}
    if found is None or (options := found.record.source.get("options", {}) | given) == given:
        return open_rows(asked.source, asked.storage_options, **given)
    try:
        return open_rows(asked.source, asked.storage_options, **options)
    except InputError:
        # Another source may be of another kind, to which they do not apply.
        other = open_rows(asked.source, asked.storage_options, **given)
        if is_described(other, found.record.source):
            raise
        return other


def continued(request: Request, source: Source, found: Existing) -> Existing:
    """Refuses a target that was made from another source or in another way."""
    array, record = found
    if not (request.relocate or is_described(source, record.source)):
        raise InputError(
            f"The target {array.location} was made from another source, "
            f"{'also ' * (record.source['name'] == source.name)}{record.source['name']}. If this is that source, "
            f"moved, copied or grown, give {option('relocate', True)}: k and the seed stay, and only rows that differ "
            f"are written. Otherwise choose another target, or replace it with {option('overwrite', True)}."
        )
    if differences := _differences(request, source, array, record):
        raise _refusal(array.location, f"was made with other parameters: {'; '.join(differences)}")
    return found


def _differences(request: Request, source: Source, array: TargetArray, record: Record) -> list[str]:
    k, sizing = array.k, request.sizing
    compared: dict[str, tuple[Any, Any]] = {}
    if request.sized_by_eps and record.bound is not None:
        # k stays as recorded while the rows grow, unless room for more rows is asked for outright.
        compared["bound"] = record.bound, sizing.bound
        compared["delta"] = record.delta, effective_delta(sizing.bound, sizing.delta)
        if sizing.expected_rows and sizing.eps:
            compared["k"] = k, max(k, sizing.needed_k(0, source.columns, sizing.eps))
    elif request.sized_by_eps and sizing.eps:
        compared["k"] = k, sizing.needed_k(source.rows, source.columns, sizing.eps)
    else:
        compared["k"] = k, sizing.k or k
    if record.eps is not None and record.eps_fixed and sizing.eps is not None:
        compared["eps"] = record.eps, sizing.eps
    if record.complete:
        compared["non-finite"] = record.non_finite, request.non_finite
    for name in () if request.relocate else ("column", "row_dimension"):
        if name in source.options or (name == "column" and name in record.source):
            compared[name] = record.source.get(name), getattr(source, name)
    compared["dtype"] = array.dtype.name, request.dtype_for(source).name
    compared["method"] = record.projection["method"], request.method
    compared["preprocess"] = list(record.projection.get("preprocess", [])), list(request.preprocess)
    compared["d"] = record.projection["d"], source.columns
    if request.seed != record.projection["seed"]:
        # Retries may have moved the seed that was asked for, but a given matrix must be the stored one.
        compared["seed"] = record.projection["seed"] if request.given else record.requested_seed, request.seed
    if all(was == now for was, now in compared.values()):
        asked = {**request.spec(source, k), "seed": record.projection["seed"]}
        compared = {name: (record.projection.get(name), asked[name]) for name in asked if name != "format"}
    return [f"{name} {was}, not {now}" for name, (was, now) in compared.items() if was != now]


def _refusal(target: Location, cause: str) -> InputError:
    cure = f"Choose another target, or replace it with {option('overwrite', True)}."
    return InputError(f"The target {target} {cause}. {cure}")
