"""A source that is written while it is projected."""

import itertools
import shutil
import threading

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from daskjl.execution.threads import ThreadRunner
from tests.operations.project.test_updates import KINDS
from tests.operations.stores import assert_projection_of, random_rows, runner_that, stored, values_of
from tests.sources.helpers import write_sparse

pytestmark = pytest.mark.filterwarnings("ignore:.*absent:daskjl.DaskJLWarning")

X = random_rows(400)
CHECKED = {"k": 400, "eps": 0.5, "verify": {"mode": "exact"}}


class NpySource:
    def __init__(self, path, options):
        self.path, self.rows = path, X[:0]

    def append(self, rows):
        self.rows = np.concatenate([self.rows, rows])
        with open(self.path, "wb") as file:  # noqa: PTH123
            np.save(file, self.rows)

    def values(self):
        return self.rows


@pytest.mark.parametrize("kind", [*KINDS.values(), NpySource])
def test_a_run_takes_the_rows_that_were_there_at_its_start(tmp_path, kind):
    source, paths = kind(str(tmp_path / "x"), {}), (tmp_path / "x", tmp_path / "y")
    source.append(X[:310])
    at_start, seeds = source.values(), itertools.count(1)

    def append(stage, done, total):
        if done in (0, total):
            source.append(random_rows(2, seed=next(seeds)))

    result = daskjl.project(*paths, **CHECKED, progress=append, client=ThreadRunner(0))
    assert (result.rows, result.verification.verdict) == (310, "certified")
    assert_projection_of(paths[1], at_start, 400)
    state = daskjl.status(paths[1], check=True)
    assert (state.state, state.verdict, state.exit_code) == ("stale", "certified", 3)
    daskjl.project(*paths, **CHECKED)
    assert_projection_of(paths[1], source.values(), 400)
    assert daskjl.status(paths[1], check=True).exit_code == 0


@pytest.mark.system
def test_workers_are_not_refused_for_seeing_a_later_append(tmp_path, client):
    source, ended = zarr.open_array(stored(tmp_path / "x", X[:310], (1000, 700))), threading.Event()

    def append():
        for seed in itertools.takewhile(lambda _: not ended.wait(0.01), range(1, 300)):
            source.append(random_rows(1, seed=seed))

    (writer := threading.Thread(target=append)).start()
    try:
        result = daskjl.project(tmp_path / "x", tmp_path / "y", **CHECKED, client=client)
    finally:
        ended.set()
        writer.join()
    assert result.verification.verdict == "certified"
    daskjl.project(tmp_path / "x", tmp_path / "y", **CHECKED)
    assert_projection_of(tmp_path / "y", source[:], 400)


@pytest.mark.parametrize("fill", [{"fill_value": 0}, {"fill_value": np.nan, "non_finite": "skip"}])
@pytest.mark.parametrize(("stage", "after"), [("Projecting", 360), ("pairs", 0)])
@pytest.mark.filterwarnings("ignore:.*NaN:daskjl.DaskJLWarning")
def test_rows_that_were_resized_but_not_yet_written(tmp_path, fill, stage, after):
    source = zarr.open_array(stored(tmp_path / "x", X[:310], fill_value=fill["fill_value"]))
    source.resize((360, 700))
    runner = runner_that(lambda: source.__setitem__(slice(310, 360), X[310:360]), stage, after)
    policy = fill.get("non_finite", "error")
    result = daskjl.project(tmp_path / "x", tmp_path / "y", **CHECKED, non_finite=policy, client=runner)
    assert (result.verification.verdict, result.verification.pairs_checked) == ("certified", 360 * 359 // 2)
    assert_projection_of(tmp_path / "y", X[:360], 400)


@pytest.mark.parametrize("strict", [False, True])
def test_rows_that_are_about_to_be_written_are_no_bad_input(tmp_path, monkeypatch, strict):
    monkeypatch.setattr("daskjl.operations.changes.APPEND_SECONDS", 60)
    monkeypatch.setattr("daskjl.operations.absent_chunks.APPEND_SECONDS", 60)
    source = zarr.open_array(stored(tmp_path / "x", X[:10], (25, 700), fill_value=np.nan))
    source.resize((40, 700))
    (writer := threading.Timer(0.5, source.__setitem__, (slice(10, 40), X[10:40]))).start()
    daskjl.project(tmp_path / "x", tmp_path / "y", k=32, strict=strict)
    writer.join()
    assert_projection_of(tmp_path / "y", X[:40])


@pytest.mark.parametrize(("stage", "after"), [("Projecting", 1), ("pairs", 0)])
def test_a_row_rewritten_meanwhile_is_projected_again_and_is_no_violation(tmp_path, stage, after):
    source = zarr.open_array(stored(tmp_path / "x", X[:300]))
    runner = runner_that(lambda: source.__setitem__(3, 100 * X[399]), stage, after)
    result = daskjl.project(tmp_path / "x", tmp_path / "y", **CHECKED, client=runner)
    assert (source[3] == 100 * X[399]).all()
    assert (result.rows_projected, result.verification.verdict) == (300, "certified")
    assert_projection_of(tmp_path / "y", source[:], 400)


def test_nor_is_a_row_that_is_rewritten_only_while_it_is_verified(tmp_path):
    source, rows = zarr.open_array(stored(tmp_path / "x", X[:300])), [X[3], 100 * X[399]]

    def swap(stage, done, total):
        if "pairs" in stage and done in (0, total) and rows:
            source[3] = rows.pop()

    result = daskjl.project(tmp_path / "x", tmp_path / "y", **CHECKED, progress=swap, client=ThreadRunner(0))
    assert (rows, result.verification.verdict) == ([], "certified")


def test_sums_of_a_rewritten_row_are_not_remembered(tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.operations.preprocessed.HELD_BYTES", 0)
    source = zarr.open_array(stored(tmp_path / "x", X[:10]))
    runner = runner_that(lambda: source.__setitem__(3, 100 * X[399]))
    daskjl.project(tmp_path / "x", tmp_path / "y", k=32, preprocess="unit", client=runner)
    assert_projection_of(tmp_path / "y", source[:], preprocess="unit")


@pytest.mark.system
def test_nor_is_a_matrix_that_is_stored_by_columns(tmp_path):
    matrix = scipy.sparse.csc_array(X[:50])
    data = write_sparse(tmp_path / "x", matrix)["data"]
    matrix.data[0] = 99
    daskjl.project(tmp_path / "x", tmp_path / "y", k=32, client=runner_that(lambda: data.__setitem__(0, 99)))
    assert_projection_of(tmp_path / "y", matrix)


def test_a_row_that_keeps_changing_ends_the_run(tmp_path):
    source, values = zarr.open_array(stored(tmp_path / "x", X[:50])), itertools.count()
    with pytest.raises(daskjl.RunError, match="x changed during the run"):
        daskjl.project(tmp_path / "x", tmp_path / "y", k=32, progress=lambda *_: source.__setitem__(0, next(values)))
    assert daskjl.status(tmp_path / "y").state == "incomplete"


@pytest.mark.parametrize(
    ("part", "error", "match"), [("", daskjl.RunError, "x .*vanished"), ("c", daskjl.InputError, "have vanished")]
)
def test_a_source_that_vanishes_during_the_run_never_ends_complete(tmp_path, part, error, match):
    source = stored(tmp_path / "x", X)
    with pytest.raises(error, match=match):
        daskjl.project(source, tmp_path / "y", k=32, client=runner_that(lambda: shutil.rmtree(source / part)))
    assert daskjl.status(tmp_path / "y").state == "incomplete"
    assert values_of(tmp_path / "y")[0].all()
