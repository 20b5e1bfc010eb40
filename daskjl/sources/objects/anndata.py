"""An AnnData object."""

from typing import Any

from daskjl.sources.opening import open_object
from daskjl.sources.source import Source, SourceOptions


def open_anndata(cells: Any, options: SourceOptions) -> Source:
    return open_object(cells.X, SourceOptions())
