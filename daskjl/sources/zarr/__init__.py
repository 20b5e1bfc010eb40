"""Zarr arrays and groups, and AnnData's matrices in them."""
