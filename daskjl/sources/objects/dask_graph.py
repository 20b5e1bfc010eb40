"""The graph of a Dask array: computing some of its blocks wherever we are, and finding the files behind it.

Each task runs the graph of its own rows, and would repeat what several blocks of rows share, such as the mean in
`x - x.mean(0)`. So Dask computes that part first, and its results take its place in the graph.
"""

import io
import math
import sys
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from dask.base import compute
from dask.core import get_dependencies, istask, literal, toposort
from dask.delayed import delayed
from dask.local import get_sync
from dask.optimization import cull

from daskjl.sources.origins import icechunk_session, is_zarr_array, lasting_name, origin_of
from daskjl.sources.sliced import foreign_faults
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


@dataclass(frozen=True)
class Graph:
    name: str
    tasks: Any

    has_futures: bool
    """Whether parts of it were persisted, and can be had from the cluster only."""

    owner: Any = None
    """The client of those futures, which stays in its own process."""

    wanted: tuple[Any, ...] = ()
    """Set if it cannot be pickled, as with an open file in it: these keys are then computed here, and sent instead."""

    @classmethod
    def of(cls, array: Any, name: str) -> "Graph":
        distributed = sys.modules.get("distributed")
        futures = [] if distributed is None else distributed.futures_of(array)
        return cls(name, array.__dask_graph__(), bool(futures), futures[0].client if futures else None)

    def __reduce__(self) -> tuple[Any, ...]:
        tasks = self.tasks
        if keys := list(self.wanted):
            tasks = {key: (literal(block),) for key, block in zip(keys, self.compute(keys), strict=True)}
        return Graph, (self.name, tasks, self.has_futures)

    def culled(self, keys: list[Any]) -> "Graph":
        needed = cull(self.tasks, keys)[0] if isinstance(self.tasks, dict) else self.tasks.cull(set(keys))
        return replace(self, tasks=dict(needed))

    def compute(self, keys: list[Any]) -> Any:
        # A worker's own client gives up the task's thread while it waits, so waiting for futures cannot deadlock.
        with foreign_faults("Computing", self.name):
            get = (self.owner or sys.modules["distributed"].get_client()).get if self.has_futures else get_sync
            return get(self.culled(keys).tasks, keys)

    def measure(self, array: Any, positions: list[tuple[int, ...]], of_block: Callable[[Any], Any]) -> list[Any]:
        """Computes those blocks where the current scheduler runs, and brings back only what `of_block` says."""
        blocks = array.to_delayed()
        with foreign_faults("Computing", self.name):
            return list(compute(*(delayed(of_block)(blocks[at]) for at in positions), scheduler=self.owner))

    def with_shared_results(self, outputs: dict[Any, int], compute: Compute, budget: int) -> Shared:
        with foreign_faults("Computing", self.name):
            return with_shared_results(self.tasks, outputs, self.owner.get if self.owner else compute, budget)

    def inputs(self) -> tuple[list[Any], bool]:
        """The Zarr arrays and the memory maps in it, and whether it can be pickled."""
        finder = _InputFinder()
        try:
            finder.dump(self.tasks)
        except Exception:
            for task in dict(self.tasks).values():
                finder.persistent_id(getattr(task, "value", task))
            return list(finder.found.values()), False
        sessions = (icechunk_session(found) for found in finder.found.values() if is_zarr_array(found))
        return list(finder.found.values()), all(session is None or session.read_only for session in sessions)

    def lasting_name(self) -> str | None:
        """The lasting name of the stored array, if the graph does nothing but cut that into blocks."""
        layers = getattr(self.tasks, "layers", {})
        wholes = [name for name in layers if name.startswith("original-") and name.removeprefix("original-") in layers]
        if len(layers) != 2 or len(wholes) != 1:
            return None
        whole = layers[wholes[0]][wholes[0]]
        return lasting_name(whole.value if type(whole).__name__ == "DataNode" else whole)


class _InputFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickling is the one way to reach every object in a graph, however it is wrapped."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[int, Any] = {}

    def persistent_id(self, value: object) -> str | None:
        if is_zarr_array(value) or origin_of(value) is not None:
            self.found[id(value)] = value
        return "left out" if id(value) in self.found or isinstance(value, np.ndarray) else None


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
        import cloudpickle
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
    """The sizes of the arrays whose shapes Dask has noted. Sparse ones are left out, since they take less."""
    notes = {name: layer.collection_annotations or {} for name, layer in getattr(graph, "layers", {}).items()}
    sizes = {
        name: math.prod(noted["shape"]) * np.dtype(noted["dtype"]).itemsize
        for name, noted in notes.items()
        if {"shape", "dtype"} <= noted.keys() and "sparse" not in str(noted.get("chunk_type"))
    }
    return {name: size for name, size in sizes.items() if not math.isnan(size)}
