"""A memory map of a whole array, which workers read from its file."""

import mmap
from pathlib import Path
from typing import Any

from daskjl.sources.limits import matrix_shape
from daskjl.sources.npy import Header, NpySource, read_header
from daskjl.sources.origins import origin_of
from daskjl.sources.source import Source, SourceOptions
from daskjl.storage.finding import folder_at
from daskjl.storage.location import Location


def open_memmap(array: Any, options: SourceOptions) -> Source | None:
    """None for a view, a private copy or a file that is gone."""
    origin = origin_of(array)
    if origin is None or not isinstance(array.base, mmap.mmap) or array.mode == "c" or not Path(origin.path).is_file():
        return None
    matrix_shape(str(origin), array.shape)
    path = Path(origin.path)
    folder = folder_at(Location.parse(path.parent))
    header = Header(array.shape, not array.flags.c_contiguous, array.dtype, array.offset)
    if array.mode != "r":
        array.flush()
    return NpySource(folder, path.name, header, raw=read_header(folder, path.name) != header)
