"""A folder of files, and the same rows in NumPy."""

import os
import shutil
from itertools import count
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

COLUMNS = 96
COLUMN_NAMES = [f"gene-{column}" for column in range(COLUMNS)]
FORMS = ("npy", "lists", "table")
"""`.npy` files, Parquet with a column of lists, and Parquet with a named column for each value."""


class Part(NamedTuple):
    values: np.ndarray
    names: list[str]


class Corpus:
    def __init__(self, folder, form, seed):
        self.folder, self.form, self.random = folder, form, np.random.default_rng(seed)
        self.parts = {}
        self._serial, self._clock = count(), count(1_700_000_000)
        folder.mkdir()

    @property
    def keywords(self):
        return {} if self.form == "npy" else {"ids": "name"}

    @property
    def numbers(self):
        return sorted(self.parts)

    @property
    def values(self):
        return np.concatenate([self.parts[number].values for number in self.numbers])

    @property
    def names(self):
        return [name for number in self.numbers for name in self.parts[number].names]

    def file_name(self, number):
        return f"part-{number}.{'npy' if self.form == 'npy' else 'parquet'}"

    def new_rows(self, rows):
        return self.random.standard_normal((rows, COLUMNS), dtype=np.float32)

    def add(self, number, rows):
        self.write(number, Part(self.new_rows(rows), [f"row-{next(self._serial)}" for _ in range(rows)]))

    def rewrite(self, row, values):
        for number in self.numbers:
            part = self.parts[number]
            if row < len(part.values):
                changed = part.values.copy()
                changed[row] = values
                return self.write(number, part._replace(values=changed))
            row -= len(part.values)

    def remove(self, number):
        del self.parts[number]
        (self.folder / self.file_name(number)).unlink()

    def move(self):
        """As a restore from a backup does it: the files get new times too."""
        moved = self.folder.with_name(f"corpus-{next(self._serial)}")
        shutil.copytree(self.folder, moved, copy_function=shutil.copy)
        shutil.rmtree(self.folder)
        self.folder = moved

    def write(self, number, part):
        path, is_first = self.folder / self.file_name(number), not self.parts or number == 0
        if self.form == "npy":
            np.save(path, part.values)
        elif self.form == "lists":
            pq.write_table(pa.table({"name": part.names, "vector": list(part.values)}), path, row_group_size=16)
        else:
            # Each later file has its columns in an order of its own, so they must be matched by name.
            order = range(COLUMNS) if is_first else self.random.permutation(COLUMNS)
            columns = {COLUMN_NAMES[column]: part.values[:, column] for column in order}
            pq.write_table(pa.table({"name": part.names, **columns}), path)
        # Two writes may fall within one tick of the file system's clock.
        os.utime(path, (next(self._clock),) * 2)
        self.parts[number] = part
