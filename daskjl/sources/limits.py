"""What can be a source at all, judged from its shape and type."""

import math
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from daskjl.checks import MAX_COLUMNS, MAX_ROWS
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import BFLOAT16_NAME
from daskjl.sources.source import ChunkCount, SourceOptions
from daskjl.spelling import option
from daskjl.units import size_text

T = TypeVar("T")

MAX_CHUNK_BYTES = 2**36
MAX_FILES_ACROSS = 2**24
MAX_CHUNKS = 2**32
MAX_DENSE_COLUMNS = 2**32
MAX_AXES = 64
MAX_NAME_BYTES = 2**16
MAX_HEADER_BYTES = 2**24
MAX_UNWRITTEN_BYTES = 2**40
MAX_UNWRITTEN_CHUNKS = 2**26

_KINDS = {
    "c": "complex numbers",
    **dict.fromkeys("SUT", "strings"),
    "O": "strings or other Python objects",
    "V": "structured records",
    **dict.fromkeys("Mm", "dates or durations"),
}


class NoRows(InputError):
    """Bad as a source, but harmless as one file among several."""


def real_type(name: str, dtype: np.dtype[Any] | str) -> np.dtype[Any]:
    """The type itself, if it is one of real numbers; for bfloat16, float32. A string names a type that NumPy lacks."""
    if str(dtype) == BFLOAT16_NAME:
        return np.dtype(np.float32)
    if isinstance(dtype, np.dtype) and dtype.kind in "biuf" and dtype.itemsize <= 8:
        return dtype
    kind = "" if isinstance(dtype, str) else dtype.kind
    if isinstance(dtype, str) and any(word in dtype for word in ("utf", "bytes", "string", "struct")):
        kind = "V" if "struct" in dtype else "U"
    cure = (
        "Store the real and imaginary parts as separate columns" if kind == "c" else "Convert it, or name another array"
    )
    raise InputError(
        f"{name} holds {_KINDS.get(kind, 'values of an unsupported type')} (dtype {dtype}), but a source must hold "
        f"real numbers: booleans, integers or floats of up to 64 bits. {cure}."
    )


def matrix_shape(name: str, shape: Sequence[int]) -> tuple[int, int]:
    """Rows and columns, with all axes after the first flattened."""
    check_axes(name, len(shape))
    shape = tuple(map(int, shape))
    if min(shape, default=0) < 0:
        raise InputError(f"{name} is damaged: its shape {shape} has a negative length. Write it again.")
    if shape[:1] == (0,):
        raise NoRows(f"{name} is empty: its shape {shape} has no rows. Check that it was written in full.")
    if len(shape) < 2:
        raise InputError(
            f"{name} has shape {shape}, but a source needs at least two dimensions: one row for each point. "
            "Reshape it, or name another array."
        )
    rows, columns = shape[0], math.prod(shape[1:])
    for what, count, limit in (("rows", rows, MAX_ROWS), ("columns", columns, MAX_COLUMNS)):
        if count < 1:
            raise InputError(f"{name} is empty: its shape {shape} has no {what}. Check that it was written in full.")
        if count > limit:
            raise InputError(f"{name} has {count:,} {what}, past the limit of {limit:,}. Check its metadata.")
    return rows, columns


def check_axes(name: str, count: int) -> None:
    if count > MAX_AXES:
        raise InputError(f"{name} has {count:,} axes, past the limit of {MAX_AXES}. Check its metadata.")


def check_dense_columns(name: str, columns: int) -> None:
    if columns > MAX_DENSE_COLUMNS:
        raise InputError(
            f"{name} has {columns:,} columns, past the limit of {MAX_DENSE_COLUMNS:,} for a dense matrix. "
            "Check its metadata, or store it as a sparse matrix."
        )


def check_name_length(name: str, size: int) -> None:
    """`size` is the number of bytes that each name takes, in a type of fixed width."""
    if size > MAX_NAME_BYTES:
        raise InputError(
            f"Each name in {name} takes {size:,} bytes, past the limit of {MAX_NAME_BYTES:,}. "
            "Store the names in a narrower type, or as text of variable length."
        )


def check_header_length(name: str, size: int) -> None:
    if size > MAX_HEADER_BYTES:
        raise InputError(
            f"The header of {name} is longer than the limit of {size_text(MAX_HEADER_BYTES)}. "
            "If the file is sound, save the matrix in a file of its own."
        )


def row_axis(name: str, dimensions: Sequence[object], options: SourceOptions) -> int:
    """The axis that gives the rows. `dimensions` are the names of the axes, None where one has no name."""
    if options.row_dimension is None:
        return 0
    names = [None if dimension is None else str(dimension) for dimension in dimensions]
    if options.row_dimension not in names:
        known = ", ".join(filter(None, names))
        cure = (
            f"Choose among {known}" if known else f"Its dimensions have no names: leave {option('row_dimension')} out"
        )
        raise InputError(f"{name} has no dimension {options.row_dimension!r} to take the rows from. {cure}.")
    return names.index(options.row_dimension)


def rows_first(per_axis: Sequence[T], axis: int) -> tuple[T, ...]:
    return (*per_axis[axis : axis + 1], *per_axis[:axis], *per_axis[axis + 1 :])


def flattening_notes(name: str, shape: Sequence[int], row_dimension: str | None = None) -> tuple[str, ...]:
    """`shape` has the rows first."""
    if len(shape) <= 2:
        return ()
    later = " x ".join(map(str, shape[1:]))
    return (
        f"{name} has {len(shape)} dimensions: {row_dimension or 'the first'} gives {shape[0]} rows, and the others "
        f"({later}) are flattened in C order into {math.prod(shape[1:])} columns.",
    )


def check_chunk_count(name: str, count: int) -> None:
    if count > MAX_CHUNKS:
        raise InputError(
            f"{name} is cut into {count:,} chunks, past the limit of {MAX_CHUNKS:,}. Store it in larger chunks."
        )


def is_vast(size: int, chunks: int) -> bool:
    """Whether an array of that many bytes and chunks must be written, at least in part."""
    return size > MAX_UNWRITTEN_BYTES or chunks > MAX_UNWRITTEN_CHUNKS


def check_written(name: str, size: int, chunks: ChunkCount) -> None:
    """A file of a few bytes can declare an array of any size, whose fill values would take days to project."""
    if is_vast(size, sum(chunks)) and chunks.absent > 1000 * chunks.present:
        raise InputError(
            f"{name} declares {size_text(size)} of values, of which under a thousandth was written. That is past the "
            f"limit of {size_text(MAX_UNWRITTEN_BYTES)} or {MAX_UNWRITTEN_CHUNKS:,} chunks for such an array. "
            "Finish writing it, or store it as a sparse matrix."
        )


def check_chunking(name: str, size: int, files_across: int) -> None:
    """`size` is what has to be decoded at once."""
    if files_across > MAX_FILES_ACROSS:
        raise InputError(
            f"Each row of {name} is spread over {files_across:,} files, past the limit of {MAX_FILES_ACROSS:,}. "
            "Store it in wider chunks."
        )
    if size > MAX_CHUNK_BYTES:
        raise InputError(
            f"A chunk of {name} takes {size_text(size)} of memory to decode, past the limit of "
            f"{size_text(MAX_CHUNK_BYTES)}. Store it in smaller chunks."
        )
