"""Moved to the registry."""

from daskjl.sources.registry import require as require
