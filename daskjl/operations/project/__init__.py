"""Projecting a source into a target, and keeping the target up to date."""

from daskjl.operations.project.report import Projected

__all__ = ["Projected", "project"]


project = __import__("daskjl.api.project", fromlist=["project"]).project  # until its importers have moved
