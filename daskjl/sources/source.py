"""What every kind of source provides: its rows, their versions, and a description."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from daskjl.arrays import Block, Dense
from daskjl.sources.ids import RowIds
from daskjl.sources.schema import Labelled, Schema
from daskjl.storage.location import Location
from daskjl.transforms.codes import Codes


@dataclass(frozen=True)
class SourceOptions:
    """What to read of a table or a cube. An opener honours one by setting that field of the Description."""

    column: str | None = None
    ids: str | None = None
    row_dimension: str | None = None

    is_part: bool = False
    """Whether it is one of the files of a folder, pattern or list."""

    recorded_rows: str | None = None
    """The `row_dimension` that an existing target recorded, or "" if it recorded none. None for a new target."""

    def given(self) -> dict[str, str]:
        """The options that the user chose."""
        return {
            name: value for name in ("column", "ids", "row_dimension") if (value := getattr(self, name)) is not None
        }


class Tile(NamedTuple):
    """Decoded values and where they start. The buffer may be reused for the next tile: never keep or change it."""

    row: int
    column: int
    values: Block


class Fingerprint(NamedTuple):
    """Changes whenever a band's values may have. A `digest` of None means that the source cannot tell."""

    digest: str | None
    missing_chunks: int
    """Absent chunks whose first row lies in the band, so that the bands' counts add up."""


class ChunkCount(NamedTuple):
    """How many chunks are stored, and how many are not. The chunks in a shard count one by one."""

    present: int
    absent: int


class ListedFile(NamedTuple):
    """One entry of a list, folder or pattern, as it was before it was opened."""

    name: str
    version: str | None
    """It starts with the size and a colon. None for a store of many files."""

    rows: int


Compute = Callable[[dict[Any, Any], list[Any]], Sequence[Any]]
"""Has Dask's scheduler compute some keys of a graph."""


@dataclass(frozen=True)
class Description:
    """What a source's rows and columns mean, and how it was understood. Reading its values needs none of this."""

    row_dimension: str | None = None
    """What xarray or Zarr calls the axis that gives the rows."""

    row_shape: tuple[int, ...] | None = None
    """The other axes, before they are flattened; None stands for one axis of `columns`."""

    column: str | None = None
    """The column of a table that holds the vectors."""

    ids: RowIds | None = None
    """The rows' names, if they have any."""

    schema: Schema | None = None
    """What the columns mean, if the source says so."""

    beside: Callable[[str], Labelled | None] | None = None
    """Reads, by name, a column of AnnData's `var` or a variable that is stored with the matrix."""

    attributes: Mapping[str, Any] = field(default_factory=dict)
    """The array's attributes, as far as they are text, numbers or JSON."""

    options: Mapping[str, str] = field(default_factory=dict)
    """The SourceOptions that were given. With the source's `identity`, they open the same source again."""

    files: tuple[str, ...] = ()
    """The paths, if the source was given as a list of them."""

    file_count: int = 0
    """How many files of a list, folder or pattern it joins."""

    notes: tuple[str, ...] = ()
    """How the source was interpreted, where that is not obvious."""

    caution: str = ""
    """A sentence to warn with, where the rows may not be those that were meant."""

    def for_task(self) -> "Description":
        """A copy without the parts that may be large. A task that needs such names is sent their `part`."""
        ids = self.ids if self.ids and self.ids.travels else None
        return replace(self, ids=ids, schema=None, beside=None, attributes={}, files=self.files[:1])


