"""Searching for the smallest k, and a seed, at which eps holds on one source."""

from daskjl.operations.tune.operation import tune
from daskjl.operations.tune.report import Tuning

__all__ = ["Tuning", "tune"]
