"""Projecting a source into a target, and keeping the target up to date."""
