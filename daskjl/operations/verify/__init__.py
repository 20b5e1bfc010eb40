"""Measuring how much a target distorts the distances between a source's rows."""
