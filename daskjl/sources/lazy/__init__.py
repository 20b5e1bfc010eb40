"""Dask arrays as sources."""
