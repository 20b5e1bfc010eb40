"""The names of a source's rows: text, numbers or times."""

from abc import ABC, abstractmethod
from contextlib import suppress
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import InputError

_ROWS_AT_ONCE = 1 << 16
_NAME_BYTES_AT_ONCE = 16 << 20


class RowIds(ABC):
    """Pickles small, and reads nothing until asked.

    All reads give flat arrays of one type: numbers, `datetime64`, or text as objects that are all `str`.
    """

    name: str
    """The name of the column, index or coordinate that holds them."""

    @property
    def travels(self) -> bool:
        """Whether they pickle small as a whole. If not, a task is sent their `part`."""
        return True

    @abstractmethod
    def read(self, start: int, stop: int) -> Dense: ...

    def take(self, rows: Dense) -> Dense:
        """The names of the given rows, in their order."""
        rows = np.asarray(rows, np.int64)
        if not len(rows):
            return self.read(0, 1)[:0]
        distinct, places = np.unique(rows, return_inverse=True)
        runs = by_chunk(distinct, _ROWS_AT_ONCE)
        return np.concatenate([self.read(int(run[0]), int(run[-1]) + 1)[run - run[0]] for run in runs])[places]

    def dtype(self) -> np.dtype[Any]:
        return self.read(0, 1).dtype

    def version(self, start: int, stop: int) -> str | None:
        """Changes whenever these rows' names may have, and costs less than reading them. None if nothing can tell."""
        return None

    def part(self, start: int, stop: int) -> "RowIds":
        """What to send to a task that touches only these rows. Row numbers stay those of the whole."""
        return self if self.travels else HeldIds(self.name, self.read(start, stop), start)


class StoredIds(RowIds):
    """Names that are one array of a file or store."""

    @abstractmethod
    def stored(self, start: int, stop: int) -> Dense:
        """The values in their stored type. There are fewer where the array ends before `stop`."""

    @abstractmethod
    def width(self) -> int:
        """The bytes that each takes. Raises InputError if that is past the limit."""

    def decoded(self, values: Dense) -> Dense:
        """Plain numbers or text as the names that they stand for."""
        return values

    def read(self, start: int, stop: int) -> Dense:
        """A few at a time, since most of their bytes may be padding. Text and times are blank past the array's end."""
        step = max(_NAME_BYTES_AT_ONCE // max(self.width(), 1), 1)
        pieces = (self.stored(first, min(first + step, stop)) for first in range(start, stop, step) or [start])
        names = self.decoded(np.concatenate(list(map(plain_names, pieces))))
        if lacking := stop - start - len(names):
            if names.dtype.kind not in "OM":
                raise InputError(f"{self.name} has fewer than {stop:,} values. Give each row a name.")
            names = np.append(names, np.full(lacking, "", names.dtype))  # as a time, that is NaT
        return names

    def dtype(self) -> np.dtype[Any]:
        return self.read(0, 0).dtype


class HeldIds(RowIds):
    """Names in this process."""

    def __init__(self, name: str, values: Any, first: int = 0) -> None:
        self.name, self._values, self._first = name, plain_names(values), first

    def read(self, start: int, stop: int) -> Dense:
        return self._values[start - self._first : stop - self._first]

    @property
    def travels(self) -> bool:
        """Only a single name is sent with its source, such as the time of a file that is one row."""
        return len(self._values) == 1

    def version(self, start: int, stop: int) -> str | None:
        return str(self._values[0]) if self.travels else None


def plain_names(values: Any) -> Dense:
    """Numbers and times as they are, in native byte order; anything else as text."""
    values = np.asarray(values)
    if values.ndim == 2 and values.dtype == "S1":  # netCDF has text as a matrix of single characters
        values = np.ascontiguousarray(values).view(f"S{values.shape[1]}")[:, 0]
    return values.astype(values.dtype.newbyteorder("="), copy=False) if values.dtype.kind in "iufM" else as_text(values)


def as_text(values: Dense) -> Dense:
    """Times are short, as 2001-02-03 or 2001-02-03T04:00. A row without a name gets empty text."""
    if values.dtype.kind == "M":
        return np.array(np.datetime_as_string(values, unit="auto").tolist(), object)
    with suppress(TypeError, UnicodeDecodeError):  # the usual case, at a third of the cost
        return np.array(list(map(bytes.decode, values.tolist())), object)
    return np.array([_text(value) for value in values], object)


def _text(value: object) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def by_chunk(rows: Dense, height: int) -> list[Dense]:
    """Sorted rows, in groups that each lie in one chunk of that height."""
    return np.split(rows, np.flatnonzero(np.diff(rows // height)) + 1) if len(rows) else []
