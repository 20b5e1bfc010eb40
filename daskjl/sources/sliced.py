"""An array of another library, such as h5py's, which is read a slice at a time.

Release 2 knew some Zarr arrays by Dask's hash of a `Sliced`, so the names of this module and of its fields must stay.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

import numpy as np

from daskjl.arrays import Dense
from daskjl.errors import DaskJLError, InputError, TransientError
from daskjl.sources.limits import rows_first
from daskjl.storage.location import without_url_credentials

_one_at_a_time = threading.Lock()


@dataclass(frozen=True)
class Sliced:
    """Gives the user's numbers, with the axis of the rows first."""

    name: str
    array: Any
    dtype: np.dtype[Any]
    stored_chunks: Sequence[int]
    axis: int = 0
    decode: Callable[[Any], Dense] = np.asarray
    thread_safe: bool = True

    @property
    def shape(self) -> tuple[int, ...]:
        return rows_first(self.array.shape, self.axis)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def chunks(self) -> tuple[int, ...]:
        return rows_first(self.stored_chunks, self.axis)

    def __getitem__(self, selection: Any) -> Dense:
        rows, *others = selection if isinstance(selection, tuple) else (selection,)
        with foreign_faults("Reading", self.name), nullcontext() if self.thread_safe else _one_at_a_time:
            others += [slice(None)] * (self.ndim - 1 - len(others))
            stored = self.array[(*others[: self.axis], rows, *others[self.axis :])]
        return np.moveaxis(self.decode(stored), self.axis, 0)


@contextmanager
def foreign_faults(doing: str, name: str) -> Iterator[None]:
    """For another library's code, or the user's own, which may raise anything."""
    try:
        yield
    except DaskJLError:
        raise
    except Exception as error:
        kind = TransientError if isinstance(error, ConnectionError | TimeoutError) else InputError
        detail = without_url_credentials(f"{type(error).__name__}: {error}")
        raise kind(f"{doing} {name} failed ({detail}). Check that this works without daskjl.") from error
