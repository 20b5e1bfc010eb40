"""How operations tell of their progress. The command line draws it; from Python it is silent."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeAlias

ProgressCallback: TypeAlias = Callable[[str, int, int], object]
"""Called as `f(stage, done, total)`, in the caller's thread."""


class Progress:
    @contextmanager
    def stage(self, label: str, total: int, unit: str = "rows", nbytes: int = 0) -> Iterator[Callable[[int], None]]:
        """A stretch of `total` units of work that reads `nbytes`. Yields a function to call with each amount done."""
        yield lambda done: None


class Callback(Progress):
    def __init__(self, call: ProgressCallback) -> None:
        self._call = call

    @contextmanager
    def stage(self, label: str, total: int, unit: str = "rows", nbytes: int = 0) -> Iterator[Callable[[int], None]]:
        done = 0

        def advance(amount: int) -> None:
            nonlocal done
            done += int(amount)
            self._call(label, done, int(total))

        advance(0)
        yield advance
