"""Trying several k and methods on a sample of rows."""
