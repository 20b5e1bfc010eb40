"""Making sources, and looking at targets without daskjl."""

from pathlib import Path

import numpy as np
import zarr

from daskjl import Projection
from daskjl.execution.choose import runner_for
from daskjl.execution.threads import ThreadRunner
from tests.transforms.helpers import assert_same_bits


def random_rows(n=300, d=700, seed=0, dtype=np.float32):
    return np.random.default_rng(seed).standard_normal((n, d)).astype(dtype)


def stored(path, values, chunks=(25, 200), **layout):
    zarr.create_array(str(path), shape=values.shape, dtype=values.dtype, chunks=chunks, **layout)[:] = values
    return path


def values_of(target, **options):
    return zarr.open_array(str(target), mode="r", **options)[:]


def record_in(target):
    return zarr.open_array(str(target), mode="r").attrs["daskjl"]


def assert_projection_of(target, values, k=32, **matrix):
    assert_same_bits(values_of(target), Projection(values.shape[1], k, **matrix).apply(values))


def runner_that(act, stage="Projecting", after=1):
    """Calls `act` once, when the stage has done that much."""
    pending = [act]
    return runner_for(
        ThreadRunner(0), lambda label, done, _: stage in label and done >= after and pending and pending.pop()()
    )


def interrupt():
    raise KeyboardInterrupt


def snapshot(folder):
    """Every path, with the content and time of each file."""
    return {
        path: (path.read_bytes(), path.stat().st_mtime_ns) if path.is_file() else None
        for path in Path(folder).rglob("*")
    }
