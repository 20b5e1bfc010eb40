import anndata
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse

from daskjl.errors import InputError
from daskjl.sources.opening import open_source
from tests.sources.formats.writers import h5ad, hdf5
from tests.sources.helpers import assert_reads, counted, numbers, sparse_numbers

VALUES = numbers((40, 6))
NAMES = [f"cell{row}" for row in range(40)]


@pytest.mark.parametrize(
    "settings",
    [
        {},
        {"dtype": ">f8"},
        {"chunks": (7, 50)},
        {"chunks": (70, 130), "compression": "gzip"},
        {"chunks": (70, 130), "compression": "gzip", "shuffle": True, "dtype": ">i4"},
        {"chunks": (70, 130), "compression": "gzip", "fletcher32": True},
        {"compression": "lzf", "dtype": "float16"},
        {"scaleoffset": 0, "dtype": "int32"},
    ],
    ids=str,
)
def test_layouts_and_filters(tmp_path, settings):
    hdf5(tmp_path / "X.HDF5", values := numbers((150, 200)), **settings)
    assert_reads(open_source(tmp_path / "X.HDF5"), values)


def test_a_cube_after_a_user_block(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w", userblock_size=512, libver="latest") as file:
        file["images"] = values = numbers((9, 4, 5), "uint8")
    assert_reads(open_source(tmp_path / "x.h5"), values)


def test_chunks_that_were_never_written_are_counted(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        file.create_dataset("x", (400, 100), "f4", chunks=(100, 100), compression="gzip", fillvalue=7)[:100] = 1
    source = open_source(tmp_path / "x.h5")
    assert_reads(source, np.repeat([1, 7], [10_000, 30_000]).reshape(400, 100))
    assert counted(source) == (1, 3)
    assert sum(found.missing_chunks for found in source.fingerprints([range(200), range(200, 400)])) == 3


def test_choosing_among_datasets(tmp_path):
    with h5py.File(path := tmp_path / "x.h5", "w") as file:
        file.update({"train": VALUES, "test/x": VALUES[:5], "names": NAMES, "keys": np.arange(40) * 2})
        file["test/loop"], file["same"], file["lost"] = file["test"], h5py.SoftLink("/train"), h5py.SoftLink("/no")
        file["outside"] = h5py.ExternalLink("other.h5", "/x")
    assert_reads(open_source(path / "test"), VALUES[:5])
    assert_reads(open_source(path / "same"), VALUES)
    assert open_source(path / "train", ids="names").ids.read(1, 3).tolist() == NAMES[1:3]
    assert open_source(path / "train", ids="keys").ids.read(1, 3).tolist() == [2, 4]
    for inside, options, message in [
        ("", {}, r"several matrices: test/x \(5, 6\), train \(40, 6\). Name one by its path"),
        ("absent", {}, "holds no absent. It has keys"),
        ("lost", {}, "holds no lost"),
        ("names", {}, "needs at least two dimensions"),
        ("outside", {}, "is a link into other.h5"),
        ("train", {"ids": "test/x"}, "Choose among keys, names"),
    ]:
        with pytest.raises(InputError, match=message):
            open_source(path / inside, **options)


def test_a_filter_that_is_not_installed(tmp_path):
    with h5py.File(tmp_path / "x.h5", "w") as file:
        dataset = file.create_dataset("x", (4, 4), "f4", chunks=(4, 4), compression=40000, allow_unknown_filter=True)
        dataset.id.write_direct_chunk((0, 0), b"?")
    with pytest.raises(InputError, match=r"HDF5 filter 40000.*(pip install hdf5plugin|is not installed)"):
        open_source(tmp_path / "x.h5")


def test_a_damaged_chunk(tmp_path):
    hdf5(path := tmp_path / "x.h5", numbers((100, 100)), chunks=(100, 100), compression="gzip")
    content = path.read_bytes()
    path.write_bytes(content[:-900] + bytes(100) + content[-800:])
    with pytest.raises(InputError, match="is truncated or corrupt"):
        open_source(path).read(0, 100)


@pytest.mark.parametrize("compression", [None, "gzip", "lzf"])
def test_the_slots_of_anndata(tmp_path, compression):
    counts = scipy.sparse.csr_matrix(sparse_numbers((40, 6), dtype="int32"))
    slots = {"layers": {"counts": counts, "csc": counts.tocsc()}, "obsm": {"pca": VALUES[:, :3]}}
    h5ad(path := tmp_path / "x.h5ad", VALUES, compression=compression, raw={"X": counts}, **slots)
    for inside in ("", "X", "obsm/pca", "layers/counts", "layers/csc", "raw"):
        source = open_source(path / inside)
        assert_reads(source, {"": VALUES, "X": VALUES, "obsm/pca": VALUES[:, :3]}.get(inside, counts.toarray()))
        assert source.sparse == inside.startswith(("layers", "raw"))
        assert (source.ids.name, source.ids.read(0, 40).tolist()) == ("obs_names", NAMES)


def test_ids_from_a_column_of_obs(tmp_path):
    columns = {"kind": pd.Categorical(["T", None, "B"]), "number": [5, 6, 7], "maybe": pd.array([1, None, 3], "Int64")}
    obs = pd.DataFrame(columns, index=pd.Index(["a", "b", "c"], name="barcode"))
    anndata.AnnData(VALUES[:3], obs=obs).write_h5ad(path := tmp_path / "x.h5ad")
    expected = {None: ["a", "b", "c"], "kind": ["T", "", "B"], "number": [5, 6, 7], "maybe": ["1", "", "3"]}
    for name, names in expected.items():
        ids = open_source(path, ids=name).ids
        assert ids.read(0, 3).tolist() == names
        assert ids.dtype() == ids.read(0, 3).dtype
    with pytest.raises(InputError, match=r'ids="absent" is no column of obs.*Choose among barcode, kind, maybe'):
        open_source(path, ids="absent")


def write_vectors(group, matrix):
    group.update({"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr})


def test_an_h5ad_from_before_version_0_7(tmp_path):
    matrix = sparse_numbers((40, 6))
    with h5py.File(path := tmp_path / "x.h5ad", "w") as file:
        write_vectors(file.create_group("X"), matrix)
        file["X"].attrs.update(h5sparse_format="csr", h5sparse_shape=matrix.shape)
        file["obs"] = np.array([(name, 1) for name in NAMES], [("index", "S8"), ("n", "i4")])
        file["var"] = np.array([(gene,) for gene in "abcdef"], [("index", "S1")])
    assert_reads(source := open_source(path), matrix.toarray())
    assert source.ids.read(0, 40).tolist() == NAMES


def test_cell_ranger(tmp_path):
    matrix = sparse_numbers((40, 6), dtype="int32")
    with h5py.File(path := tmp_path / "filtered_feature_bc_matrix.h5", "w") as file:
        write_vectors(file.create_group("matrix"), matrix.T.tocsc())
        file["matrix"].update(
            {"shape": [6, 40], "barcodes": np.array(NAMES, "S"), "features/id": np.array([*"abcdef"], "S")}
        )
    assert_reads(source := open_source(path), matrix.toarray())
    assert source.ids.read(0, 40).tolist() == NAMES


@pytest.mark.filterwarnings("ignore")
def test_public_cells(data, tmp_path):
    cells = anndata.read_zarr(data / "anndata" / "anndatajs_csc.zarr")
    cells.write_h5ad(tmp_path / "x.h5ad", compression="gzip")
    assert_reads(source := open_source(tmp_path / "x.h5ad"), cells.X.toarray())
    assert source.ids.read(0, source.rows).tolist() == cells.obs_names.tolist()
