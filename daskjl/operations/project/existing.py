"""Whether a request continues the target that is already there."""

from dataclasses import replace
from typing import Any

from daskjl.distortion.bounds import effective_delta
from daskjl.errors import InputError
from daskjl.operations.project.request import Request
from daskjl.sources.source import Source
from daskjl.spelling import option
from daskjl.storage.location import Location
from daskjl.targets.array import TargetArray, record_of
from daskjl.targets.guard import existing_array, refuse_strangers_in_array
from daskjl.targets.record import Record


def continued_target(request: Request, source: Source, target: Location) -> tuple[TargetArray, Record] | None:
    """The target to go on with, or None to start afresh. Refuses one that holds something else."""
    node = existing_array(target)
    if node is None:
        return None
    if request.overwrite:
        refuse_strangers_in_array(target)
        return None
    record, array = record_of(node, str(target)), TargetArray.from_node(target, node)
    if record is None or array is None or array.k != record.projection["k"]:
        cause = "that daskjl did not write" if record is None else "that another program has rewritten"
        raise _refusal(target, f"holds an array {cause}")
    if record.source["identity"] != source.identity():
        same_name = record.source["name"] == source.name
        raise _refusal(target, f"was made from another source, {'also ' * same_name}{record.source['name']}")
    if differences := _differences(request, source, array, record):
        raise _refusal(target, f"was made with other parameters: {'; '.join(differences)}")
    return array, replace(record, non_finite=request.non_finite, eps=record.eps or request.sizing.eps)


def _differences(request: Request, source: Source, array: TargetArray, record: Record) -> list[str]:
    k, sizing = array.k, request.sizing
    compared: dict[str, tuple[Any, Any]] = {}
    if request.sized_by_eps and record.bound is not None:
        # k stays as recorded while the rows grow, unless room for more rows is asked for outright.
        compared["bound"] = record.bound, sizing.bound
        compared["delta"] = record.delta, effective_delta(sizing.bound, sizing.delta)
        if sizing.expected_rows and sizing.eps:
            compared["k"] = k, max(k, sizing.needed_k(0, sizing.eps))
    elif request.sized_by_eps and sizing.eps:
        compared["k"] = k, sizing.needed_k(source.rows, sizing.eps)
    else:
        compared["k"] = k, sizing.k or k
    if record.eps is not None and sizing.eps is not None:
        compared["eps"] = record.eps, sizing.eps
    if record.complete:
        compared["non-finite"] = record.non_finite, request.non_finite
    compared["dtype"] = array.dtype.name, request.dtype_for(source).name
    compared["method"] = record.projection["method"], request.method
    compared["d"] = record.projection["d"], source.columns
    if request.seed != record.projection["seed"]:
        compared["seed"] = record.requested_seed, request.seed
    if all(was == now for was, now in compared.values()):
        asked = {**request.spec(source, k), "seed": record.projection["seed"]}
        compared = {name: (record.projection.get(name), asked[name]) for name in asked if name != "format"}
    return [f"{name} {was}, not {now}" for name, (was, now) in compared.items() if was != now]


def _refusal(target: Location, cause: str) -> InputError:
    cure = f"Choose another target, or replace it with {option('overwrite', True)}."
    return InputError(f"The target {target} {cause}. {cure}")
