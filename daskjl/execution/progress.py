"""How operations tell of their progress, and the ways to show it."""

import logging
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from html import escape
from typing import Any, Literal, TypeAlias

from daskjl.errors import InputError
from daskjl.units import duration_text

ProgressCallback: TypeAlias = Callable[[str, int, int], object] | Literal[False]
"""Called as `f(stage, done, total)`, in the caller's thread. False hides the default bar."""

SECONDS_BETWEEN_LINES = 10.0
SECONDS_BETWEEN_UPDATES = 0.2

# From Python, work is long enough for a bar once it has taken this long, or if it is to read this much.
LONG_SECONDS = 1.0
LONG_BYTES = 2_000_000_000


@dataclass(eq=False)
class Stage:
    label: str
    total: int
    unit: str
    nbytes: int
    done: int = 0
    started: float = field(default_factory=time.perf_counter)
    due: float = 0.0
    """Seconds after its start, before which it need not be shown again."""

    def is_due(self, pause: float) -> bool:
        seconds = time.perf_counter() - self.started
        if due := seconds >= self.due or self.done >= self.total:
            self.due = seconds + max(pause, seconds * pause / 200)
        return due

    def pace(self) -> str:
        seconds, parts = time.perf_counter() - self.started, [f"{self.done:,} of {self.total:,} {self.unit}"]
        if self.done and self.nbytes:
            parts.append(f"{self.nbytes * self.done / self.total / seconds / 1e9:.3f} GB/s")
        if self.done >= self.total:
            parts.append(f"took {duration_text(seconds)}")
        elif self.done:
            parts.append(f"{duration_text(seconds * (self.total - self.done) / self.done)} left")
        return ", ".join(parts)


class Progress:
    """Calls `show` at the start of each stage, and after each step. Silent by default."""

    def __init__(self, show: Callable[[Stage], object] = lambda stage: None) -> None:
        self.show = show
        self.prepare: Callable[[], object] = lambda: None
        """Called before a stage's clock starts, so that its speed and time left are those of the work."""

    @contextmanager
    def stage(self, label: str, total: int, unit: str = "rows", nbytes: int = 0) -> Iterator[Callable[[int], None]]:
        """A stretch of `total` units of work that reads `nbytes`. Yields a function to call with each amount done."""
        self.prepare()
        stage = Stage(label, int(total), unit, nbytes)

        def advance(amount: int) -> None:
            stage.done += int(amount)
            self.show(stage)

        try:
            self.show(stage)
            yield advance
        finally:
            self.end()

    def end(self) -> None:
        """A stage has ended, well or not."""


def log_line(stage: Stage) -> None:
    """For logs: a line at the first and last step, and a few in between."""
    if stage.done and stage.is_due(SECONDS_BETWEEN_LINES):
        logging.getLogger("daskjl").info("%s: %s", stage.label, stage.pace())


class Bar(Progress):
    """For a terminal."""

    def __init__(self) -> None:
        super().__init__(self._draw)
        self._live: Any = None

    def _draw(self, stage: Stage) -> None:
        from rich import console, progress

        if self._live is None:
            label, pace = (progress.TextColumn(f"{{task.fields[{name}]}}", markup=False) for name in ("label", "pace"))
            terminal = console.Console(file=sys.stderr)
            self._live = progress.Progress(label, progress.BarColumn(20), pace, console=terminal, redirect_stdout=False)
            self._live.add_task("", label=stage.label, pace="")
            self._live.start()
        self._live.update(0, total=stage.total, completed=stage.done, label=stage.label, pace=stage.pace())

    def end(self) -> None:
        if self._live is not None:
            self._live.stop()
        self._live = None


def _update_cell(lines: dict[str, Any], stage: Stage) -> None:
    """Plain HTML, which needs no widgets and stays in the saved notebook. A stage that recurs keeps its line."""
    if stage.is_due(SECONDS_BETWEEN_UPDATES):
        text = f"{stage.label}: {stage.pace()}"
        html = f'<progress value="{stage.done}" max="{stage.total}"></progress> {escape(text)}'
        shown = {"text/html": html, "text/plain": text}
        if stage.label in lines:
            lines[stage.label].update(shown, raw=True)
        else:
            lines[stage.label] = sys.modules["IPython.display"].display(shown, raw=True, display_id=True)


def progress_for(callback: ProgressCallback | None) -> Progress:
    """For a caller in Python. Without a callback, long work gets a bar in a notebook or an interactive shell."""
    if callable(callback):
        return Progress(lambda stage: callback(stage.label, stage.done, stage.total))
    if callback is not None and callback is not False:
        raise InputError(f"progress must be a function of (stage, done, total), or False; not {callback!r}.")
    in_notebook = "IPython" in sys.modules and hasattr(sys.modules["IPython"].get_ipython(), "kernel")
    if callback is False or not (in_notebook or (hasattr(sys, "ps1") and sys.stderr.isatty())):
        return Progress()
    progress = Progress(partial(_update_cell, {})) if in_notebook else Bar()
    show, long = progress.show, time.monotonic() + LONG_SECONDS
    progress.show = lambda stage: (stage.nbytes > LONG_BYTES or time.monotonic() > long) and show(stage)
    return progress
