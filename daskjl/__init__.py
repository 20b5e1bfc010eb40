"""Shrink huge matrices, keep the distances between their rows, and verify it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, DaskJLWarning, InputError, RunError
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.api.append import append
    from daskjl.api.nearest import nearest
    from daskjl.api.open_target import open_target
    from daskjl.api.plan import plan
    from daskjl.api.project import project
    from daskjl.api.status import status
    from daskjl.api.sweep import sweep
    from daskjl.api.tune import tune
    from daskjl.api.verify import verify
    from daskjl.distortion.bounds import min_dim
    from daskjl.jobs.run import run
    from daskjl.operations.nearest import Neighbours
    from daskjl.operations.plan import Plan
    from daskjl.operations.project.report import Changes, Projected
    from daskjl.operations.status import Status
    from daskjl.operations.sweep.report import Baseline, Setting, Sweep
    from daskjl.operations.tune.report import Try, Tuning
    from daskjl.operations.verify.report import FrequentRow, Histogram, Pair, Verification
    from daskjl.projection import Projection

# Imported on first use, so that `import daskjl` and `daskjl --help` load neither NumPy nor Dask.
_NAMES_IN = {
    **{f"api.{name}": name for name in ("append", "nearest", "open_target", "plan", "project")},
    **{f"api.{name}": name for name in ("status", "sweep", "tune", "verify")},
    "distortion.bounds": "min_dim",
    "jobs.run": "run",
    "operations.nearest": "Neighbours",
    "operations.plan": "Plan",
    "operations.project.report": "Changes Projected",
    "operations.status": "Status",
    "operations.sweep.report": "Baseline Setting Sweep",
    "operations.tune.report": "Try Tuning",
    "operations.verify.report": "FrequentRow Histogram Pair Verification",
    "projection": "Projection",
}
_HOMES = {name: module for module, names in _NAMES_IN.items() for name in names.split()}

__all__ = ["DaskJLError", "DaskJLWarning", "InputError", "RunError", "__version__"]
__all__ += ["Projection", "append", "min_dim", "nearest", "open_target", "plan", "project", "run"]
__all__ += ["status", "sweep", "tune", "verify"]
__all__ += ["Neighbours", "Plan", "Projected", "Status", "Sweep", "Tuning", "Verification"]
__all__ += ["Baseline", "Changes", "FrequentRow", "Histogram", "Pair", "Setting", "Try"]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskjl' has no attribute {name!r}")
    return getattr(import_module(f"daskjl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
