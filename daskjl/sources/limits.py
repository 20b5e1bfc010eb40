"""What can be a source at all, judged from its shape and type."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from daskjl.checks import MAX_COLUMNS, MAX_ROWS
from daskjl.errors import InputError
from daskjl.sources.cf_encoding import BFLOAT16_NAME
from daskjl.sources.source import ChunkCount, Source, SourceOptions
from daskjl.spelling import option
from daskjl.units import size_text

T = TypeVar("T")


class Limit(NamedTuple):
    """A file of a few bytes can declare an array of any size. `refusal` has places for a name, a count and `most`."""

    most: int
    refusal: str

    def check(self, name: object, count: int) -> int:
        if count > self.most:
            raise InputError(self.refusal.format(name=name, count=f"{count:,}", most=f"{self.most:,}"))
        return int(count)


ROWS = Limit(MAX_ROWS, "{name} has {count} rows, past the limit of {most}. Check its metadata.")
COLUMNS = Limit(MAX_COLUMNS, "{name} has {count} columns, past the limit of {most}. Check its metadata.")
AXES = Limit(64, "{name} has {count} axes, past the limit of {most}. Check its metadata.")
CHUNKS = Limit(2**32, "{name} is cut into {count} chunks, past the limit of {most}. Store it in larger chunks.")
FILES_ACROSS = Limit(
    2**24, "Each row of {name} is spread over {count} files, past the limit of {most}. Store it in wider chunks."
)
CHUNK_BYTES = Limit(
    2**36,
    "A chunk of {name} takes {count} bytes of memory to decode, past the limit of 64 GiB. Store it in smaller chunks.",
)
NAME_BYTES = Limit(
    2**16,
    "Each name in {name} takes {count} bytes, past the limit of {most}. "
    "Store the names in a narrower type, or as text of variable length.",
)
HEADER_BYTES = Limit(
    2**24,
    "The header of {name} is longer than the limit of 16 MiB. "
    "If the file is sound, save the matrix in a file of its own.",
)

MOST_UNWRITTEN_COLUMNS = 2**32
_MOST_UNWRITTEN_BYTES = 2**40
_MOST_UNWRITTEN_CHUNKS = 2**26
_ONE_IN = 10**6
_MOST_LISTED = 20

_KINDS = {
    "c": "complex numbers",
    **dict.fromkeys("SUT", "strings"),
    "O": "strings or other Python objects",
    "V": "structured records",
    **dict.fromkeys("Mm", "dates or durations"),
}


class NoRows(InputError):
    """A matrix without rows. That is bad as a source, but harmless as one file among several."""


class SeveralMatrices(InputError):
    """A file or store in which the user must choose. `example` is the whole path of one of its matrices."""

    cause: str
    example: str

    @classmethod
    def such_as(cls, example: object, cause: str) -> "SeveralMatrices":
        error = cls(f"{cause}. Name one by its path, as in {example}.")
        error.cause, error.example = cause, str(example)
        return error


def few(names: Iterable[object]) -> str:
    """A list for a message. A long one keeps its start and its end."""
    listed = list(map(str, names))
    return ", ".join(listed if len(listed) <= _MOST_LISTED else [*listed[: _MOST_LISTED - 2], "...", listed[-1]])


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
    AXES.check(name, len(shape))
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
    if not (columns := math.prod(shape[1:])):
        raise InputError(f"{name} is empty: its shape {shape} has no columns. Check that it was written in full.")
    return ROWS.check(name, shape[0]), COLUMNS.check(name, columns)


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


def is_vast(size: int, chunks: int) -> bool:
    """Whether an array of that many bytes and chunks must be written, at least in part."""
    return size > _MOST_UNWRITTEN_BYTES or chunks > _MOST_UNWRITTEN_CHUNKS


def check_written(name: str, size: int, chunks: ChunkCount, one_in: int = 1000) -> None:
    """Refuses a vast array in which nearly all chunks are absent. Its fill values could take days to project."""
    if is_vast(size, sum(chunks)) and chunks.absent > one_in * chunks.present:
        raise InputError(
            f"{name} declares {size_text(size)} of values, but has {chunks.absent} absent (missing) chunks: under 1 in "
            f"{one_in:,} of its chunks was written. That is past the limit of 1 TiB or {_MOST_UNWRITTEN_CHUNKS:,} "
            "chunks for such an array. Finish writing it, or store it as a sparse matrix."
        )


def refuse_unwritten(source: Source) -> None:
    """Zarr leaves out every chunk that is all zeros, so only rows too wide even to plan for are refused this way."""
    if source.sparse or source.columns <= MOST_UNWRITTEN_COLUMNS:
        return
    present = absent = 0
    for count in source.chunk_counts():
        present, absent = present + count.present, absent + count.absent
        if present * _ONE_IN > CHUNKS.most:  # enough for an array of any size, so the rest need not be listed
            return
    check_written(source.name, source.nbytes, ChunkCount(present, absent), _ONE_IN)
