"""Shrink huge matrices, keep the distances between their rows, and verify it."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from daskjl.errors import DaskJLError, DaskJLWarning, InputError, RunError
from daskjl.version import __version__

if TYPE_CHECKING:
    from daskjl.distortion.bounds import min_dim
    from daskjl.jobs.run import run
    from daskjl.operations.plan import plan
    from daskjl.operations.project import project
    from daskjl.operations.status import status
    from daskjl.api.sweep import sweep
    from daskjl.api.tune import tune
    from daskjl.operations.verify import verify
    from daskjl.projection import Projection

__all__ = [
    "DaskJLError",
    "DaskJLWarning",
    "InputError",
    "Projection",
    "RunError",
    "__version__",
    "min_dim",
    "plan",
    "project",
    "run",
    "status",
    "sweep",
    "tune",
    "verify",
]

# Imported on first use, so that `import daskjl` and `daskjl --help` load neither NumPy nor Dask.
_HOMES = {
    "Projection": "projection",
    "min_dim": "distortion.bounds",
    "plan": "operations.plan",
    "project": "operations.project",
    "run": "jobs.run",
    "status": "operations.status",
    "sweep": "api.sweep",
    "tune": "api.tune",
    "verify": "operations.verify",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'daskjl' has no attribute {name!r}")
    return getattr(import_module(f"daskjl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
