"""Sparse matrices, built on the dense vectors that hold their indices and values."""
