"""Where pickles of release 1 look for the result of `project`."""

from daskjl.operations.project.report import Projected

__all__ = ["Projected"]
