"""Letting blocks of rows meet on the workers, so that each block is read as seldom as the cluster's memory allows."""

from collections.abc import Callable, Iterator
from typing import Any

from daskjl.execution.runner import Runner


class Blocks:
    """Holds the blocks that fit, as results that Dask counts, moves, spills and frees. The others pass by in turns."""

    def __init__(self, runner: Runner, sizes: list[float], load: Callable[[list[int]], list[Any]]) -> None:
        """`load` gives a handle for each block that it is asked for. `sizes` are the blocks' bytes."""
        self._load, room = load, runner.room_to_keep(sum(sizes))
        # The last blocks are held first: in a growing source they hold the new rows, which all others must meet.
        self._turns: list[list[int]] = []
        used = 0.0
        for block in reversed(range(len(sizes))):
            if not self._turns or used + sizes[block] > room:
                self._turns.append([])
                used = 0
            self._turns[-1].append(block)
            used += sizes[block]
        self._held: dict[int, Any] = {}

    def each(self) -> Iterator[Any]:
        """Every block's handle. Those of the first turn start to load at once, and stay held for `meetings`."""
        self._hold(self._turns[0] if self._turns else [])
        return (self._handle(block) for turn in self._turns for block in turn)

    def meetings(self, is_wanted: Callable[[int, int], bool]) -> Iterator[tuple[int, int, Any, Any]]:
        """Each wanted pair of blocks a <= b, with both handles."""
        for turn in self._turns:
            self._hold([b for b in turn if any(is_wanted(*sorted((a, b))) for a in range(turn[0] + 1))])
            for a in range(turn[0], -1, -1):
                if partners := [b for b in turn if a <= b and is_wanted(a, b)]:
                    handle = self._handle(a)
                    yield from ((a, b, handle, self._held[b]) for b in reversed(partners))
                    del handle
        self._held = {}

    def _hold(self, blocks: list[int]) -> None:
        self._held = {block: self._held[block] for block in blocks if block in self._held}
        missing = [block for block in blocks if block not in self._held]
        self._held.update(zip(missing, self._load(missing), strict=True))

    def _handle(self, block: int) -> Any:
        return self._held[block] if block in self._held else self._load([block])[0]
