"""Projecting a source into a target, and keeping the target up to date."""

from daskjl.operations.project.operation import project
from daskjl.operations.project.report import Projected

__all__ = ["Projected", "project"]
