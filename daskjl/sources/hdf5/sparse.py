"""Sparse matrices in an HDF5 file. Apart, since SciPy is slow to import."""

from daskjl.sources.files.array import Labelled
from daskjl.sources.sparse.by_rows import CsrSource
from daskjl.sources.sparse.scanned import CscSource


class CsrInFile(Labelled, CsrSource):
    pass


class CscInFile(Labelled, CscSource):
    pass
