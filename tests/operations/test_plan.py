"""`plan`, and the cutting of work into tasks."""

import tracemalloc

import numpy as np
import pytest
import scipy.sparse
import zarr
from hypothesis import given
from hypothesis import strategies as st

import daskjl
from daskjl.execution.threads import ThreadRunner
from daskjl.operations.partition import partition_work
from daskjl.sources.opening import open_source
from tests.operations.stores import random_rows, stored


def test_sizes_and_bounds_side_by_side():
    plan = daskjl.plan(rows=10**6, columns=10**5, eps=0.1)
    assert (plan.k, plan.bound, plan.delta) == (12184, "exact", 0.01)
    assert (plan.source_bytes, plan.target_bytes) == (4 * 10**11, 4 * 12184 * 10**6)
    assert plan.bounds["dasgupta-gupta"]["k"] == 11842
    assert "11842" in str(plan)
    assert "<table>" in plan._repr_html_()


@pytest.mark.parametrize("bound", ["exact", "dasgupta-gupta", "arriaga-vempala", "simple"])
def test_given_k_it_answers_with_eps(bound):
    eps = daskjl.plan(rows=2000, columns=10**5, k=1900, bound=bound).eps
    assert daskjl.min_dim(2000, eps, bound=bound) <= 1900 < daskjl.min_dim(2000, eps * 0.999, bound=bound)


def test_advice():
    wide = scipy.sparse.random_array((50, 10**6), density=1e-5, format="csr", rng=0)
    with pytest.warns(daskjl.DaskJLWarning, match="more than the 6.4 kB of its sparse source"):
        advice = str(daskjl.plan(wide, eps=0.2))
    assert "the method isometry" in advice and "the method sparse" in advice and "its sparse source" in advice
    assert "its sparse source" not in str(daskjl.plan(wide, k=200, bits=4))
    assert "the method" not in str(daskjl.plan(rows=10**5, columns=10**5, eps=0.2))


@pytest.mark.parametrize(
    "keywords",
    [
        {"bits": 4},
        {"bits": 3, "k": 37, "weights": np.arange(300) % 2, "preprocess": "unit"},
        {"bits": 8, "k": 600, "min_distance": 0.5},
        {"bits": 8, "eps": 0.9},
        {"k": 20},
    ],
)
def test_it_gives_the_sizes_that_project_writes(tmp_path, recwarn, keywords):
    rows = random_rows(40, 300).astype(np.float64)
    planned, written = (
        daskjl.plan(rows, **keywords).to_dict(),
        daskjl.project(rows, tmp_path / "t", **keywords).to_dict(),
    )
    for key in ("k", "bits", "method", "dtype", "bytes_per_row", "target_bytes", "min_distance"):
        assert planned[key] == written[key], key
    array = zarr.open_array(tmp_path / "t")
    assert (planned["target_bytes"], planned["band_rows"]) == (array.nbytes, array.chunks[0])
    assert not recwarn.list


def test_a_k_above_d_is_warned_of_only_if_the_target_is_no_smaller(recwarn):
    for smaller in ({"k": 100, "dtype": "float16"}, {"k": 395, "bits": 8}):
        daskjl.plan(rows=1000, columns=100, **smaller)
    assert not recwarn.list
    for no_smaller in ({"k": 100}, {"k": 396, "bits": 8}):
        with pytest.warns(daskjl.DaskJLWarning, match="nothing is shrunk"):
            daskjl.plan(rows=1000, columns=100, **no_smaller)


def test_no_eps_is_promised_for_bits():
    planned = daskjl.plan(rows=2000, columns=10**5, k=1900, bits=2)
    assert planned.eps is None and "479 bytes a row" in str(planned) and "No bound covers" in str(planned)


@pytest.mark.parametrize(
    ("keywords", "match"),
    [
        ({"rows": 10, "eps": 0.1}, "both rows and columns"),
        ({"rows": 10, "columns": 10}, "give eps or k"),
        ({"rows": 1000, "columns": 100, "eps": 0.1}, "only d = 100"),
        ({"rows": 1000, "columns": 100, "eps": 0.1, "bits": 8}, "k=100 with method=.rotation. distorts only"),
        ({"rows": 10, "columns": 10, "bits": 9}, "bits"),
        ({"rows": 10, "columns": 10, "bits": 4, "dtype": "float16"}, "Leave dtype out"),
        ({"rows": 10, "columns": 10, "k": 4, "min_distance": -1}, "min_distance"),
        ({"rows": 10, "columns": 10, "k": 4, "weights": [1, 2]}, "weights"),
        ({"rows": 10**30, "columns": 100, "k": 5}, "limit"),
    ],
)
def test_refusals(keywords, match):
    with pytest.raises(daskjl.InputError, match=match):
        daskjl.plan(**keywords)