class Rows(ABC):
    """The values of a matrix whose rows are points. A subclass that can do better than `read` overrides `tiles`.

    Values are the user's numbers, in native byte order. Sparse blocks are CSR with sorted, distinct indices, and
    float64 in the one case where repeated entries add up to more than `dtype` holds.
    """

    rows: int
    columns: int
    dtype: np.dtype[Any]

    nonzeros: int | None = None
    """Stored entries of a sparse source; None for a dense one."""

    chunk_rows: int
    """Rows that are decoded together: a band that starts and ends on multiples decodes nothing twice."""

    chunk_columns: int = 1
    """Columns that are decoded together."""

    missing_integer: int | None = None
    """The value that marks a gap among integers, which have no NaN. The scan treats it as NaN."""

    is_computed: bool = False
    """Whether a Dask graph makes the values, so that reading twice means computing twice."""

    codes: Codes | None = None
    """How the rows are coded, if this is a target with `bits`."""

    @property
    def sparse(self) -> bool:
        return self.nonzeros is not None

    @property
    def nbytes(self) -> int:
        """Decoded size."""
        if self.nonzeros is None:
            return self.rows * self.columns * self.dtype.itemsize
        return self.nonzeros * (self.dtype.itemsize + 4) + self.rows * 8

    def tiles(self, start: int, stop: int, *, min_rows: int = 1, columns: range | None = None) -> Iterator[Tile]:
        """Rows start:stop as strips from top to bottom, each strip as tiles of one height from left to right.

        Strips hold at least `min_rows` rows where the band has them. Sparse tiles span all the columns asked for,
        and are lower where that many rows would hold far more than their share of the non-zeros.
        """
        for top in range(start, stop, height := self.strip_rows(self.rows, min_rows)):
            yield Tile(top, columns.start if columns else 0, self.read(top, min(top + height, stop), columns))

    @abstractmethod
    def read(self, start: int, stop: int, columns: range | None = None) -> Block:
        """Rows start:stop as one block that the caller owns."""

    @abstractmethod
    def take(self, rows: Dense) -> Block:
        """The given rows, which are sorted and distinct, decoding only the chunks that hold them."""

    @abstractmethod
    def tile_memory(self, rows: int, min_rows: int = 1) -> int:
        """Peak bytes that `tiles` holds for a band of that many rows; `read` holds its result on top."""

    def strip_rows(self, rows: int, min_rows: int = 1) -> int:
        """The tallest strip that `tiles` yields for a band of that many rows."""
        return rows

    def row_offsets(self, rows: Dense) -> Dense:
        """Decoded bytes that lie before each of the given rows, for balancing bands."""
        return rows * (self.nbytes / self.rows)

    def compute_shared(self, compute: Compute, memory: int) -> None:  # noqa: B027 - only lazy sources have any
        """Do now, and once, the work that many rows share. `memory` is what a task may use."""

    def non_finite_hint(self) -> str:
        """A sentence on where NaN in this source probably comes from; empty if nothing is known."""
        return ""


class Versioned(ABC):
    """Where a matrix lies, and how to tell that it has changed."""

    name: str
    """For messages and reports; never holds a credential."""

    location: Location | None = None
    """The array, group or file that holds the values; None for an object in memory."""

    def identity(self) -> str:
        """Equal for the same source in a later run: a path that opens it, or a digest of an object in memory."""
        return self.name

    def is_known_as(self, identity: str) -> bool:
        """Whether a stored identity is this source's, also as an earlier release gave it."""
        return identity == self.identity()

    @abstractmethod
    def fingerprints(self, bands: Sequence[range]) -> list[Fingerprint]:
        """One for each band, from sizes and times or ETags as they are now.

        Appending rows leaves earlier bands' alone, but for those that share a rewritten chunk.
        """

    def stamp(self) -> str | None:
        """A digest of the whole source that reads no values, for sources whose `fingerprints` must read some."""
        return None

    def has_grown(self) -> bool:
        """Whether it has more rows now than when it was opened. An open source stays a view of the rows that it had.

        Raises RunError if the source has vanished, or if its metadata has changed in any other way.
        """
        return False

    def check_unchanged(self) -> None:
        """Raises as `has_grown` does."""
        self.has_grown()

    def reads_from(self) -> list[Location]:
        """Every place that the values come from, as far as can be told."""
        return [] if self.location is None else [self.location]

    def listed_files(self) -> Sequence[ListedFile]:
        """Every file that was taken from a list, folder or pattern, in order, even if it has no rows."""
        return ()

    def chunk_counts(self, stop: int | None = None) -> Iterator[ChunkCount]:
        """Counts the chunks that hold rows 0:stop, in pieces that add up. Absent chunks take no time."""
        yield from ()


class Source(Rows, Versioned):
    """A matrix that can be read. It pickles small, and opens its files where it is read."""

    description = Description()

    @property
    def ids(self) -> RowIds | None:
        return self.description.ids

    def described(self, **fields: Any) -> Self:
        """A copy whose description has these fields."""
        source = copy.copy(self)
        source.description = replace(self.description, **fields)
        return source

    def noted(self, *notes: str) -> Self:
        """A copy that has these notes before its own."""
        return self.described(notes=(*notes, *self.description.notes))

    def part(self, start: int, stop: int) -> "Source":
        """What to send to a task that touches only these rows. Row numbers stay those of the whole."""
        return self

    def read_in_order(self, order: Dense) -> "Source | None":
        """A source whose column j is column `order[j]` of this one, if that can be read without moving values."""
        return None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "description": self.description.for_task()}

    def __copy__(self) -> Self:
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied
