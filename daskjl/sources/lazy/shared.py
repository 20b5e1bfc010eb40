"""The part of a graph that several blocks of rows share, such as the mean in `x - x.mean(0)`.

Each task runs the graph of its own rows, and would repeat that part. So Dask computes it first, and its results take
its place in the graph.
"""

import math
import uuid
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from dask.core import get_dependencies, istask, literal, toposort
from dask.optimization import cull

from daskjl.sources.source import Compute

_UNKNOWN_AT_ONCE = 32


class Users(NamedTuple):
    """The blocks of rows that need a result: the first, the last, and at most how many."""

    first: int
    last: int
    blocks: int


class Shared(NamedTuple):
    tasks: dict[Any, Any]
    held_bytes: int

    repeats: int
    """The most blocks of rows that share a result which was too large to hold."""


def with_shared_results(graph: Any, outputs: Mapping[Any, int], compute: Compute, budget: int) -> Shared:
    """`outputs` gives each block's place from the top. The results that are held take at most twice `budget` bytes."""
    tasks, sizes = dict(graph), _layer_sizes(graph)
    needs = {key: (set(get_dependencies(tasks, key)) & tasks.keys()) - {key} for key in tasks}
    order = toposort(tasks, dependencies=needs)
    chosen, repeats = _choose(tasks, needs, order, outputs, sizes, budget)
    unknown = {key for key in chosen if _layer(key) not in sizes}
    held = 0
    for level in _levels(needs, order, chosen):
        known, tried = [key for key in level if key not in unknown], [key for key in level if key in unknown]
        for first in range(0, max(len(tried), 1), _UNKNOWN_AT_ONCE):
            limits = dict.fromkeys(tried[first : first + _UNKNOWN_AT_ONCE], budget // max(len(unknown), 1))
            results = _computed(tasks, limits | dict.fromkeys(known if first == 0 else (), budget), compute)
            for key, (value, size) in results.items():
                tasks[key], held = (literal(value),), held + size
                del chosen[key]
            if not results:  # the others of their kind would be computed in vain too
                break
    return Shared(tasks, held, max([repeats, *chosen.values()]))


def _choose(
    tasks: dict[Any, Any],
    needs: dict[Any, set[Any]],
    order: list[Any],
    outputs: Mapping[Any, int],
    sizes: Mapping[str, float],
    budget: float,
) -> tuple[dict[Any, int], int]:
    """From the outputs back, the first shared results that may fit, with how many blocks need each."""
    asking: dict[Any, list[Users]] = {key: [Users(place, place, 1)] for key, place in outputs.items()}
    chosen, paid, repeats = {}, set[str | None](), 1
    for key in reversed(order):
        if not (askers := asking.pop(key, None)) or not (needs[key] or istask(tasks[key])):  # unused, or plain data
            continue
        first, last = min(users.first for users in askers), max(users.last for users in askers)
        users = Users(first, last, min(sum(users.blocks for users in askers), last - first + 1))
        if all(asker.last - asker.first < last - first for asker in askers):
            cost = 0 if (layer := _layer(key)) in paid else sizes.get(layer or "", 0)
            if cost <= budget:
                chosen[key], budget = users.blocks, budget - cost
                paid.add(layer)
                continue
            repeats = max(repeats, users.blocks)
        for needed in needs[key]:
            asking.setdefault(needed, []).append(users)
    return chosen, repeats


def _levels(needs: dict[Any, set[Any]], order: list[Any], chosen: Mapping[Any, int]) -> list[list[Any]]:
    """One that needs another comes later: asked for both at once, Dask would hold all blocks meanwhile."""
    depth: dict[Any, int] = {}
    levels: dict[int, list[Any]] = {}
    for key in order:
        depth[key] = max((depth[needed] + (needed in chosen) for needed in needs[key]), default=0)
        if key in chosen:
            levels.setdefault(depth[key], []).append(key)
    return [levels[level] for level in sorted(levels)]


def _computed(tasks: dict[Any, Any], limits: dict[Any, int], compute: Compute) -> dict[Any, tuple[Any, int]]:
    """The results that are within their limits, with their sizes."""
    name = f"daskjl-shared-{uuid.uuid4().hex}"
    wrapped = {(name, number): (_if_within(limit), key) for number, (key, limit) in enumerate(limits.items())}
    results = compute(cull(tasks, list(limits))[0] | wrapped, list(wrapped))
    return {key: result for key, result in zip(limits, results, strict=True) if result is not None}


def _if_within(limit: int) -> Callable[[Any], tuple[Any, int] | None]:
    # A nested function travels by value, so the scheduler needs no daskjl.
    def if_within(value: Any) -> tuple[Any, int] | None:
        import cloudpickle  # type: ignore[import-untyped]
        from dask.sizeof import sizeof

        try:
            size = sizeof(value) > 2 * limit + 1000 or len(cloudpickle.dumps(value))
        except Exception:  # an open file, say, which each task must make for itself
            return None
        return None if size is True or size > limit + 1000 else (value, size)

    return if_within


def _layer(key: Any) -> str | None:
    """The name of the array of which it is a block."""
    return key[0] if isinstance(key, tuple) and all(isinstance(at, int | np.integer) for at in key[1:]) else None


def _layer_sizes(graph: Any) -> dict[str, float]:
    """Of the arrays whose shapes Dask has noted. Sparse ones take less, so they are tried."""
    notes = {name: layer.collection_annotations or {} for name, layer in getattr(graph, "layers", {}).items()}
    sizes = {
        name: math.prod(noted["shape"]) * np.dtype(noted["dtype"]).itemsize
        for name, noted in notes.items()
        if {"shape", "dtype"} <= noted.keys() and "sparse" not in str(noted.get("chunk_type"))
    }
    return {name: size for name, size in sizes.items() if not math.isnan(size)}
