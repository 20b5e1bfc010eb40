"""The graph of a Dask array: computing some of its blocks wherever we are, and finding the files behind it."""

import io
import sys
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from dask.base import compute
from dask.core import literal
from dask.delayed import delayed
from dask.local import get_sync
from dask.optimization import cull

from daskjl.sources.lazy.shared import Shared, with_shared_results
from daskjl.sources.origins import icechunk_session, is_zarr_array, lasting_name, origin_of
from daskjl.sources.sliced import foreign_faults
from daskjl.sources.source import Compute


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
        """That of the stored array, if the graph does nothing but cut it into blocks."""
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
