"""Trying many projections on rows that are read once and kept on the workers, for `sweep` and `tune`."""