def test_memory_does_not_grow_with_the_rows_and_shrinks_to_fit():
    def plan(rows, memory):
        return daskjl.plan(rows=rows, columns=10**5, k=4096, method="gaussian", client=ThreadRunner(1, memory))

    roomy = plan(10**6, 10**11)
    assert plan(10**12, 10**11).memory_per_task == roomy.memory_per_task
    tight = ThreadRunner(1, 500_000_000)
    assert plan(10**6, 500_000_000).memory_per_task <= tight.memory < roomy.memory_per_task


@pytest.mark.parametrize(
    "method", ["srht", *(pytest.param(name, marks=pytest.mark.system) for name in ("gaussian", "sparse", "fjlt"))]
)
@pytest.mark.parametrize("chunks", [(100, 8192), (2000, 512), (1, 8192)])
def test_the_memory_figure_bounds_the_measured_peak(tmp_path, method, chunks):
    source = stored(tmp_path / "x", random_rows(2000 if chunks[0] > 1 else 200, 8192), chunks, compressors=None)
    daskjl.project(random_rows(2, 8192), tmp_path / "compiled", k=256, method=method, seed=1)
    tracemalloc.start()
    try:
        daskjl.project(source, tmp_path / "y", k=256, method=method, client=ThreadRunner(1))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= daskjl.plan(source, k=256, method=method, client=ThreadRunner(1)).memory_per_task < peak + 50e6


def test_a_stream_holds_rows_that_grow_as_the_root_of_their_number():
    few, many = (daskjl.plan(rows=rows, columns=10**5, k=2048, mode="stream") for rows in (10**6, 10**8))
    assert 5 < many.stream_memory_held / few.stream_memory_held < 15
    assert many.stream_memory_per_task < 2 * few.stream_memory_per_task
    assert "on all workers together" in str(many)
    small = daskjl.plan(rows=100, columns=1000, k=10)
    assert (small.verify_mode, small.stream_memory_held) == ("exact", None)


def test_a_large_cluster_gets_longer_tasks_but_none_of_it_idles():
    def plan(rows, slots):
        return daskjl.plan(rows=rows, columns=10**5, k=12523, client=ThreadRunner(slots, slots * 10**9))

    assert 20 * plan(15 * 10**8, 1000).tasks < plan(15 * 10**8, 10).tasks
    assert plan(15 * 10**8, 1000).memory_per_task == plan(15 * 10**8, 10).memory_per_task
    assert 950 <= plan(15 * 10**5, 1000).tasks <= 1050


def test_sparse_tasks_are_balanced_by_their_non_zeros():
    heavy = scipy.sparse.random_array((500, 5000), density=0.2, format="csr", rng=0)
    light = scipy.sparse.random_array((7500, 5000), density=0.001, format="csr", rng=0)
    x = scipy.sparse.vstack([heavy, light]).tocsr()
    transform = daskjl.Projection(5000, 8, method="sparse").transform
    layout = partition_work(open_source(x), transform, np.dtype("f4"), 20, slots=2, memory=None)
    tasks = list(layout.tasks([range(400)]))
    assert [band for task in tasks for band in task] == list(range(400))
    assert max(x[task.start * 20 : task.stop * 20].nnz for task in tasks) < 2 * x.nnz / 8


@given(
    rows=st.integers(1, 5000),
    height=st.integers(1, 300),
    band_rows=st.integers(1, 100),
    slots=st.integers(1, 9),
)
def test_tasks_cover_the_bands_in_even_shares_of_whole_chunks(rows, height, band_rows, slots):
    source = open_source(np.broadcast_to(np.float32(1), (rows, 64)))
    source.chunk_rows, bands = height * band_rows, -(-rows // band_rows)
    layout = partition_work(
        source, daskjl.Projection(64, 8).transform, np.dtype("f4"), band_rows, slots=slots, memory=None
    )
    tasks = list(layout.tasks([range(bands)]))
    assert [band for task in tasks for band in task] == list(range(bands))
    assert all(task.start % height == 0 for task in tasks)
    assert len(tasks) == layout.count_tasks() <= 4 * slots
    assert np.ptp([len(task) for task in tasks[:-1]] or [0]) <= height


@pytest.mark.system
def test_a_billion_rows_start_being_written_at_once(tmp_path):
    zarr.create_array(tmp_path / "x", shape=(10**9, 1000), chunks=(1000, 1000), dtype="f4")
    drawn = []

    class StopsAfterOneTask(ThreadRunner):
        def map(self, function, jobs):
            next(super().map(function, (drawn.append(job) or job for job in jobs)))
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        daskjl.project(tmp_path / "x", tmp_path / "y", k=8, accept_low_space=True, client=StopsAfterOneTask(1))
    assert len(drawn) <= 3
    assert 0 < daskjl.status(tmp_path / "y").rows_done < 10**6
