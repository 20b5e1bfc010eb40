"""The graph of a Dask array: computing some of its blocks wherever we are, and finding the files behind it."""

import io
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import cloudpickle  # type: ignore[import-untyped]
import numpy as np
from dask.base import compute
from dask.delayed import delayed
from dask.local import get_sync
from dask.optimization import cull

from daskjl.errors import DaskJLError, InputError, TransientError
from daskjl.sources.origins import origin_of
from daskjl.storage.location import Location, without_url_credentials


@dataclass(frozen=True)
class Graph:
    name: str
    tasks: Any

    has_futures: bool
    """Whether parts of it were persisted, and can be had from the cluster only."""

    owner: Any = None
    """The client of those futures, which stays in its own process."""

    @classmethod
    def of(cls, array: Any, name: str) -> "Graph":
        distributed = sys.modules.get("distributed")
        futures = [] if distributed is None else distributed.futures_of(array)
        return cls(name, array.__dask_graph__(), bool(futures), futures[0].client if futures else None)

    def __reduce__(self) -> tuple[Any, ...]:
        return Graph, (self.name, self.tasks, self.has_futures)

    def culled(self, keys: list[Any]) -> "Graph":
        needed = cull(self.tasks, keys)[0] if isinstance(self.tasks, dict) else self.tasks.cull(set(keys))
        return replace(self, tasks=dict(needed))

    def compute(self, keys: list[Any]) -> Any:
        # A worker's own client gives up the task's thread while it waits, so waiting for futures cannot deadlock.
        with self._failures():
            get = (self.owner or sys.modules["distributed"].get_client()).get if self.has_futures else get_sync
            return get(self.culled(keys).tasks, keys)

    def measure(self, array: Any, positions: list[tuple[int, ...]], of_block: Callable[[Any], Any]) -> list[Any]:
        """Computes those blocks where the current scheduler runs, and brings back only what `of_block` says."""
        blocks = array.to_delayed()
        with self._failures():
            return list(compute(*(delayed(of_block)(blocks[at]) for at in positions), scheduler=self.owner))

    def origins(self) -> list[Location]:
        finder = _OriginFinder()
        try:
            finder.dump(self.tasks)
        except Exception:  # a graph that cannot be pickled still runs on threads
            for task in dict(self.tasks).values():
                finder.persistent_id(getattr(task, "value", task))
        return finder.found

    @contextmanager
    def _failures(self) -> Iterator[None]:
        try:
            yield
        except DaskJLError:
            raise
        except Exception as error:  # the user's own functions run here
            kind = TransientError if isinstance(error, ConnectionError | TimeoutError) else InputError
            detail = without_url_credentials(f"{type(error).__name__}: {error}")
            raise kind(f"Computing {self.name} failed ({detail}). Check that it can be computed by itself.") from error


class _OriginFinder(cloudpickle.Pickler):  # type: ignore[misc]
    """Pickling is the one way to reach every object in a graph, however it is wrapped."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: list[Location] = []

    def persistent_id(self, value: object) -> str | None:
        if (origin := origin_of(value)) is not None:
            self.found.append(origin)
        return "left out" if origin is not None or isinstance(value, np.ndarray) else None
