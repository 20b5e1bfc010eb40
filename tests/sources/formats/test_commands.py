"""The formats in whole runs."""

import numpy as np
import pytest
import scipy.sparse
import zarr

import daskjl
from tests.sources.formats.writers import WRITERS, write_parts
from tests.sources.helpers import numbers, write_array, write_sparse

VALUES = numbers((600, 48)) / np.float32(7)


def stored(target):
    return zarr.open_array(target, mode="r")[:]


@pytest.fixture(scope="module")
def from_zarr(tmp_path_factory):
    """The projections of the dense and of the sparse store."""
    folder = tmp_path_factory.mktemp("zarr")
    write_array(folder / "dense", VALUES), write_sparse(folder / "sparse", scipy.sparse.csr_array(VALUES), 9999)
    return [
        np.asarray(daskjl.project(folder / name, folder / f"{name}.out", k=16).array) for name in ("dense", "sparse")
    ]


def expected(from_zarr, kind):
    return from_zarr[kind.startswith("cs")].tobytes()


@pytest.mark.parametrize("kind", WRITERS)
@pytest.mark.filterwarnings("ignore:.* rows have the same name")
def test_the_same_bits_as_from_zarr(tmp_path, from_zarr, kind):
    write_parts(tmp_path, kind, VALUES, [5, 301])
    daskjl.project(tmp_path, tmp_path / "out.zarr", k=16)
    assert stored(tmp_path / "out.zarr").tobytes() == expected(from_zarr, kind)
    assert daskjl.project(tmp_path, tmp_path / "out.zarr", k=16).rows_projected == 0


@pytest.mark.parametrize(
    "way", ["folder", *(pytest.param(way, marks=pytest.mark.system) for way in ("pattern", "list"))]
)
@pytest.mark.filterwarnings("ignore:Rows are renumbered")
def test_new_inserted_changed_and_removed_files(tmp_path, from_zarr, way):
    values = np.tile(VALUES, (1, 20))
    paths, target = write_parts(tmp_path / "d", "lists.parquet", values, [160, 320, 480]), tmp_path / "out.zarr"

    def project(rows):
        source = {"folder": tmp_path / "d", "pattern": tmp_path / "d/p*", "list": sorted(tmp_path.glob("d/p*"))}[way]
        result = daskjl.project(source, target, k=16)
        np.testing.assert_array_equal(stored(target), daskjl.Projection.from_store(target).apply(rows))
        assert daskjl.status(target).state == "complete"
        return result.rows_projected

    paths[1].rename(tmp_path / "1"), paths[3].rename(tmp_path / "3")
    assert project(values[np.r_[:160, 320:480]]) == 320
    (tmp_path / "1").rename(paths[1])
    assert project(values[:480]) == 320
    (tmp_path / "3").rename(paths[3])
    assert daskjl.status(target).state == ("complete" if way == "list" else "stale")
    assert project(values) == 120
    values[160:320] += 1
    WRITERS["lists.parquet"](paths[1], values[160:320])
    assert daskjl.status(target).state == "stale"
    assert project(values) == 160
    paths[2].unlink()
    assert project(values[np.r_[:320, 480:600]]) == 120


def test_a_file_that_arrives_during_a_run_is_left_for_the_next(tmp_path):
    write_parts(tmp_path / "d", "lists.parquet", VALUES, [300])

    def arrive(stage, done, total):
        WRITERS["lists.parquet"](tmp_path / "d" / "part-2.parquet", VALUES[:50])

    assert daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16, verify=True, progress=arrive).rows == 600
    assert daskjl.status(tmp_path / "out.zarr").state == "stale"
    assert daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16).rows == 650


@pytest.mark.parametrize("lose", [lambda path: path.unlink(), lambda path: path.write_bytes(b"")])
def test_the_loss_of_most_files_stops_the_run(tmp_path, lose):
    paths = write_parts(tmp_path / "d", "plain.npy", VALUES, [150, 300, 450])
    daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16)
    for path in paths[1:]:
        lose(path)
    with pytest.raises(daskjl.InputError, match="accept_vanished"):
        daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16)
    assert len(stored(tmp_path / "out.zarr")) == 600


@pytest.mark.system
@pytest.mark.parametrize("kind", ["plain.npy", "lists.parquet", "gzip.h5"])
def test_a_run_goes_on_after_a_bad_file_is_mended(tmp_path, kind):
    values = np.tile(VALUES, (1, 20))
    spoilt = np.where(np.arange(600)[:, None] == 599, np.float32(np.nan), values)
    paths = write_parts(tmp_path / "d", kind, spoilt, [200, 400])
    with pytest.raises(daskjl.InputError, match="NaN or infinity at row 599"):
        daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16)
    WRITERS[kind](paths[-1], values[400:])
    assert 200 <= daskjl.project(tmp_path / "d", tmp_path / "out.zarr", k=16).rows_projected < 600
    projection = daskjl.Projection.from_store(tmp_path / "out.zarr")
    np.testing.assert_array_equal(stored(tmp_path / "out.zarr"), projection.apply(values))


@pytest.mark.system
@pytest.mark.parametrize("kind", ["plain.npy", "lists.parquet", "csr.h5ad", "three.nc", "tensors.safetensors"])
@pytest.mark.filterwarnings("ignore:.* rows have the same name")
def test_every_command_on_s3_and_worker_processes(tmp_path, server, client, from_zarr, kind):
    write_parts(server.root / "d", kind, VALUES, [5, 301])
    source, target, reach = (
        f"{server.url}/d",
        tmp_path / "out.zarr",
        {"storage_options": server.options, "client": client},
    )
    assert daskjl.plan(source, k=16, **reach).rows == 600
    daskjl.project(source, target, k=16, **reach)
    assert stored(target).tobytes() == expected(from_zarr, kind)
    assert daskjl.project(source, target, k=16, **reach).rows_projected == 0
    assert daskjl.status(target, storage_options=server.options).state == "complete"
    truth = daskjl.verify(VALUES, target, mode="exact").worst
    for mode in ("exact", "search", "stream"):
        worst = daskjl.verify(source, target, mode=mode, **reach).worst
        assert (worst.i, worst.j) == (truth.i, truth.j) or mode != "exact"
        before, after = (np.sum((np.float64(x[worst.i]) - x[worst.j]) ** 2) for x in (VALUES, stored(target)))
        assert worst.ratio == pytest.approx(after / before)
    assert daskjl.sweep(source, 8, trials=1, distortion_only=True, **reach).to_dict()["rows"] == 600
    assert daskjl.tune(source, eps=0.99, **reach).k <= 48
