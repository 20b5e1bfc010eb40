"""Trying several k and methods on a sample of rows."""

from daskjl.operations.sweep.operation import sweep
from daskjl.operations.sweep.report import Sweep

__all__ = ["Sweep", "sweep"]
