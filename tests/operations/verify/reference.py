"""The truth by SciPy, and runners and sources that let a test watch the verifier."""

from collections import Counter
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
import zarr
from scipy.spatial.distance import pdist

from daskjl.execution.threads import ThreadRunner

MODES = [("exact", None), ("search", 6000), ("stream", 6000), ("sample", 3000), ("sample", 300)]
every_mode = pytest.mark.parametrize(("mode", "pairs"), MODES)


class Truth(NamedTuple):
    ratios: np.ndarray
    """In the order of `pdist`; NaN for zero pairs."""

    rows: int

    @classmethod
    def of(cls, source, target):
        before, after = (pdist(_dense(array), "sqeuclidean") for array in (source, target))
        return cls(after / np.where(before > 0, before, np.nan), source.shape[0])

    @property
    def distortions(self):
        return np.nan_to_num(np.abs(self.ratios - 1), nan=-1)

    @property
    def zero_pairs(self):
        return int(np.isnan(self.ratios).sum())

    @property
    def worst(self):
        return self.distortions.max()

    def worst_pairs(self, count):
        i, j = np.triu_indices(self.rows, 1)
        worst = np.flatnonzero(self.distortions >= np.partition(self.distortions, -count)[-count])
        return [(i[at], j[at]) for at in worst[np.argsort(-self.distortions[worst], kind="stable")[:count]]]

    def violations(self, eps):
        return int((self.distortions > eps).sum())


def _dense(array):
    return np.asarray(array.toarray() if scipy.sparse.issparse(array) else array, np.float64)


class SmallRunner(ThreadRunner):
    """Gives each task exactly this many bytes."""

    def __init__(self, memory, threads=0):
        super().__init__(threads)
        self._task_bytes = memory

    @property
    def memory(self):
        return self._task_bytes


def figures(report):
    """What must not depend on how, where or when the rows were read."""
    circumstances = "source", "target", "source_rows_read", "rows_reused", "date"
    return {key: value for key, value in report.to_dict().items() if key not in circumstances}


def stored(path, values, chunks):
    zarr.create_array(path, data=values, chunks=chunks)
    return path


def count_row_reads(source):
    """From now on, counts how often each strip of `source`'s chunks is asked for, in units of its whole width."""
    reads = Counter()
    busy = []

    def watch(name, touched):
        method = getattr(source, name)

        def watched(*arguments, **keywords):
            if not busy:
                rows, columns = touched(*arguments, **keywords)
                for strip in np.unique(np.asarray(rows) // source.chunk_rows):
                    reads[strip] += len(columns or range(source.columns)) / source.columns
            busy.append(name)
            try:
                return method(*arguments, **keywords)
            finally:
                busy.pop()

        setattr(source, name, watched)

    watch("read", lambda start, stop, columns=None: (range(start, stop), columns))
    watch("tiles", lambda start, stop, min_rows=1, columns=None: (range(start, stop), columns))
    watch("take", lambda rows: (rows, None))
    return reads
