"""A preprocessed source gives the same bits however it is stored and read."""

import pickle
import tracemalloc

import numpy as np
import pytest
import zarr
from scipy.sparse import csr_array, issparse

from daskjl import InputError
from daskjl.operations.preprocessed import Preprocessed, preprocessed, unprocessed
from daskjl.sources.opening import open_source
from daskjl.sources.source import Rows, Source
from tests.transforms import reference
from tests.transforms.helpers import assert_same_bits

STEPS = "log1p,total=50,unit"
X = np.random.default_rng(0).exponential(size=(50, 20_011)).astype(np.float32)
X[(X < 1.5) | (np.arange(50) == 4)[:, None]] = 0


def stored(folder, x, chunks):
    zarr.create_array(folder / "x.zarr", data=x, chunks=chunks)
    return open_source(folder / "x.zarr")


def dense(block):
    return block.toarray() if issparse(block) else block


def from_tiles(source, start, stop, **keywords):
    out = np.full((source.rows, source.columns), np.nan, source.dtype)
    for row, column, values in source.tiles(start, stop, **keywords):
        out[row : row + values.shape[0], column : column + values.shape[1]] = dense(values)
    return out[start:stop]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("layout", ["whole rows", "held", "read again", "sparse"])
def test_every_way_of_reading(layout, dtype, tmp_path, monkeypatch):
    x = X.astype(dtype)
    expected = preprocessed(open_source(x), STEPS).read(0, 50)
    np.testing.assert_allclose(expected, reference.preprocessed(x, STEPS), rtol=8 * np.finfo(dtype).eps)
    if layout == "read again":
        monkeypatch.setattr("daskjl.operations.preprocessed.HELD_BYTES", 0)
    chunks = (3, 20_011) if layout == "whole rows" else (40, 3001)
    raw = open_source(csr_array(x)) if layout == "sparse" else stored(tmp_path, x, chunks)
    source = pickle.loads(pickle.dumps(preprocessed(raw, STEPS).part(2, 47)))
    for min_rows in (1, 30):
        assert_same_bits(from_tiles(source, 2, 47, min_rows=min_rows), expected[2:47])
    assert_same_bits(from_tiles(source, 2, 47, columns=range(77, 9000))[:, 77:9000], expected[2:47, 77:9000])
    assert_same_bits(dense(source.read(3, 45)), expected[3:45])
    assert_same_bits(dense(source.read(3, 45, range(5, 100))), expected[3:45, 5:100])
    assert_same_bits(dense(source.take(np.array([2, 4, 46]))), expected[[2, 4, 46]])
    assert issparse(source.read(3, 5)) == source.sparse == (layout == "sparse")
    assert_same_bits(dense(raw.read(0, 50)), X.astype(dtype))


@pytest.mark.parametrize("held", [0, 2**27])
def test_a_value_outside_the_domain_is_named_by_its_place_in_the_source(held, tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.operations.preprocessed.HELD_BYTES", held)
    x = X.copy()
    x[33, 15_000] = -7
    source = preprocessed(stored(tmp_path, x, (40, 3001)), "total=1")
    for read in (
        lambda: list(source.tiles(5, 50)),
        lambda: source.read(30, 40, range(10_000, 20_000)),
        lambda: source.take(np.array([1, 33])),
    ):
        with pytest.raises(InputError, match=r"x\.zarr holds -7 at row 33, column 15000, but the step total=1"):
            read()


def test_it_is_the_same_source_in_all_but_its_values(tmp_path):
    raw = stored(tmp_path, (X > 0).astype(np.uint8), (40, 3001))
    source = preprocessed(raw, "unit")
    assert isinstance(source, Source)
    assert (source.identity(), source.fingerprints([range(50)])) == (raw.identity(), raw.fingerprints([range(50)]))
    assert (source.dtype, source.nbytes, preprocessed(raw, "unit", "f8").dtype) == ("f4", X.nbytes, "f8")
    assert unprocessed(source) is preprocessed(source, None) is raw
    # Whatever else a source learns to hand out values by must not be passed on to the raw source.
    giving_values = {
        name
        for name, member in vars(Rows).items()
        if any(word in str(getattr(member, "__annotations__", {}).get("return")) for word in ("Tile", "csr_", "Source"))
    }
    assert {"tiles", "read", "take"} <= giving_values <= set(vars(Preprocessed))
    assert isinstance(source.part(0, 9), Preprocessed)


@pytest.mark.parametrize("held", [0, 2**27])
def test_memory_is_as_predicted(held, tmp_path, monkeypatch):
    monkeypatch.setattr("daskjl.operations.preprocessed.HELD_BYTES", held)
    source = preprocessed(stored(tmp_path, np.tile(X, 4), (50, 3001)), STEPS)
    source.take(np.array([0]))
    tracemalloc.start()
    try:
        assert sum(tile.values.size for tile in source.tiles(0, 50)) == 4 * X.size
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak <= source.tile_memory(50) <= peak + 3 * unprocessed(source).tile_memory(50)
